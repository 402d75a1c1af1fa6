"""From events to a promise, through the running service."""

from datetime import UTC, datetime, timedelta

import pytest

from app.analysis import sample_history
from app.examples import example_model
from app.formats import write_events_csv
from app.process.log import Log

NOW = datetime(2025, 3, 12, 12, tzinfo=UTC)
CUT = NOW - timedelta(days=3)
HOUR = 3600


def one_task(duration):
    return {
        "nodes": [
            {"id": "start", "type": "start"},
            {"id": "pack", "type": "task", "agents": ["ann"], "duration": duration},
            {"id": "end", "type": "end"},
        ],
        "edges": [{"from": "start", "to": "pack"}, {"from": "pack", "to": "end"}],
        "agents": [{"id": "ann"}],
    }


@pytest.fixture(scope="module")
def history():
    return sample_history(example_model("order-to-cash"), until=NOW, days=8, seed=3)[0]


@pytest.fixture
def queue_of_five(client, twin):
    """Puts a one-task model with five orders waiting."""

    def put(duration):
        base = f"/v1/twins/{twin}"
        client.put(base, json={"clock": "replay"})
        client.put(f"{base}/model", json=one_task(duration)).raise_for_status()
        released = [(NOW - timedelta(minutes=5 - n)).isoformat() for n in range(5)]
        orders = [{"id": f"={n}a", "released_at": at, "profit": 10} for n, at in enumerate(released)]
        client.post(f"{base}/snapshots", json={"as_of": NOW.isoformat(), "orders": orders}).raise_for_status()

    return put


def test_the_sixth_order_in_a_queue_takes_erlang_6(client, twin, queue_of_five):
    queue_of_five({"type": "exponential", "mean": "PT1H"})
    response = client.post(f"/v1/twins/{twin}/quotes", json={"replications": 20_000})
    assert response.status_code == 200  # it waits unasked
    quote = response.json()["result"]
    assert (quote["model_version"], datetime.fromisoformat(quote["as_of"])) == (1, NOW)
    assert quote["lead_time_seconds"]["mean"] == pytest.approx(6 * HOUR, rel=0.015)
    promised = datetime.fromisoformat(quote["promise_at"]) - NOW
    assert promised.total_seconds() == pytest.approx(9.2747 * HOUR, rel=0.02)


def test_a_forecast_dates_every_open_order(twin, run_job, queue_of_five):
    queue_of_five({"type": "fixed", "value": HOUR})
    forecast = run_job(twin, "forecasts", json={"quantiles": [0.5], "replications": 2})
    dates = {order["id"]: datetime.fromisoformat(order["completion_at"][0]) for order in forecast["orders"]}
    assert dates == {f"={n}a": NOW + timedelta(hours=n + 1) for n in range(5)}


def test_a_result_is_also_a_table(client, twin, queue_of_five):
    queue_of_five({"type": "fixed", "value": HOUR})
    job = client.post(f"/v1/twins/{twin}/forecasts?wait=60", json={"quantiles": [0.5]}).json()
    route = f"/v1/jobs/{job['id']}/result.csv"
    header, first, *others = client.get(route).text.splitlines()
    assert header.startswith("id,") and "completion_at.0" in header
    assert first.startswith("'=0a,") and "2025-03-12T13:00:00Z" in first and len(others) == 4
    assert "profit.mean" in client.get(route, params={"table": "summary"}).text
    assert "'orders'" in client.get(route, params={"table": "order"}).json()["detail"]


def test_later_events_move_the_snapshots_orders_on(client, twin, queue_of_five):
    queue_of_five({"type": "fixed", "value": HOUR})
    later = (NOW + timedelta(hours=1)).isoformat()
    events = [
        {"order_id": "=0a", "activity": "pack", "started_at": NOW.isoformat(), "completed_at": later},
        {"order_id": "=1a", "activity": "pack", "agent": "ann", "started_at": later},
    ]
    client.post(f"/v1/twins/{twin}/events", json={"events": events}).raise_for_status()
    (ann,) = client.get(f"/v1/twins/{twin}/state").json()["agents"]
    assert [item["order_id"] for item in ann["working"] + ann["queue"]] == ["=1a", "=2a", "=3a", "=4a"]
    before = client.get(f"/v1/twins/{twin}/state", params={"as_of": NOW.isoformat()}).json()
    assert len(before["orders"]) == 5


def test_a_twin_without_a_model_says_what_to_do_first(client, twin):
    base = f"/v1/twins/{twin}"
    for response in (client.post(f"{base}/quotes"), client.get(f"{base}/state")):
        assert response.status_code == 409
        assert f"{base}/imports" in response.json()["detail"] and "discoveries" in response.json()["detail"]
    assert f"{base}/imports" in client.post(f"{base}/discoveries").json()["detail"]


def test_a_log_becomes_a_quote_and_old_data_is_pointed_out(client, twin, run_job, history):
    run_job(twin, "imports", content=write_events_csv(history))
    found = run_job(twin, "discoveries")
    assert found["model_version"] == 1
    assert found["report"]["tasks"] == history.events["activity"].n_unique()
    assert datetime.fromisoformat(found["learned_until"]) == history.newest
    assert any('"clock": "replay"' in warning for warning in run_job(twin, "quotes")["warnings"])

    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    quote = run_job(twin, "quotes")
    assert datetime.fromisoformat(quote["as_of"]) == history.newest
    assert not any("replay" in warning for warning in quote["warnings"])
    assert quote["history"]["orders"] > 100
    assert quote == run_job(twin, "quotes") != run_job(twin, "quotes", json={"seed": 1})


def test_nothing_later_reaches_an_answer(client, twin, run_job, history):
    question = {"as_of": CUT.isoformat(), "replications": 200}

    def figures(quote):
        return [quote[name] for name in ("promise_at", "lead_time_seconds", "history")]

    run_job(twin, "imports", content=write_events_csv(history.until(CUT)))
    run_job(twin, "discoveries", json={"as_of": CUT.isoformat()})
    then = run_job(twin, "quotes", json=question)

    run_job(twin, "imports", content=write_events_csv(history))
    assert run_job(twin, "quotes", json=question) == then

    assert run_job(twin, "discoveries")["model_version"] == 2
    with_older_version = run_job(twin, "quotes", json=question)
    assert (with_older_version["model_version"], figures(with_older_version)) == (1, figures(then))

    other = f"{twin}-late"
    client.put(f"/v1/twins/{other}")
    run_job(other, "imports", content=write_events_csv(Log(history.events.reverse(), history.orders)))
    run_job(other, "discoveries")
    on_the_fly = run_job(other, "quotes", json=question)
    assert (on_the_fly["model_version"], figures(on_the_fly)) == (None, figures(then))
    assert "learned for this answer" in on_the_fly["warnings"][0]
