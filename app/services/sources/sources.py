"""Stores, shows and deletes a twin's sources. A source's schedule is a recurring job of the twin."""

import json
from datetime import datetime, timedelta

from sqlalchemy import Connection

from app.core.fields import HOUR, Document
from app.services.backend import Backend
from app.services.encryption import Keyring
from app.services.jobs.recurring import Recurrence, save_recurring_job
from app.services.problems import NotFound
from app.services.sources.databases import database_address
from app.services.sources.documents import Source, SourceSettings
from app.services.sources.files import folder_address
from app.services.sources.odata_service import service_address
from app.services.twins.feeds import source_trouble
from app.services.twins.twins import require_twin
from app.settings import Settings
from app.store import sources, write_backs
from app.store.jobs import recurring
from app.store.sources import StoredSource
from app.store.twins.twins import Twin

PULL_KIND, WRITE_KIND = "source_pull", "write_back"

_ADDRESS_CHECKS = {"sql": database_address, "odata": service_address, "files": folder_address}
_FIRST_RETRY, _LAST_RETRY = timedelta(seconds=15), timedelta(hours=1)
_FAILURES_SHOWN = 20


class FailedWrite(Document):
    order_id: str
    failures: int
    """In a row."""
    error: str
    retry_at: datetime | None


class SourceView(SourceSettings):
    name: str
    has_credentials: bool
    pulled_at: datetime | None
    """When the last pull that succeeded began."""
    next_pull_at: datetime | None
    failures: int
    """How many pulls have failed since."""
    error: str | None
    """Why the last of them failed, or that a scheduled pull is overdue."""
    unwritten_orders: int
    """For how many open orders the last write-back has failed."""
    failed_writes: list[FailedWrite]
    """The first twenty of them."""


class SourceList(Document):
    sources: list[SourceView]


def put_source(backend: Backend, twin_name: str, name: str, source: Source) -> SourceView:
    """The whole source is replaced, so that a stored secret can never be pointed at another server."""
    _ADDRESS_CHECKS[source.type](backend.settings, source)
    secrets = {field: text for field in ("password", "private_key") if (text := getattr(source, field))}
    sealed = Keyring(backend.settings).encrypt(json.dumps(secrets)) if secrets else None
    with backend.engine.begin() as db:
        twin, schedule = require_twin(db, twin_name), schedule_of(name, source)
        due_at = schedule.timer_after(recurring.clock(db), None, twin.timezone) if schedule else None
        sources.save_source(db, twin.id, name, source.model_dump_json(exclude_none=True), sealed, due_at)
        if schedule:
            save_recurring_job(db, twin, schedule_name(name), schedule, "work")
            if source.every:  # the same schedule again would otherwise wait for its next turn
                recurring.run_within(db, twin.id, schedule_name(name), timedelta())
        else:
            _drop_schedule(db, twin, schedule_name(name))
        _schedule_writing(db, twin, name, source.write_back is not None)
        return _view(db, require_source(db, twin, name))


def read_source(backend: Backend, twin_name: str, name: str) -> SourceView:
    with backend.engine.begin() as db:
        return _view(db, require_source(db, require_twin(db, twin_name), name))


def list_sources(backend: Backend, twin_name: str) -> SourceList:
    with backend.engine.begin() as db:
        found = sources.list_sources(db, require_twin(db, twin_name).id)
        return SourceList(sources=[_view(db, stored) for stored in found])


def delete_source(backend: Backend, twin_name: str, name: str) -> SourceView:
    """What was read from it stays."""
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        stored = require_source(db, twin, name)
        sources.delete_source(db, twin.id, name)
        _drop_schedule(db, twin, schedule_name(name))
        _schedule_writing(db, twin, name, is_wanted=False)
        return _view(db, stored)


def require_source(db: Connection, twin: Twin, name: str) -> StoredSource:
    """Raises `NotFound`."""
    if stored := sources.find_source(db, twin.id, name):
        return stored
    route = f"PUT /v1/twins/{twin.name}/sources/{name}"
    raise NotFound(f"twin {twin.name!r} has no source {name!r}; store one with {route}")


def open_source(settings: Settings, stored: StoredSource) -> Source:
    """The source with its secrets, ready to connect."""
    label = f"the login of source {stored.name!r}"
    secrets = json.loads(Keyring(settings).decrypt(stored.secrets, label)) if stored.secrets else {}
    # Not validated as a `Source` again, so that a recipe of a later release changes nothing.
    return Source.model_construct(**dict(SourceSettings.model_validate_json(stored.document)), **secrets)


def schedule_name(name: str) -> str:
    """The name of the source's recurring job."""
    return f"source.{name}"


def schedule_of(name: str, source: SourceSettings) -> Recurrence | None:
    """The source's recurring job, if it has a schedule."""
    if not (source.every or source.cron):
        return None
    return Recurrence(kind=PULL_KIND, request={"source": name}, every=source.every, cron=source.cron)


def writing_name(name: str) -> str:
    """The name of the recurring job that writes back to the source."""
    return f"write-back.{name}"


def retry_pause(failures: int) -> timedelta:
    """After a failure that follows so many others."""
    return min(_FIRST_RETRY * (1 << min(failures, 20)), _LAST_RETRY)


def _schedule_writing(db: Connection, twin: Twin, name: str, is_wanted: bool) -> None:
    """The hourly run makes up for one that was cancelled. With nothing to write, it calls nobody."""
    if is_wanted:
        request = {"source": name, "retry_now": False}
        schedule = Recurrence(kind=WRITE_KIND, request=request, every=HOUR, on=("date_change",), debounce=0)
        write_backs.retry_now(db, twin.id, name)
        save_recurring_job(db, twin, writing_name(name), schedule, "work")
        recurring.run_within(db, twin.id, writing_name(name), timedelta())
    else:
        write_backs.delete_writes(db, twin.id, name)
        _drop_schedule(db, twin, writing_name(name))


def _drop_schedule(db: Connection, twin: Twin, name: str) -> None:
    if schedule := recurring.find_recurrence(db, twin.id, name):
        recurring.delete_recurrence(db, schedule.id)


def _view(db: Connection, stored: StoredSource) -> SourceView:
    schedule = recurring.find_recurrence(db, stored.twin_id, schedule_name(stored.name))
    failed = list(write_backs.writes_of(db, stored, failed=True).values())
    return SourceView(
        **json.loads(stored.document),
        name=stored.name,
        has_credentials=stored.secrets is not None,
        pulled_at=stored.pulled_at,
        next_pull_at=schedule.next_run_at if schedule else None,
        failures=stored.failures,
        error=source_trouble(stored),
        unwritten_orders=len(failed),
        failed_writes=[FailedWrite.model_validate(w, from_attributes=True) for w in failed[:_FAILURES_SHOWN]],
    )
