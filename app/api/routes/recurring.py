"""Routes that manage recurring jobs."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from app.api.parameters import TheBackend, TwinName
from app.services.catalog import JOB_KINDS
from app.services.jobs import recurring
from app.services.jobs.recurring import NAME_PATTERN, Recurrence, RecurringJob, RecurringJobPage
from app.services.paging import PageRequest

router = APIRouter(prefix="/v1/twins/{twin}/recurring-jobs", tags=["jobs"])

JobName = Annotated[str, Path(pattern=NAME_PATTERN, description="Up to 100 letters, digits and `._-`.")]


@router.get("")
def list_recurring_jobs(
    backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]
) -> RecurringJobPage:
    """Lists the twin's recurring jobs, oldest first."""
    return recurring.list_recurring_jobs(backend, twin, page)


@router.put("/{name}")
def put_recurring_job(
    backend: TheBackend, twin: TwinName, name: JobName, recurrence: Recurrence
) -> RecurringJob:
    """Creates or replaces a recurring job. Its runs never overlap, and a restart loses none."""
    return recurring.put_recurring_job(backend, twin, name, recurrence, JOB_KINDS)


@router.get("/{name}")
def read_recurring_job(backend: TheBackend, twin: TwinName, name: JobName) -> RecurringJob:
    """Returns the definition, the time of the next run and the outcome of the last."""
    return recurring.read_recurring_job(backend, twin, name)


@router.delete("/{name}")
def delete_recurring_job(backend: TheBackend, twin: TwinName, name: JobName) -> RecurringJob:
    """Deletes the recurring job. A run that was already submitted continues."""
    return recurring.delete_recurring_job(backend, twin, name)
