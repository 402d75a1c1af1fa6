"""Runs one attempt at a job: claims it, renews its lease, and commits if the lease still holds."""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial
from math import inf
from time import monotonic
from uuid import UUID

from polars.exceptions import PanicException

from app.core.cancellation import Cancelled, Control
from app.core.errors import InvalidInput
from app.core.logs import logging_with
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.jobs.kinds import Attempt, JobKinds
from app.services.jobs.leases import under_lease
from app.services.problems import Problem
from app.store.database import DATABASE_AWAY
from app.store.jobs import jobs
from app.store.jobs.jobs import StoredJob
from app.store.twins.twins import twin_by_id

_log = logging.getLogger(__name__)
_GRACE = 1.5
"""How many seconds a job gets to end, from the renewal that first sees its worker stopping."""


def lease_of(backend: Backend) -> timedelta:
    return timedelta(seconds=backend.settings.lease_seconds)


def attempt_job(backend: Backend, job_id: UUID, kinds: JobKinds) -> None:
    """Runs this job here and now, out of turn, if it is queued."""
    with backend.engine.begin() as db:
        job = jobs.claim(db, job_id, lease_of(backend))
    if job:
        run_claimed(backend, job, kinds, Control())


def run_claimed(
    backend: Backend, job: StoredJob, kinds: JobKinds, control: Control, fallback: str | None = None
) -> None:
    """If `control` stops a job that is still wanted, it is queued again: in `fallback`, if that is given."""
    with logging_with(job_id=job.id):
        try:
            problem = _execute(backend, job, kinds, control)
            if control.cancelled.is_set():
                _log.info("The %s job is no longer wanted from this worker.", job.kind)
                _let_go(backend, job, job.queue if backend.stopping.is_set() else fallback or job.queue)
            elif problem:
                _log.info("The %s job failed with status %s.", job.kind, problem.status)
                with backend.engine.begin() as db:
                    if not jobs.fail(db, job, problem.model_dump_json()):
                        jobs.note_winding_down(db, job, timedelta())
        except DATABASE_AWAY as error:
            _log.warning("The job lost the database and will be tried again: %s", error)


def _execute(backend: Backend, job: StoredJob, kinds: JobKinds, control: Control) -> Problem | None:
    began = monotonic()
    _log.info("The %s job begins, at attempt %s.", job.kind, job.attempt)
    try:
        kind = kinds[job.kind]
        with backend.engine.begin() as db:
            twin, started_at = twin_by_id(db, job.twin_id), job.started_at or job.created_at
            attempt = Attempt(job.id, twin, backend, db, job.created_at, started_at, control, job.key_id)
            # A call to an ERP that is cut off may or may not have been carried out.
            can_end = backend.end_process and not kind.writes_outside
            abandon = partial(_abandon, backend, job) if can_end else None
            with under_lease(control, _renewal(job, attempt), db, abandon):
                result = kind.run(attempt, kind.request.model_validate_json(job.request)).model_dump_json()
                if kind.reads_outside:
                    result = Aliases(db, twin).in_json(result)
            # An engine that stops by the flag returns what it has, which is not the answer.
            if control.cancelled.is_set() or not jobs.succeed(db, job, result):
                raise Cancelled
        _log.info("The %s job succeeded in %.3f s.", job.kind, monotonic() - began)
        for follow_up in attempt.after_commit:
            follow_up()
    except (Exception, PanicException) as error:
        if (
            isinstance(error, Cancelled) or control.cancelled.is_set()
        ):  # being stopped can surface as anything
            control.cancelled.set()
            return None
        if isinstance(error, InvalidInput):
            return Problem.refusing(error)
        if isinstance(error, DATABASE_AWAY):
            raise
        _log.exception("The %s job failed.", job.kind)
        return Problem.of(500, f"Ordertwin is at fault; the worker's log has the details under job {job.id}")
    return None


def _let_go(backend: Backend, job: StoredJob, queue: str) -> None:
    with backend.engine.begin() as db:
        jobs.note_winding_down(db, job, timedelta())
        is_queued = jobs.give_back(db, job, queue)
    if is_queued:
        backend.wake_worker(job.id, queue)


def _abandon(backend: Backend, job: StoredJob) -> None:
    """Postgres rolls back what the job wrote, once its connection has gone with the process."""
    _log.info("The %s job does not stop by itself, so this worker starts afresh.", job.kind)
    with suppress(*DATABASE_AWAY):
        _let_go(backend, job, job.queue)
    if backend.end_process:
        backend.end_process()


def _renewal(job: StoredJob, attempt: Attempt) -> Callable[[], bool]:
    backend, lease, deadline = attempt.backend, lease_of(attempt.backend), inf

    def renew() -> bool:
        nonlocal deadline
        if backend.stopping.is_set():
            deadline = min(deadline, monotonic() + _GRACE)
        if monotonic() >= deadline:
            attempt.cancelled.set()
        with backend.engine.begin() as db:
            is_held = jobs.renew(db, job, lease, attempt.progress, attempt.stage)
            if not is_held:
                jobs.note_winding_down(db, job, lease)
        return is_held

    return renew
