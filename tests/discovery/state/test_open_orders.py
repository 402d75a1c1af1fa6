"""Which orders are open, where no snapshot says."""

import json
import os
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from app.analysis import learn
from app.core.errors import InvalidInput
from app.discovery import Endings, closing_times, discover, live_state, outcomes_of
from app.formats import read_log
from app.process.endings import declare_ending
from app.process.log import Log
from app.services.twins.endings import NamedEndings
from tests.companies import START, Company


def export(traces):
    """Each trace is its steps with their days after the order's release. An order comes each day."""
    rows = [
        f"{number},{step},{START + timedelta(days=number + days, hours=9):%Y-%m-%d %H:%M}"
        for number, trace in enumerate(traces)
        for step, days in trace.items()
        if number + days < len(traces)
    ]
    return "\n".join(["Order,Activity,Time", *rows]).encode()


def open_ids(model, log, as_of=None):
    return {entry.order.id for entry in live_state(model, log, as_of=as_of or log.newest).orders}


def test_with_long_lead_times_most_orders_are_open():
    company = Company((20, 100, 30), spread=0.3, span=1.5, orders=400)
    log = read_log(company.export("event log", "dates")).log
    unfinished = {order for order, steps in company.history("dates").items() if len(steps) < 4}
    assert len(unfinished) > 200
    assert open_ids(discover(log, as_of=log.newest).model, log) == unfinished


def test_orders_that_evidently_stop_early_are_presumed_closed_and_counted():
    log = read_log(
        export(
            [{"Enter": 0, "Check": 1, "Ship": 3}] * 3 * 20
            + [{"Enter": 0, "Check": 1}] * 20
            + [{"Enter": 0, "Check": 1, "Ship": 3}] * 20
        )
    ).log
    found = discover(log, as_of=log.newest)
    assert found.report.presumed_closed == 20
    state = live_state(found.model, log, as_of=log.newest)
    assert {entry.order.id for entry in state.orders} == {"97", "98", "99"}
    assert any("20 inactive orders were presumed closed" in warning for warning in state.warnings)


@pytest.mark.parametrize("finished", [0, 5, 60])
def test_an_order_without_the_declared_last_step_is_open_however_many_there_are(finished):
    log = read_log(export([{"Enter": 0, "Ship": 2}] * finished + [{"Enter": 0}] * (200 - finished))).log
    log = Log(declare_ending(log.events, "Ship"), log.orders)
    model = learn(log, as_of=log.newest).model
    assert len(open_ids(model, log)) == 200 - finished
    assert model.doubts


def test_named_activities_finish_and_cancel_orders():
    usual, void = {"Enter": 0, "Ship": 4, "Invoice": 30}, {"Enter": 0, "Void": 1}
    log = read_log(export([usual, usual, void] * 30)).log
    endings = Endings(finishing=["Ship"], cancelling=["Void"])
    model = learn(log, as_of=log.newest, endings=endings).model
    assert [task.id for task in model.tasks] == ["Enter", "Ship"]
    assert open_ids(model, log) == {"87", "88", "89"}
    assert set(outcomes_of(log, as_of=log.newest, endings=endings).lead_times) == {4 * 86400}
    closed = {name: (at, done) for name, at, done in closing_times(model, log.events).rows()}
    assert closed["0"] == (START + timedelta(days=4, hours=9), True)
    assert closed["2"] == (START + timedelta(days=3, hours=9), False)


def test_names_are_kept_until_they_are_changed_and_must_exist():
    log = read_log(export([{"Enter": 0, "Ship": 2, "Invoice": 3}] * 20)).log
    model = discover(log, as_of=log.newest, endings=Endings(finishing=["Ship"])).model
    assert NamedEndings().endings(log, model).finishing == ("Ship",)
    assert NamedEndings(finishing_activities=[]).endings(log, model) == Endings()
    with pytest.raises(InvalidInput, match="unknown activity 'Shipp'; the nearest are 'Ship'"):
        NamedEndings(finishing_activities=["Shipp"]).endings(log, model)
    with pytest.raises(InvalidInput, match="both finish and cancel"):
        NamedEndings(cancelling_activities=["Ship"]).endings(log, model)


def test_a_quote_from_a_file_counts_to_the_named_activity(cli, tmp_path):
    (tmp_path / "log.csv").write_bytes(export([{"Enter": 0, "Ship": 2, "Invoice": 9}] * 60))
    answer = json.loads(cli("quote", tmp_path / "log.csv", "--finishing-activities", "Ship", "--json").out)
    for promise in (answer, answer["history"]):
        assert promise["lead_time_seconds"]["mean"] == pytest.approx(2 * 86400, abs=60)


def test_rediscovery_keeps_the_named_activities(client, twin, run_job):
    content = export([{"Enter": 0, "Ship": 2, "Invoice": 9}] * 60)
    run_job(twin, "imports", content=content)
    run_job(twin, "discoveries", json={"finishing_activities": ["Ship"]})
    run_job(twin, "discoveries", json={})
    assert client.get(f"/v1/twins/{twin}/model").json()["endings"]["finishing"] == ["Ship"]
    as_of = (START + timedelta(days=59, hours=9)).isoformat()
    state = client.get(f"/v1/twins/{twin}/state", params={"as_of": as_of}).json()
    assert [order["id"] for order in state["orders"]] == ["58", "59"]


def test_a_machine_shop_has_the_orders_open_that_have_not_reached_their_end():
    if not (
        path := Path(os.environ.get("ORDERTWIN_BENCHMARK_DATA", "../shared/data"), "logs/production.xes.gz")
    ).exists():
        pytest.skip("the public data is absent; set ORDERTWIN_BENCHMARK_DATA")
    log, as_of = read_log(path).log, datetime.fromisoformat("2012-02-15T10:00+02:00")
    assert len(open_ids(discover(log, as_of=as_of).model, log, as_of)) == 66
