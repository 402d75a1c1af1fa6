from datetime import datetime

import pytest

from app.analysis import ForecastRequest
from app.analysis.runs import runner
from app.examples import example_model
from app.services.catalog import JOB_KINDS
from app.services.jobs import subtasks
from app.services.jobs.attempts import attempt_job
from app.services.twins.twins import require_twin
from app.store.jobs.jobs import add_job
from tests.building import DAY, HOUR, at, fixed, model, task
from tests.workers.chores import until

PACKING = model([task("pack", fixed(1), "ann")])
TWO_STEPS = model([task("pack", fixed(1), "ann"), task("bill", fixed(2), "bob")])


@pytest.fixture
def put(client, twin):
    def put(process):
        client.put(f"/v1/twins/{twin}/model", json=process.model_dump(mode="json")).raise_for_status()

    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    return put


@pytest.fixture
def two_orders(client, twin):
    terms = {"released_at": at(0).isoformat(), "lost_at": at(1).isoformat()}
    orders = [{"id": "cheap", "profit": 1, **terms}, {"id": "dear", "profit": 9, **terms}]
    snapshot = {"as_of": at(0).isoformat(), "orders": orders}
    client.post(f"/v1/twins/{twin}/snapshots", json=snapshot).raise_for_status()


@pytest.fixture
def three_in_a_row(client, twin):
    """Three orders that began an hour apart, when each took an hour."""
    events = [
        {"order_id": n, "activity": "pack", "agent": "ann"}
        | {"started_at": at(n).isoformat(), "completed_at": at(n + 1).isoformat()}
        for n in (1, 2, 3)
    ]
    client.post(f"/v1/twins/{twin}/events", json={"events": events}).raise_for_status()


def test_the_winning_policy_becomes_the_twins(client, twin, run_job, put, two_orders):
    put(PACKING)
    ranked = run_job(twin, "comparisons", json={"replications": 2})
    assert (ranked["winner"], ranked["model_version"]) == ("P", 1)
    assert client.put(f"/v1/twins/{twin}/policy", json=ranked["winning_policy"]).json()["version"] == 2
    assert run_job(twin, "forecasts", json={"replications": 2})["profit"]["mean"] == 9


def test_another_model_version_can_be_supposed(twin, run_job, put, two_orders):
    put(TWO_STEPS)
    put(PACKING)
    older = {"name": "older", "changes": [{"type": "model", "version": 1}]}
    answer = run_job(twin, "comparisons", json={"scenarios": [older], "replications": 2})
    assert [(s["scenario"], s["objective"]["mean"]) for s in answer["ranking"]] == [
        ("baseline", 1),
        ("older", 0),
    ]
    assert (
        run_job(twin, "quotes", json={"changes": older["changes"]})["lead_time_seconds"]["mean"] == 4 * HOUR
    )
    unknown = {"changes": [{"type": "model", "version": 7}]}
    assert "the newest is 2" in run_job(twin, "forecasts", json=unknown, expect="failed")["detail"]


def test_bottlenecks_read_the_history_up_to_as_of(twin, run_job, put, three_in_a_row):
    put(PACKING)
    found = run_job(twin, "bottlenecks", json={"as_of": at(2.5).isoformat(), "replications": 2})
    (ann,) = found["history"]["agents"]
    assert (ann["visits"], ann["utilisation"]) == (2, 1)


def test_a_design_is_tried_on_the_orders_of_the_past(twin, run_job, put, three_in_a_row):
    put(PACKING)
    slower = {"type": "duration", "task": "pack", "factor": 2}
    replay = {"replay_from": at(0).isoformat(), "changes": [slower], "horizon": DAY}
    run = run_job(twin, "simulations", json=replay)
    ends = {order["id"]: datetime.fromisoformat(order["ended_at"]) for order in run["orders"]}
    assert ends == {"1": at(3), "2": at(5), "3": at(7)}
    assert list(run["hindsight"].values()) == [3, HOUR, 3 * HOUR]
    too_late = {"replay_from": at(9).isoformat()}
    assert "before as_of" in run_job(twin, "simulations", json=too_late, expect="failed")["detail"]


def test_a_simulated_log_can_be_imported_and_simulated_on_from(client, twin, run_job, put):
    put(example_model("order-to-cash"))
    request = {"as_of": at(0).isoformat(), "horizon": DAY}
    job = client.post(f"/v1/twins/{twin}/simulations?wait=60", json=request).json()
    events = job["result"]["events"]
    imported = run_job(twin, "imports", content=client.get(f"/v1/jobs/{job['id']}/events/export").content)
    assert (imported["events"], imported["rejected"]) == (len(events), 0) and len(events) > 100
    assert client.post(f"/v1/twins/{twin}/events", json={"events": events}).json()["events"] == 0
    ids = [order["id"] for order in run_job(twin, "simulations", json={"horizon": DAY})["orders"]]
    assert len(set(ids)) == len(ids)


def test_a_split_job_gives_the_same_answer(backend, client, twin, run_job, put, two_orders, monkeypatch):
    """This process takes the job and then holds still, so that the service's worker does the subtasks."""
    put(example_model("order-to-cash"))
    request = ForecastRequest(horizon=DAY / 4, replications=200).model_dump_json()
    alone = run_job(twin, "forecasts", content=request, headers={"Content-Type": "application/json"})
    split, shared = subtasks._split, []

    def split_and_wait(run, work, items):
        split_id = split(run, work, items)
        with backend.engine.connect() as db:
            until(lambda: subtasks.subtasks.count_done(db, split_id) == len(items))
        shared.extend(items)
        return split_id

    monkeypatch.setattr(runner, "_WORTH_DISTRIBUTING", 0)
    monkeypatch.setattr(subtasks, "_split", split_and_wait)
    with backend.engine.begin() as db:
        job, _ = add_job(db, require_twin(db, twin).id, "forecast", "nobody", request, None, None)
    attempt_job(backend, job.id, JOB_KINDS)
    assert client.get(f"/v1/jobs/{job.id}").json()["result"] == alone and len(shared) == 3
