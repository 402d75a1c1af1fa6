"""Fault injection: checks that nothing is lost while parts of the service are killed.

Clients post events and jobs without pause. As a good client does, each sends again whatever got no answer,
jobs under the same Idempotency-Key. Meanwhile a worker, the API, the broker and Postgres get SIGKILL in
shuffled turns, each at a random moment once it and the clients are back at work. The broker saves nothing, so
it comes back empty. A trigger in Postgres notes every time that a job is ended.

Afterwards the `state_machine` runs on a service of its own, and stops at the first fault.

`python -m benchmarks.faults --kills 4 --runs 2` is short: it exits with status 1 if anything was lost.
"""

import argparse
import json
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import count, islice
from threading import Event
from typing import Any

import httpx
import psutil
from sqlalchemy import text

from app.examples import example_model
from app.services.backend import Backend
from app.store.database import DATABASE_AWAY
from app.store.jobs.notifications import count_workers
from benchmarks import Figures
from benchmarks.serving import Served, serving
from benchmarks.state_machine import explore

MUST_BE_ZERO = ("lost_events", "duplicate_events", "lost_jobs", "wrong_answers")
_BATCH, _PATIENCE = 20, 600
_BEGINNING = datetime(2026, 1, 5, tzinfo=UTC)
_QUESTIONS = [("asked/quotes?wait=0", {}), ("asked/forecasts", {"horizon": "P3D"})]
_NOTE_ENDINGS = """
CREATE TABLE endings (job_id uuid);
CREATE FUNCTION note_ending() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN INSERT INTO endings VALUES (NEW.id); RETURN NULL; END';
CREATE TRIGGER note_ending AFTER UPDATE ON jobs
    FOR EACH ROW WHEN (NEW.ended_at IS NOT NULL) EXECUTE FUNCTION note_ending();
"""


@dataclass
class _Clients:
    http: httpx.Client
    done: Event = field(default_factory=Event)
    orders: list[str] = field(default_factory=list)
    """Each has one event, which the service has acknowledged."""
    jobs: dict[str, list[str]] = field(default_factory=dict)
    """The accepted ones, with the orders that each imports."""
    unavailable: list[int] = field(default_factory=list)
    wrong: list[str] = field(default_factory=list)

    def post(self, path: str, **request: Any) -> Any:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                response = self.http.post(f"/v1/twins/{path}", **request)
                if response.is_success:
                    return response.json()
                if response.status_code == 503 and "Retry-After" in response.headers:
                    self.unavailable.append(503)
                else:
                    self.wrong.append(response.text)
            time.sleep(0.1)
        raise TimeoutError(f"the service has not accepted a post to {path} for {_PATIENCE} s")

    def rounds(self, pause: float) -> Iterator[int]:
        for number in count():
            if self.done.wait(pause):
                return
            yield number

    def send_events(self) -> None:
        for number in self.rounds(0.05):
            events = _events(f"posted-{number}")
            self.post("fed/events", json={"events": events})
            self.orders += [event["order_id"] for event in events]

    def send_jobs(self) -> None:
        for number in self.rounds(0.15):
            key, events = {"Idempotency-Key": str(number)}, _events(f"imported-{number}")
            if number % 3:
                route, question = _QUESTIONS[number % 3 - 1]
                self.jobs[self.post(route, headers=key, json=question)["id"]] = []
            else:
                job = self.post("fed/imports", headers=key, content=json.dumps(events))
                self.jobs[job["id"]] = [event["order_id"] for event in events]


def _events(batch: str) -> list[dict[str, str]]:
    return [
        {"order_id": f"{batch}-{n}", "activity": "Pack", "completed_at": str(_BEGINNING + timedelta(hours=n))}
        for n in range(_BATCH)
    ]


def run(kills: int = 52, runs: int = 100, *, poison: bool = True) -> Figures:
    return _under_kills(kills, poison) | _under_any_steps(runs)


def _under_any_steps(runs: int) -> Figures:
    with serving() as served, closing(Backend(served.service.settings)) as backend:
        tried = explore(served.client, backend, has_workers=True, runs=runs, steps=40)
    return {f"state_machine_{name}": count for name, count in sorted(tried.items())}


def _under_kills(kills: int, poison: bool) -> Figures:
    with (
        serving(lease_seconds=3, resend_seconds=1) as served,
        closing(Backend(served.service.settings)) as backend,
        ThreadPoolExecutor() as threads,
    ):
        for twin in ("fed", "asked"):
            served.client.put(f"/v1/twins/{twin}").raise_for_status()
        model = example_model("order-to-cash").model_dump(mode="json")
        served.client.put("/v1/twins/asked/model", json=model).raise_for_status()
        with backend.engine.begin() as db:
            db.exec_driver_sql(_NOTE_ENDINGS)
        _await(served, lambda: _is_at_work("Worker 1", backend))

        clients = _Clients(served.client)
        sending = [threads.submit(clients.send_events), threads.submit(clients.send_jobs)]
        try:
            killed = Counter(_kill(name, served, backend, clients) for name in islice(_victims(), kills))
        finally:
            clients.done.set()
        _await(served, lambda: all(sender.done() for sender in sending))
        for sender in sending:
            sender.result()
        with suppress(TimeoutError):  # what has not ended by then counts as lost
            _await(served, lambda: not _scalar(backend, "SELECT count(*) FROM jobs WHERE ended_at IS NULL"))
        figures: Figures = {"kills": killed.total(), **_audit(clients, backend)}
        for name, times in killed.items():
            figures[f"kills_of_{name.lower().removeprefix('the ').replace(' ', '_')}"] = times
        if poison:
            figures["poison_job_fails_with_reason"] = _poison_fails_with_a_reason(served, backend)
        return figures


def _poison_fails_with_a_reason(served: Served, backend: Backend) -> bool:
    """Every worker that takes this job is killed."""
    endless = {"horizon": "P365D", "replications": 100_000}
    job = served.client.post("/v1/twins/asked/forecasts", json=endless).json()["id"]
    running = f"SELECT coalesce(max(attempt), 0) FROM jobs WHERE id = '{job}' AND status = 'running'"
    for attempt in range(1, backend.settings.max_attempts + 1):
        _await(served, lambda attempt=attempt: _scalar(backend, running) == attempt)  # type: ignore[misc]
        served.service.supervisor.processes["Worker 1"].kill()
    error = served.client.get(f"/v1/jobs/{job}?wait=60").json()["error"]
    return bool(error and "attempts" in error["detail"])


def _victims() -> Iterator[str]:
    chance = random.Random(0)
    for turn in count():
        worker = ("Worker 1", "The quote worker")[turn % 2]
        yield from chance.sample([worker, "The API", "Valkey", "Postgres"], 4)


def _kill(name: str, served: Served, backend: Backend, clients: _Clients) -> str:
    accepted = len(clients.jobs)
    _await(served, lambda: len(clients.jobs) > accepted + 3 and _is_at_work(name, backend))
    moment = time.monotonic() + random.uniform(0, 2)
    _await(served, lambda: time.monotonic() > moment)
    victim = served.service.supervisor.processes[name]
    for process in (*victim.children(), victim):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    _await(served, lambda: not victim.is_running())
    return name


def _is_at_work(name: str, backend: Backend) -> bool:
    with suppress(*DATABASE_AWAY):
        if name == "Valkey":
            return backend.broker_answers()
        if name in ("The API", "Postgres"):
            return True  # the clients' progress shows it
        with backend.engine.begin() as db:
            return count_workers(db, "work" if name == "Worker 1" else "quotes") > 0
    return False


def _await(served: Served, condition: Callable[[], bool]) -> None:
    """Meanwhile it restarts what was killed, as `ordertwin serve` does."""
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"the service has not recovered in {_PATIENCE} s")
        served.service.supervisor.restart_ended()
        time.sleep(0.05)


def _scalar(backend: Backend, query: str) -> int:
    """-1 while Postgres is away."""
    with suppress(*DATABASE_AWAY), backend.engine.begin() as db:
        return int(db.scalar(text(query)))
    return -1


def _audit(clients: _Clients, backend: Backend) -> Figures:
    with backend.engine.begin() as db:
        stored = Counter(db.scalars(text("SELECT order_id FROM events")))
        endings = Counter(db.scalars(text("SELECT job_id::text FROM endings")))
        succeeded = set(db.scalars(text("SELECT id::text FROM jobs WHERE status = 'succeeded'")))
    imported = [order for job, orders in clients.jobs.items() if job in succeeded for order in orders]
    acknowledged = {*clients.orders, *imported}
    if not (clients.orders and imported):
        raise RuntimeError("the service stored too little for the audit to mean anything")
    for answer in set(clients.wrong):
        print(answer, file=sys.stderr)
    return {
        "lost_events": len(acknowledged - stored.keys()),
        "duplicate_events": stored.total() - len(stored),
        "lost_jobs": sum(endings[job] != 1 for job in {*clients.jobs, *endings}),
        "wrong_answers": len(clients.wrong),
        "events": len(acknowledged),
        "jobs": len(clients.jobs),
        "jobs_failed": len(clients.jobs.keys() - succeeded),
        "jobs_run_again": _scalar(backend, "SELECT count(*) FROM jobs WHERE attempt > 1"),
        "answers_503": len(clients.unavailable),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults")
    parser.add_argument("--kills", type=int, default=4)
    parser.add_argument("--runs", type=int, default=2, help="of the state machine")
    figures = run(**vars(parser.parse_args()), poison=False)
    print(json.dumps(figures))
    sys.exit(any(figures[name] for name in MUST_BE_ZERO))
