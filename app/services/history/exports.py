"""Exports the event history and job results as files."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple
from uuid import UUID

from app.core.fields import LATEST_YEAR, Document, Instant
from app.formats import write_events_csv, write_events_ocel, write_events_xes
from app.process.log import Log
from app.services.backend import Backend
from app.services.history.events import log_until
from app.services.jobs.jobs import read_job
from app.services.jobs.result_tables import result_csv
from app.services.problems import NotYet
from app.services.twins.twins import require_twin
from app.store.database import repeatable_read

END_OF_TIME = datetime(LATEST_YEAR + 1, 1, 2, tzinfo=UTC)


class EventFormat(NamedTuple):
    write: Callable[[Log], bytes]
    media_type: str
    suffix: str


EVENT_FORMATS = {
    "csv": EventFormat(write_events_csv, "text/csv", ".csv"),
    "xes": EventFormat(write_events_xes, "application/xml", ".xes"),
    "ocel": EventFormat(write_events_ocel, "application/json", ".jsonocel"),
}


class ExportQuery(Document):
    format: Literal["csv", "xes", "ocel"] = "csv"
    """`ocel` is OCEL 2.0 as JSON."""
    as_of: Instant | None = None
    """The history as it stood then. By default all of it."""


def export_events(backend: Backend, twin_name: str, query: ExportQuery) -> bytes:
    with repeatable_read(backend.engine) as db:
        log = log_until(db, require_twin(db, twin_name), query.as_of or END_OF_TIME)
    return EVENT_FORMATS[query.format].write(log)


def result_of(backend: Backend, job_id: UUID) -> dict[str, Any]:
    job = read_job(backend, job_id)
    if job.result is None:
        advice = "post it again" if job.ended_at else f"wait for its end with GET /v1/jobs/{job_id}?wait=60"
        raise NotYet(f"job {job_id} has no result, as its status is {job.status}; {advice}")
    return dict(job.result)


def export_result(backend: Backend, job_id: UUID, table: str | None) -> bytes:
    return result_csv(result_of(backend, job_id), table)
