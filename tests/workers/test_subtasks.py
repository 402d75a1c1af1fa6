"""This process is the job's own worker, and the service's worker is the other one."""

import fcntl
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial

import psutil
import pytest
from sqlalchemy import select

from app.core.fields import Document
from app.services.jobs.attempts import attempt_job
from app.services.jobs.kinds import JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.twins.twins import require_twin
from app.store.jobs import jobs, subtasks
from tests.workers import chores

CALLS = []


class Results(Document):
    results: list


@pytest.fixture
def job(backend, twin):
    with backend.engine.begin() as db:
        return jobs.add_job(db, require_twin(db, twin).id, "split", "nobody", "{}", None, None)[0]


@pytest.fixture
def run_split(backend, client, job):
    def run(work, items):
        kind = JobKind(
            "split", "", Document, Results, lambda r, _: Results(results=[*distributed_map(r, work, items)])
        )
        attempt_job(backend, job.id, {"split": kind})
        return client.get(f"/v1/jobs/{job.id}").json()

    return run


@pytest.fixture
def no_messages(backend, monkeypatch):
    monkeypatch.setattr(backend, "wake_worker", lambda *_: None)


def test_two_workers_share_the_items_and_the_results_keep_their_order(run_split, tmp_path):
    items, processes = zip(
        *run_split(partial(chores.meet, tmp_path), range(6))["result"]["results"], strict=True
    )
    assert items == tuple(range(6))
    assert len(set(processes) - {os.getpid()}) == 1


def test_a_job_whose_messages_are_lost_does_all_its_subtasks_itself(run_split, no_messages):
    assert run_split(chores.square, range(4))["result"]["results"] == [0, 1, 4, 9]


def test_a_subtask_whose_worker_falls_silent_goes_back_to_the_job(backend, run_split, monkeypatch):
    taken = []

    def take_and_die(job_id, *_):
        with backend.engine.begin() as db:
            taken.append(subtasks.claim_untaken(db, job_id, timedelta(seconds=0.3)))

    monkeypatch.setattr(backend, "wake_worker", take_and_die)
    monkeypatch.setattr("app.services.jobs.subtasks.count_workers", lambda *_: 1)
    assert run_split(chores.square, range(3))["result"]["results"] == [0, 1, 4]
    assert taken[0].position == 0


def crash_once_on_third(item, progress):
    CALLS.append(item)
    if CALLS == [0, 1, 2]:
        raise SystemExit
    return item


def test_a_second_attempt_keeps_the_results_of_the_first(backend, job, run_split, no_messages):
    with pytest.raises(SystemExit):
        run_split(crash_once_on_third, range(4))
    with backend.engine.begin() as db:
        db.execute(jobs.jobs.update().where(jobs.jobs.c.id == job.id).values(status="queued"))
    assert run_split(crash_once_on_third, range(4))["result"]["results"] == [0, 1, 2, 3]
    assert CALLS == [0, 1, 2, 2, 3]


def test_an_error_on_another_worker_becomes_the_jobs(run_split, tmp_path):
    ended = run_split(partial(chores.refuse_second, tmp_path), range(2))
    assert (ended["status"], ended["error"]["detail"]) == ("failed", "no good")


def test_cancelling_stops_every_worker_and_the_subtasks_are_dropped(
    backend, client, job, run_split, tmp_path
):
    def splits_left():
        with backend.engine.begin() as db:
            return db.scalars(select(subtasks.splits.c.id).where(subtasks.splits.c.job_id == job.id)).all()

    with ThreadPoolExecutor() as pool:
        ended = pool.submit(run_split, partial(chores.endless, tmp_path), range(5))
        chores.until(lambda: len(list(tmp_path.glob("began*"))) == 2)
        assert splits_left()
        client.delete(f"/v1/jobs/{job.id}")
    assert ended.result()["status"] == "cancelled"
    chores.until(lambda: len(list(tmp_path.glob("stopped*"))) == 2 and not splits_left())
    assert len(list(tmp_path.glob("began*"))) == 2


@pytest.mark.slow
def test_a_worker_restarts_to_be_rid_of_work_with_no_checkpoint(run_split, run_job, twin, tmp_path):
    assert run_split(partial(chores.deaf, tmp_path, os.getpid()), range(2))["status"] == "failed"
    log = "order,activity,end\n1,Pack,2026-01-05 09:00"
    assert run_job(twin, "imports", content=log)["events"] == 1  # so the only worker is free again
    with (tmp_path / "lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert psutil.pid_exists(int((tmp_path / "began").read_text()))
