"""This process is the only worker of a database of its own, and jobs end when the test lets them."""

import os
import sys
from collections import defaultdict
from datetime import timedelta
from threading import Event, Thread, get_native_id
from types import SimpleNamespace

import pytest

from app.core.cancellation import Control
from app.core.fields import Document
from app.services import health
from app.services.jobs import fair_share
from app.services.jobs.fair_share import Dispatcher, TimeSlices
from app.services.jobs.kinds import JobKind
from app.store.jobs import jobs
from app.store.twins.twins import ensure_twin, lock_twin
from tests.brokers import eventually


class Named(Document):
    name: str


@pytest.fixture(scope="module")
def served(spare_api):
    with spare_api() as served:
        yield served


@pytest.fixture
def worker(served, monkeypatch):
    client, backend = served
    monkeypatch.setattr(backend, "wake_worker", lambda *_: None)
    monkeypatch.setattr(fair_share, "_LONG_AFTER", 0.01)
    began, gates = [], defaultdict(Event)

    def note_niceness(attempt):
        attempt.report(0)
        began.append(os.getpriority(os.PRIO_PROCESS, get_native_id()))

    def run(attempt, request):
        began.append(request.name)
        if "locking" in request.name:
            lock_twin(attempt.db, attempt.twin.id)
        while "long" in request.name and not gates["long"].wait(0.01):
            attempt.report(0)
        if "parallel" in request.name:
            eventually(lambda: attempt.control.wait_for_turn)
            helper = Thread(target=note_niceness, args=[attempt])
            helper.start()
            helper.join()
            note_niceness(attempt)
        if "deaf" in request.name:
            gates["deaf"].wait()
        return request

    def post(queue, *names):
        """A job belongs to the twin named by its first letter."""
        with backend.engine.begin() as db:
            for name in names:
                request = Named(name=name).model_dump_json()
                job, _ = jobs.add_job(db, ensure_twin(db, name[0]).id, "k", queue, request, None, None)
                ids[name] = job.id

    def find(name):
        with backend.engine.begin() as db:
            return jobs.find_job(db, ids[name])

    def running():
        with backend.engine.begin() as db:
            return jobs.backlog_of(db, "quotes")[1]

    ids, dispatcher = {}, Dispatcher(backend, {"k": JobKind("k", "", Named, Named, run)}, ["quotes", "work"])
    yield SimpleNamespace(
        post=post,
        take=dispatcher.take_job,
        find=find,
        began=began,
        gates=gates,
        running=running,
        cancel=lambda name: client.delete(f"/v1/jobs/{ids[name]}").raise_for_status(),
        backend=backend,
    )
    with backend.engine.begin() as db:
        for job_id in ids.values():
            jobs.cancel(db, job_id)
    for gate in ("long", "deaf"):
        gates[gate].set()
    dispatcher.join()


def test_twins_take_turns_and_each_keeps_its_own_order(worker):
    worker.post("work", "a1", "a2", "a3", "b1", "b2", "c1")
    for _ in range(6):
        worker.take()
    assert worker.began == ["a1", "b1", "c1", "a2", "b2", "a3"]


def test_a_short_quote_passes_another_twins_long_ones_which_lose_nothing(worker):
    names = ["a long 1", "a long 2", "a long 3"]
    worker.post("quotes", *names)
    worker.take()
    eventually(lambda: len(worker.began) == 2)
    worker.post("quotes", "b")
    worker.take()
    eventually(lambda: worker.find("b").status == "succeeded")
    assert [worker.find(name).status for name in names] == ["running", "running", "queued"]
    worker.gates["long"].set()
    eventually(lambda: all(worker.find(name).status == "succeeded" for name in names))
    assert len(worker.began) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a niceness for each thread")
def test_a_long_quotes_further_threads_run_at_the_priority_of_other_work(worker):
    worker.post("quotes", "a parallel")
    worker.take()
    eventually(lambda: worker.find("a parallel").status == "succeeded")
    assert worker.began[1:] == [max(worker.backend.settings.work_niceness, os.nice(0)), os.nice(0)]


def test_long_quotes_beyond_a_workers_room_move_to_the_other_queue_oldest_first(worker, monkeypatch):
    monkeypatch.setattr(fair_share, "count_workers", lambda *_: 1)
    monkeypatch.setattr(fair_share, "_MOST_LONG_QUOTES", 1)
    names = ["a long", "b long"]
    worker.post("quotes", *names)
    worker.take()
    eventually(lambda: [worker.find(name).queue for name in names] == ["work", "quotes"])
    worker.gates["long"].set()
    worker.take()
    eventually(lambda: all(worker.find(name).status == "succeeded" for name in names))
    assert [worker.find(name).attempt for name in names] == [1, 1]


def test_a_quote_that_waits_for_a_lock_holds_up_no_other_and_can_be_cancelled(worker):
    worker.post("quotes", "a locking", "b")
    with worker.backend.engine.begin() as db:
        lock_twin(db, worker.find("a locking").twin_id)
        worker.take()
        eventually(lambda: worker.find("b").status == "succeeded")
        assert worker.running() == 1
        worker.cancel("a locking")
        eventually(lambda: worker.running() == 0)


def test_a_cancelled_job_counts_as_running_until_it_has_stopped(worker):
    worker.post("quotes", "a deaf")
    worker.take()
    assert worker.cancel("a deaf").json()["status"] == "cancelled"
    assert worker.running() == 1
    worker.gates["deaf"].set()
    eventually(lambda: worker.running() == 0)


def test_the_service_is_not_ready_while_no_worker_takes_the_queued_quotes(worker, monkeypatch):
    def an_hour_passes():
        earlier = {name: jobs.jobs.c[name] - timedelta(hours=1) for name in ("created_at", "started_at")}
        with worker.backend.engine.begin() as db:
            db.execute(jobs.jobs.update().values(earlier))

    monkeypatch.setattr(health, "count_workers", lambda *_: 1)
    worker.post("quotes", "a long 1", "a long 2", "a long 3")
    an_hour_passes()
    assert "no worker has taken one" in health.why_not_ready(worker.backend)
    worker.take()
    eventually(lambda: len(worker.began) == 2)
    an_hour_passes()
    assert health.why_not_ready(worker.backend) is None  # the third waits only for its own twin


def test_a_time_slice_passes_on_when_its_holder_is_stuck():
    slices, stuck, other = TimeSlices(0.01), Control(), Control()
    slices.wait_for_turn(stuck)
    waiting = Thread(target=slices.wait_for_turn, args=[other], daemon=True)
    waiting.start()
    waiting.join(30)
    assert not waiting.is_alive()


def test_work_waits_while_another_has_the_time_slice():
    slices, first, second = TimeSlices(3600), Control(), Control()
    slices.wait_for_turn(first)
    waiting = Thread(target=slices.wait_for_turn, args=[second], daemon=True)
    waiting.start()
    slices.wait_for_turn(first)
    waiting.join(0.05)
    assert waiting.is_alive()
