"""One attempt at a job: claim it, keep its lease alive, and store the outcome if the lease still holds."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import Event, Thread
from typing import Any
from uuid import UUID

from polars.exceptions import PanicException

from app.process.errors import InvalidInput
from app.services.backend import Backend
from app.services.kinds import Cancelled, JobKind, Run
from app.services.problems import Problem
from app.store import jobs
from app.store.database import DATABASE_AWAY
from app.store.jobs import StoredJob
from app.store.twins import twin_by_id

_log = logging.getLogger(__name__)
_RENEW_EVERY = 0.5


def attempt_job(backend: Backend, job_id: UUID, kinds: Mapping[str, JobKind[Any, Any]]) -> None:
    """Does nothing unless the job is queued, so a message may arrive any number of times."""
    lease = timedelta(seconds=backend.settings.lease_seconds)
    try:
        with backend.engine.begin() as db:
            job = jobs.claim(db, job_id, lease)
        if job and (problem := _carry_out(backend, job, kinds, lease)):
            with backend.engine.begin() as db:
                jobs.fail(db, job, problem.model_dump_json())
    except DATABASE_AWAY as error:
        _log.warning("Job %s lost the database and will be tried again: %s", job_id, error)


def _carry_out(
    backend: Backend, job: StoredJob, kinds: Mapping[str, JobKind[Any, Any]], lease: timedelta
) -> Problem | None:
    try:
        kind = kinds[job.kind]
        with backend.engine.begin() as db:
            run = Run(job.id, twin_by_id(db, job.twin_id), backend, db)
            with _renewing(job, run, lease):
                result = kind.run(run, kind.request.model_validate_json(job.request)).model_dump_json()
            if not jobs.succeed(db, job, result):
                raise Cancelled
        for follow_up in run.after_commit:
            follow_up()
    except Cancelled:
        _log.info("Job %s is no longer wanted from this worker.", job.id)
    except InvalidInput as error:
        return Problem.refusing(error)
    except DATABASE_AWAY:
        raise
    except (Exception, PanicException):
        _log.exception("Job %s failed.", job.id)
        return Problem.of(500, f"Ordertwin is at fault; the worker's log has the details under job {job.id}")
    return None


@contextmanager
def _renewing(job: StoredJob, run: Run, lease: timedelta) -> Iterator[None]:
    done = Event()

    def renew() -> None:
        while not done.wait(_RENEW_EVERY):
            with suppress(*DATABASE_AWAY), run.backend.engine.begin() as db:
                if not jobs.renew(db, job, lease, run.progress, run.stage):
                    run.cancelled.set()

    Thread(target=renew, name=f"lease of {job.id}", daemon=True).start()
    try:
        yield
    finally:
        done.set()
