"""Postgres is the truth about jobs: lost messages and lost workers cost only time."""

import time
from datetime import timedelta
from io import BytesIO
from threading import Event
from uuid import uuid4

import pytest
from sqlalchemy import select

from app.core.fields import Document
from app.examples import example_model
from app.services.history.imports import ImportRequest
from app.services.jobs.attempts import attempt_job
from app.services.jobs.kinds import JobKind
from app.services.twins.twins import require_twin
from app.store.jobs import jobs
from app.store.jobs.uploads import save_upload
from app.store.twins.twins import change_twin
from tests.brokers import eventually

LOG = b"order_id,activity,completed_at\n1,Pack,2024-01-05 09:00\n"
LAPSED = timedelta(seconds=-1)


def add_import(db, twin, queue="work"):
    """A job of which the broker was never told."""
    request = ImportRequest().model_dump_json()
    job, _ = jobs.add_job(db, require_twin(db, twin).id, "import", queue, request, None, None)
    save_upload(db, job.id, BytesIO(LOG))
    return job


def ended(client, job):
    return client.get(f"/v1/jobs/{job.id}?wait=60").json()


def test_a_lost_message_is_sent_again(backend, client, twin):
    with backend.engine.begin() as db:
        job = add_import(db, twin)
        db.execute(
            jobs.jobs.update()
            .where(jobs.jobs.c.id == job.id)
            .values(sent_at=job.created_at - timedelta(hours=1))
        )
    assert ended(client, job)["status"] == "succeeded"


def test_a_worker_goes_on_when_the_broker_dies_under_its_hands(service, backend, twin, run_job):
    for _ in range(3):
        for _ in range(400):  # so that it is likely to hold a message at that moment
            backend.wake_worker(uuid4(), "work")
        service.supervisor.processes["Valkey"].kill()
        eventually(lambda: not backend.broker_answers())
        time.sleep(0.1)
        eventually(lambda: service.supervisor.restart_ended() or backend.broker_answers())
        run_job(twin, "imports", content=LOG)


def test_a_silent_workers_job_goes_to_another_and_its_late_result_is_refused(backend, client, twin):
    with backend.engine.begin() as db:
        silent = jobs.claim(db, add_import(db, twin).id, LAPSED)
    assert ended(client, silent)["result"]["events"] == 1
    with backend.engine.begin() as db:
        assert not jobs.succeed(db, silent, "{}")


def test_a_job_that_outlives_every_worker_fails(backend, client, twin):
    with backend.engine.begin() as db:
        job = jobs.claim(db, add_import(db, twin).id, LAPSED)
        db.execute(
            jobs.jobs.update().where(jobs.jobs.c.id == job.id).values(attempt=backend.settings.max_attempts)
        )
    assert "attempts" in ended(client, job)["error"]["detail"]


def test_a_message_that_comes_twice_runs_once(backend, client, twin):
    with backend.engine.begin() as db:
        first, second = add_import(db, twin), add_import(db, twin)
    for job in (first, first, second):
        backend.wake_worker(job.id, job.queue)
    ended(client, second)
    with backend.engine.begin() as db:
        assert jobs.find_job(db, first.id).attempt == 1


@pytest.mark.parametrize("outcome", ["cancelled", "failed"])
def test_a_job_that_does_not_succeed_stores_nothing(backend, client, twin, outcome):
    def write_then_stumble(run, _):
        change_twin(run.db, run.twin.id, clock="replay")
        if outcome == "failed":
            raise RuntimeError("secret")
        client.delete(f"/v1/jobs/{run.job_id}")
        return Document()

    with backend.engine.begin() as db:
        job = add_import(db, twin, queue="nobody")
    attempt_job(
        backend, job.id, {"import": JobKind("import", "", ImportRequest, Document, write_then_stumble)}
    )
    assert ended(client, job)["status"] == outcome
    assert "secret" not in str(ended(client, job))
    assert client.get(f"/v1/twins/{twin}").json()["clock"] == "live"
    assert client.get(f"/v1/jobs/{job.id}/result.csv").status_code == 409


@pytest.mark.parametrize("writes_outside", [False, True])
def test_a_cancelled_job_that_goes_on_ends_its_process_unless_it_writes_to_an_erp(
    backend, client, twin, monkeypatch, writes_outside
):
    leases, has_ended = [], Event()

    def end_process():
        with backend.engine.begin() as db:
            leases.append(db.scalar(select(jobs.jobs.c.leased_until).filter_by(id=job.id)))
        has_ended.set()

    def go_on(run, _):
        client.delete(f"/v1/jobs/{run.job_id}")
        run.cancelled.wait()
        has_ended.wait(0.5 if writes_outside else 300)
        return Document()

    monkeypatch.setattr(backend, "end_process", end_process)
    monkeypatch.setattr("app.services.jobs.leases._LAST_PATIENCE", 0)
    with backend.engine.begin() as db:
        job = add_import(db, twin, queue="nobody")
    kind = JobKind("import", "", ImportRequest, Document, go_on, writes_outside=writes_outside)
    attempt_job(backend, job.id, {"import": kind})
    assert set(leases) == (set() if writes_outside else {None})  # so it no longer counts as running


def test_a_long_job_delays_no_quote_and_can_be_cancelled(client, twin, run_job):
    base = f"/v1/twins/{twin}"
    client.put(f"{base}/model", json=example_model("order-to-cash").model_dump(mode="json"))
    long = client.post(f"{base}/forecasts", json={"horizon": "P365D", "replications": 100_000}).headers[
        "Location"
    ]
    while client.get(long, params={"wait": 0.05}).json()["status"] == "queued":
        pass
    assert run_job(twin, "quotes", json={"replications": 10})["promise_at"]
    assert client.get(long).json()["status"] == "running"
    assert client.delete(long).json()["status"] == "cancelled"
    assert run_job(twin, "imports", content=LOG)["events"] == 1  # so the only worker is free again


def test_a_job_that_runs_past_its_limit_fails(backend, client, twin):
    with backend.engine.begin() as db:
        job = jobs.claim(db, add_import(db, twin).id, timedelta(hours=1))
        long_ago = job.started_at - timedelta(seconds=backend.settings.max_job_seconds)
        db.execute(jobs.jobs.update().where(jobs.jobs.c.id == job.id).values(started_at=long_ago))
    assert "ORDERTWIN_MAX_JOB_SECONDS" in ended(client, job)["error"]["detail"]
