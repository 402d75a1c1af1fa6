"""Kept promises, drift, refreshes and backtests, through the running service."""

from datetime import datetime

import pytest

from app.analysis import QuoteRequest, quote
from app.discovery import live_state
from app.formats import write_events_csv
from app.process.log import Log
from app.process.model import Model
from tests.building import HOUR, at, fixed, model, task
from tests.known_process import NOW, history, process
from tests.shop import GAP_HOURS, shop_log


def put(client, twin, known):
    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    client.put(
        f"/v1/twins/{twin}/model", content=known.model_dump_json(exclude_none=True), headers=JSON
    ).raise_for_status()


JSON = {"content-type": "application/json"}


def test_each_quote_for_an_identified_order_is_scored_when_that_finishes(client, twin, run_job):
    base = f"/v1/twins/{twin}"
    put(client, twin, model([task("pack", fixed(2), "ann")], agents=[{"id": "ann", "count": 9}]))

    def promise(name, hour=0, **more):
        run_job(
            twin,
            "quotes",
            json={"order": {"id": name} if name else {}, "as_of": at(hour).isoformat(), **more},
        )

    def pack(name, start, end=None):
        times = {"started_at": at(start).isoformat(), "completed_at": end and at(end).isoformat()}
        event = {"order_id": name, "activity": "pack", "agent": "ann", **times}
        client.post(f"{base}/events", json={"events": [event]}).raise_for_status()

    for name in ("in time", "late", "overdue", "never placed", None):
        promise(name)
    promise("young", 4)
    promise("in time", policy={"priority": "profit"})
    pack("in time", 0, 1.5), pack("late", 0, 3), pack("overdue", 0), pack("young", 4)

    now = {"as_of": at(5).isoformat()}
    listed = client.get(f"{base}/promises", params=now).json()["promises"]
    assert [(entry["order_id"], entry["status"]) for entry in listed] == [
        ("in time", "kept"),
        ("late", "broken"),
        ("overdue", "broken"),
        ("never placed", "unplaced"),
        ("young", "pending"),
        ("in time", "supposed"),
    ]
    record = client.get(f"{base}/accuracy", params=now).json()["promises"]
    assert (record["made"], record["kept"], record["broken"], record["pending"]) == (5, 1, 2, 1)
    assert record["kept_share"] == 1 / 3

    earlier = client.get(f"{base}/promises", params={"as_of": at(1).isoformat(), "order_id": "late"}).json()
    assert [entry["status"] for entry in earlier["promises"]] == ["pending"]


@pytest.mark.slow
def test_a_wrong_model_drifts_and_loses_to_history_until_it_is_refreshed(client, twin, run_job):
    base, (log, snapshot) = f"/v1/twins/{twin}", history()
    put(client, twin, drawn := process(carrier_hours=5))
    run_job(twin, "imports", content=write_events_csv(log))
    client.post(f"{base}/snapshots", content=snapshot.model_dump_json(), headers=JSON).raise_for_status()

    def drifted():
        drift = client.get(f"{base}/accuracy").json()["drift"]
        return {entry["node"] for entry in drift["durations"] if entry["drifted"]}

    request = {"cuts": 2, "quotes": 30, "replications": 50}
    assert drifted() == {"carrier"}
    before = run_job(twin, "backtests", json=request)
    assert "For new orders the twin is no better than history alone" in before["verdict"]

    found = run_job(twin, "discoveries", json={"keep_structure": True})
    assert (found["model_version"], found["as_of"]) == (2, NOW.isoformat().replace("+00:00", "Z"))
    refreshed = client.get(f"{base}/model").json()
    assert [node["id"] for node in refreshed["nodes"]] == list(drawn.node)
    assert drifted() == set()
    after = run_job(twin, "backtests", json=request)
    assert after["new_orders"]["beats_history"]
    assert after["new_orders"]["twin"]["median_error_seconds"] < 15 * HOUR


def test_a_batch_is_quoted_in_order_and_recorded_unless_told_not_to(client, twin, run_job):
    put(client, twin, model([task("pack", fixed(2))]))
    request = {"as_of": at(0).isoformat(), "orders": [{"id": "b"}, {}, {"id": "a"}], "replications": 2}
    for together, hours in ((False, [2, 2, 2]), (True, [2, 4, 6])):
        quotes = run_job(twin, "batch-quotes", json=request | {"together": together, "record": together})[
            "quotes"
        ]
        assert [quote["lead_time_seconds"]["mean"] / HOUR for quote in quotes] == hours
    made = client.get(f"/v1/twins/{twin}/promises", params={"as_of": at(0).isoformat()}).json()["promises"]
    assert [promise["order_id"] for promise in made] == ["b", "a"]


def test_a_twin_follows_its_errors_as_its_files_do_and_every_list_says_so(client, twin, run_job):
    log, learned, now = shop_log(600, 300, 2), at(300 * GAP_HOURS), at(600 * GAP_HOURS)
    run_job(twin, "imports", content=log.until(learned).events.drop("attributes").write_csv())
    run_job(twin, "discoveries", json={"finishing_activities": ["Delivered"]})
    before = run_job(twin, "quotes", json={})
    run_job(twin, "imports", content=log.until(now).events.drop("attributes").write_csv())
    after = run_job(twin, "quotes", json={})
    medians = [each["lead_time_seconds"]["quantiles"][1] for each in (before, after)]
    assert medians[1] / medians[0] == pytest.approx(2, rel=0.25)
    for answer in (after, *(run_job(twin, route, json={}) for route in ("order-books", "forecasts"))):
        assert "times as long as the twin predicted" in answer["warnings"][0]

    stored = Model.model_validate(client.get(f"/v1/twins/{twin}/model").json())
    state = live_state(stored, Log(log.until(now).events), as_of=datetime.fromisoformat(after["as_of"]))
    assert quote(stored, state, QuoteRequest()).promise_at == datetime.fromisoformat(after["promise_at"])
