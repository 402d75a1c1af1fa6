"""Recurring jobs."""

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
    """Oldest first."""
    return recurring.list_recurring_jobs(backend, twin, page)


@router.put("/{name}")
def put_recurring_job(
    backend: TheBackend, twin: TwinName, name: JobName, recurrence: Recurrence
) -> RecurringJob:
    """Creates or replaces a job that posts itself. Its runs never overlap, and a restart loses none."""
    return recurring.put_recurring_job(backend, twin, name, recurrence, JOB_KINDS)


@router.get("/{name}")
def read_recurring_job(backend: TheBackend, twin: TwinName, name: JobName) -> RecurringJob:
    """Its definition, when it runs next, and how its last run went."""
    return recurring.read_recurring_job(backend, twin, name)


@router.delete("/{name}")
def delete_recurring_job(backend: TheBackend, twin: TwinName, name: JobName) -> RecurringJob:
    """A run that was posted already goes on."""
    return recurring.delete_recurring_job(backend, twin, name)
