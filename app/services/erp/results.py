"""Loads a job's result as its typed model, for another job or an export."""

from typing import Any
from uuid import UUID

from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.services.history.exports import result_of
from app.services.jobs.jobs import read_job
from app.services.jobs.kinds import JobKind, Result


def typed_result(backend: Backend, job_id: UUID, kind: JobKind[Any, Result]) -> Result:
    job = read_job(backend, job_id)
    if job.kind != kind.name:
        raise InvalidInput(f"job {job_id} is of kind {job.kind}; name one that was posted to {kind.route}")
    return kind.result.model_validate(job.result or result_of(backend, job_id))
