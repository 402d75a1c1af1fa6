"""Runs one attempt at a job: claims it, renews its lease, and commits if the lease still holds."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import Event, Thread
from time import monotonic
from uuid import UUID

from polars.exceptions import PanicException

from app.core.errors import InvalidInput
from app.core.logs import logging_with
from app.services.backend import Backend
from app.services.jobs.kinds import Attempt, Cancelled, JobKinds
from app.services.problems import Problem
from app.store.database import DATABASE_AWAY
from app.store.jobs import jobs
from app.store.jobs.jobs import StoredJob
from app.store.twins.twins import twin_by_id

_log = logging.getLogger(__name__)
_RENEW_EVERY = 0.5
_GRACE = 2.0
"""How many seconds a job gets to end once its worker is told to stop."""


def attempt_job(backend: Backend, job_id: UUID, kinds: JobKinds) -> None:
    """Runs the job if it is queued, and else does nothing, so a message may be delivered repeatedly."""
    lease = timedelta(seconds=backend.settings.lease_seconds)
    with logging_with(job_id=job_id):
        try:
            with backend.engine.begin() as db:
                job = jobs.claim(db, job_id, lease)
            if job and (problem := _execute(backend, job, kinds, lease)):
                _log.info("The %s job failed with status %s.", job.kind, problem.status)
                with backend.engine.begin() as db:
                    jobs.fail(db, job, problem.model_dump_json())
        except DATABASE_AWAY as error:
            _log.warning("The job lost the database and will be tried again: %s", error)


def _execute(backend: Backend, job: StoredJob, kinds: JobKinds, lease: timedelta) -> Problem | None:
    began = monotonic()
    _log.info("The %s job begins, at attempt %s.", job.kind, job.attempt)
    try:
        kind = kinds[job.kind]
        with backend.engine.begin() as db:
            attempt = Attempt(job.id, twin_by_id(db, job.twin_id), backend, db)
            with _renewing(job, attempt, lease):
                result = kind.run(attempt, kind.request.model_validate_json(job.request)).model_dump_json()
            # An engine that stops by the flag returns what it has, which is not the answer.
            if attempt.cancelled.is_set() or not jobs.succeed(db, job, result):
                raise Cancelled
        _log.info("The %s job succeeded in %.3f s.", job.kind, monotonic() - began)
        for follow_up in attempt.after_commit:
            follow_up()
    except Cancelled:
        _log.info("The %s job is no longer wanted from this worker.", job.kind)
        if backend.stopping.is_set():
            _give_back(backend, job)
    except InvalidInput as error:
        return Problem.refusing(error)
    except DATABASE_AWAY:
        raise
    except (Exception, PanicException):
        _log.exception("The %s job failed.", job.kind)
        return Problem.of(500, f"Ordertwin is at fault; the worker's log has the details under job {job.id}")
    return None


def _give_back(backend: Backend, job: StoredJob) -> None:
    with backend.engine.begin() as db:
        is_queued = jobs.give_back(db, job)
    if is_queued:
        backend.wake_worker(job.id, job.queue)


@contextmanager
def _renewing(job: StoredJob, attempt: Attempt, lease: timedelta) -> Iterator[None]:
    done = Event()

    def renew() -> None:
        grace = _GRACE
        while not done.wait(_RENEW_EVERY):
            if attempt.backend.stopping.is_set() and (grace := grace - _RENEW_EVERY) <= 0:
                attempt.cancelled.set()
            with suppress(*DATABASE_AWAY), attempt.backend.engine.begin() as db:
                if not jobs.renew(db, job, lease, attempt.progress, attempt.stage):
                    attempt.cancelled.set()

    Thread(target=renew, name=f"lease of {job.id}", daemon=True).start()
    try:
        yield
    finally:
        done.set()
