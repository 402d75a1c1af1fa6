"""Submits, reads, lists and cancels jobs."""

import hashlib
import json
from datetime import datetime
from functools import partial
from typing import IO, Any, Generic, TypeVar
from uuid import UUID

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.jobs.kinds import JobKind, Request
from app.services.limits import limit_effort, past_limit
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound, Problem, QueueFull
from app.services.twins.twins import require_twin
from app.store.jobs import jobs
from app.store.jobs.jobs import Status, StoredJob
from app.store.jobs.uploads import save_upload

Result = TypeVar("Result")


class JobSummary(Document):
    id: UUID
    kind: str
    status: Status
    progress: float
    """From 0 to 1."""
    stage: str | None
    """What a running job is doing."""
    error: Problem | None
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


class Job(JobSummary, Generic[Result]):
    result: Result | None


class JobQuery(PageRequest):
    kind: Name | None = None
    """Only the jobs of this kind, such as `quote`."""


class JobPage(Page):
    jobs: list[JobSummary]


def _summary(job: StoredJob) -> dict[str, Any]:
    summary = {name: getattr(job, name) for name in JobSummary.model_fields}
    return summary | {"error": job.error and Problem.model_validate_json(job.error)}


def summary_of(job: StoredJob) -> JobSummary:
    return JobSummary(**_summary(job))


def _view(job: StoredJob) -> Job[Any]:
    return Job[Any](**_summary(job), result=job.result and json.loads(job.result))


def submit_job(
    backend: Backend,
    twin_name: str,
    kind: JobKind[Request, Any],
    request: Request,
    *,
    key: str | None = None,
    file: IO[bytes] | None = None,
    key_id: str | None = None,
) -> Job[Any]:
    """Stores a job and wakes a worker. A repeated idempotency `key` returns the original job.

    `key_id` is that of the API key that posts it.
    """
    limit_effort(backend.settings, request)
    fingerprint = None if key is None else _fingerprint(kind, request, file)
    document = request.model_dump_json(round_trip=True)
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        if kind.precondition:
            kind.precondition(twin)
        if not kind.writes_outside:
            document = Aliases(db, twin).in_json(document)
        job, is_new = jobs.add_job(db, twin.id, kind.name, kind.queue, document, key, fingerprint, key_id)
        if is_new and jobs.count_queued(db, twin.id, kind.queue) > backend.settings.max_queued_jobs:
            fact = f"too many jobs of twin {twin_name!r} are queued"
            raise QueueFull(past_limit(backend.settings, "max_queued_jobs", fact, "wait, add workers"))
        if is_new and file:
            file.seek(0)
            save_upload(db, job.id, file)
    if is_new:
        backend.wake_worker(job.id, job.queue)
    elif job.fingerprint != fingerprint:
        raise InvalidInput(
            f"Idempotency-Key {key!r} was used for a different request (job {job.id}); "
            "repeat that request exactly, or send a new key"
        )
    return _view(job)


def _fingerprint(kind: JobKind[Request, Any], request: Request, file: IO[bytes] | None) -> str:
    digest = hashlib.sha256(f"{kind.name} {request.model_dump_json(exclude_unset=True)}".encode())
    if file:
        file.seek(0)
        for chunk in iter(partial(file.read, 1 << 20), b""):
            digest.update(chunk)
    return digest.hexdigest()


def no_such_job(job_id: UUID) -> NotFound:
    return NotFound(f"there is no job {job_id}; use the id that its post returned, before the job is pruned")


def read_job(backend: Backend, job_id: UUID) -> Job[Any]:
    with backend.engine.begin() as db:
        job = jobs.find_job(db, job_id)
    if job is None:
        raise no_such_job(job_id)
    return _view(job)


def cancel_job(backend: Backend, job_id: UUID) -> Job[Any]:
    """Cancels the job, unless it has ended."""
    with backend.engine.begin() as db:
        jobs.cancel(db, job_id)
    return read_job(backend, job_id)


def list_jobs(backend: Backend, twin_name: str, page: JobQuery) -> JobPage:
    with backend.engine.begin() as db:
        found = jobs.list_jobs(db, require_twin(db, twin_name).id, page.position, page.limit + 1, page.kind)
    shown, cursor = page.cut(found, lambda job: job.number)
    return JobPage(jobs=[summary_of(job) for job in shown], next_cursor=cursor)
