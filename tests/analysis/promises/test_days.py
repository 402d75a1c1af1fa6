"""A twin that knows dates alone promises days, and judges by the day."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from app.analysis import QuoteRequest, learn, quote
from app.analysis.backtest.cuts import PointInTimeData
from app.analysis.backtest.evaluation import BacktestRequest, backtest
from app.analysis.promises.risks import RiskRequest, check_risks
from app.core.fields import DAY
from app.discovery import live_state, outcomes_of
from app.formats import read_log
from app.services.twins.closed_orders import update_closures
from app.store.history.orders import drop_closures
from app.store.twins.twins import find_twin, lock_twin

ZONE = "Europe/Berlin"
FIRST = date(2024, 9, 2)


def on(day, hour=0):
    return datetime(2024, 10, day, hour, tzinfo=ZoneInfo(ZONE)).astimezone(UTC)


def export(enter="", ship=""):
    """An order each day, delivered exactly five days later. The clocks go back on 27 October."""
    rows = ["Order,Activity,Date"]
    for number in range(53):
        for step, days, time in (
            ("Enter", 0, enter),
            ("Check", 0, enter),
            ("Ship", 5, ship),
            ("Deliver", 5, ""),
        ):
            if number + days < 53:
                rows.append(f"{number},{step},{FIRST + timedelta(days=number + days)}{time}")
    return "\n".join(rows).encode()


@pytest.fixture(scope="module")
def dated():
    log = read_log(export(), timezone=ZONE).log
    return learn(log, as_of=log.newest, timezone=ZONE).model, log


def steps_of(model):
    return [task.id for task in model.tasks]


def test_steps_of_one_day_keep_the_order_of_their_rows(dated):
    assert steps_of(dated[0]) == ["Enter", "Check", "Ship", "Deliver"]
    assert not any(node.type == "parallel" for node in dated[0].nodes)


@pytest.mark.parametrize("hour", [0, 15])
def test_the_promise_is_a_day_whenever_it_is_asked_for(dated, hour):
    model, log = dated
    state = live_state(model, log, as_of=on(24, hour), timezone=ZONE)
    answer = quote(model, state, QuoteRequest(order={"due_at": on(29)}, replications=20))
    assert answer.promise_on == date(2024, 10, 29)
    assert answer.promise_at == on(30) - timedelta(seconds=1)
    assert answer.lead_time_seconds.mean / DAY == pytest.approx(5, abs=0.05)
    assert answer.on_time_probability == 1


def test_a_date_is_met_at_any_time_of_its_day(dated):
    model, log = dated
    state = live_state(model, log, as_of=on(24, 15), timezone=ZONE)
    # Orders 50 and 51 came on the 22nd and the 23rd.
    risks = check_risks(model, state, RiskRequest(promises={"50": on(27), "51": on(27, 23)}, replications=20))
    assert risks.by_day
    assert {risk.order_id: risk.chance for risk in risks.orders} == {"50": 1, "51": 0}


def test_a_backtest_counts_a_delivery_on_the_promised_day_as_kept(dated):
    model, log = dated
    data = PointInTimeData(log.until, lambda _: None, lambda _: model, ZONE)
    request = BacktestRequest(cuts=[on(10, 12)], quotes=3, replications=5, quantiles=[0.5])
    result = backtest(data, outcomes_of(log, as_of=log.newest, timezone=ZONE), request)
    for scores in (result.new_orders, result.open_orders):
        assert scores.twin.coverage == (1,)
        assert scores.twin.pinball_loss_seconds == 0


def test_a_date_follows_the_timed_steps_of_its_day_that_usually_come_first():
    early = b"\n99,Enter,2024-09-02 09:00\n99,Check,2024-09-02 09:00"
    early += b"\n99,Ship,2024-09-06 14:00\n99,Deliver,2024-09-07"
    log = read_log(export(" 09:00", " 14:00") + early, timezone=ZONE).log
    model = learn(log, as_of=log.newest, timezone=ZONE).model
    assert steps_of(model) == ["Enter", "Check", "Ship", "Deliver"]
    state = live_state(model, log, as_of=log.newest, timezone=ZONE)
    assert [entry.order.id for entry in state.orders] == ["48", "49", "50", "51", "52"]


def test_the_command_prints_a_day(cli, tmp_path):
    (tmp_path / "log.csv").write_bytes(export())
    printed = cli("quote", tmp_path / "log.csv", "--replications", "20").out
    assert "Tue 2024-10-29" in printed
    assert "23:59" not in printed


def test_a_promise_is_kept_by_a_delivery_on_its_day_whatever_follows(client, backend, twin, run_job):
    run_job(twin, "imports", content=export())
    run_job(twin, "discoveries", json={"finishing_activities": ["Deliver"]})
    for order in ("48", "49", "50"):  # due on the 25th, the 26th and the 27th
        run_job(twin, "quotes", json={"order": {"id": order}, "as_of": "2024-10-24T12:00Z"})
    run_job(twin, "quotes", json={"order": {"id": "new"}, "as_of": "2024-10-24T12:00Z"})
    later = ["new,Deliver,2024-10-24", "48,Deliver,2024-10-25", "49,Deliver,2024-10-27", "48,Bill,2024-10-27"]
    run_job(twin, "imports", content="\n".join(["Order,Activity,Date", *later]).encode())
    then = {"as_of": "2024-10-27T18:00Z"}

    def check():
        made = client.get(f"/v1/twins/{twin}/promises", params=then).json()["promises"]
        statuses = {promise["order_id"]: promise["status"] for promise in made}
        assert statuses == {"48": "kept", "49": "broken", "50": "pending", "new": "kept"}
        order = client.get(f"/v1/twins/{twin}/orders/48", params=then).json()
        assert (order["status"], order["status_since"][:10]) == ("finished", "2024-10-25")

    # While a writer holds the twin, nothing can store which orders have closed.
    with backend.engine.begin() as db:
        number = find_twin(db, twin).id
    with backend.engine.begin() as writer:
        assert lock_twin(writer, number)
        with backend.engine.begin() as db:
            drop_closures(db, number)
        check()
    update_closures(backend.engine, number, 1)
    check()
