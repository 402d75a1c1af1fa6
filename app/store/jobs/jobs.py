"""The jobs table. Each status change is one guarded UPDATE, so exactly one of two racing writers wins.

A lease is the pair of a job's id and its attempt. All times come from the database's clock.
"""

import json
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from functools import cache
from typing import Any, Literal, NamedTuple
from uuid import UUID, uuid4

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    Double,
    Executable,
    ForeignKey,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    UniqueConstraint,
    Uuid,
    bindparam,
    cast,
    func,
    select,
    text,
    update,
)
from sqlalchemy.dialects.postgresql import ARRAY, aggregate_order_by, insert

from app.store.database import Timestamp, metadata
from app.store.twins.twins import twins
from app.store.webhooks import announce_job

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]

ENDINGS = "ordertwin_job_ended"
"""The channel on which the id of each job is announced when it ends."""

jobs = Table(
    "jobs",
    metadata,
    Column("id", Uuid, primary_key=True),
    Column("number", BigInteger, Identity(), nullable=False),
    Column("twin_id", ForeignKey("twins.id"), nullable=False),
    Column("kind", Text, nullable=False),
    Column("queue", Text, nullable=False),
    Column("request", Text, nullable=False),
    Column("idempotency_key", Text),
    Column("fingerprint", Text),
    Column("status", Text, nullable=False, server_default="queued"),
    Column("progress", Double, nullable=False, server_default="0"),
    Column("stage", Text),
    Column("result", Text),
    Column("error", Text),
    Column("attempt", Integer, nullable=False, server_default="0"),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
    Column("sent_at", Timestamp, nullable=False, server_default=func.now()),
    Column("started_at", Timestamp),
    Column("leased_until", Timestamp),
    Column("ended_at", Timestamp),
    Column("key_id", Text),
    UniqueConstraint("twin_id", "idempotency_key"),
    Index(None, "twin_id", "number"),
    Index(None, "created_at", postgresql_where=text("ended_at IS NULL")),
    Index(None, "ended_at", postgresql_include=["kind", "status"]),
)


@dataclass(frozen=True)
class StoredJob:
    id: UUID
    number: int
    twin_id: int
    kind: str
    queue: str
    request: str
    fingerprint: str | None
    status: Status
    progress: float
    stage: str | None
    result: str | None
    error: str | None
    attempt: int
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None
    key_id: str | None
    """The API key that posted it."""


class Head(NamedTuple):
    """A twin's oldest job in a queue."""

    job_id: UUID
    twin_id: int
    running: int
    """How many of the twin's jobs from this queue are running."""


_COLUMNS = [jobs.c[field.name] for field in fields(StoredJob)]
_NOW = func.clock_timestamp(type_=Timestamp)
_NOT_ENDED = jobs.c.ended_at.is_(None)
_QUEUED = _NOT_ENDED & (jobs.c.status == "queued")
_RUNNING = _NOT_ENDED & (jobs.c.status == "running")
_LEASED = (jobs.c.status != "queued") & (jobs.c.leased_until > _NOW)
"""A worker is at it. That is also true of a cancelled job until its worker has stopped."""
_LONGEST_WINDING_DOWN = timedelta(minutes=5)
_LONGEST_PAUSE = timedelta(minutes=1)


def _find(db: Connection, where: ColumnElement[bool]) -> StoredJob | None:
    row = db.execute(select(*_COLUMNS).where(where)).first()
    return StoredJob(*row) if row else None


def _change(db: Connection, where: ColumnElement[bool], **values: Any) -> list[StoredJob]:
    return [
        StoredJob(*row) for row in db.execute(update(jobs).where(where).values(values).returning(*_COLUMNS))
    ]


def _end(db: Connection, where: ColumnElement[bool], status: Status, **values: Any) -> int:
    ended = update(jobs).where(where).values(status=status, ended_at=_NOW, stage=None, **values)
    notice = func.pg_notify(ENDINGS, cast(jobs.c.id, Text))
    rows = db.execute(ended.returning(*jobs.c["id", "twin_id", "kind", "error"], notice)).all()
    for job in rows:
        data = {
            "id": str(job.id),
            "kind": job.kind,
            "status": status,
            "error": json.loads(job.error or "null"),
        }
        announce_job(db, job.twin_id, job.kind, data)
    return len(rows)


def _held(job: StoredJob) -> ColumnElement[bool]:
    return (jobs.c.id == job.id) & (jobs.c.attempt == job.attempt) & (jobs.c.status == "running")


def add_job(
    db: Connection,
    twin_id: int,
    kind: str,
    queue: str,
    request: str,
    key: str | None,
    fingerprint: str | None,
    key_id: str | None = None,
) -> tuple[StoredJob, bool]:
    """The new job and True, or the one that has this idempotency key already and False."""
    added = insert(jobs).values(
        id=uuid4(), twin_id=twin_id, kind=kind, queue=queue, request=request, key_id=key_id
    )
    if key is not None:
        added = added.values(idempotency_key=key, fingerprint=fingerprint).on_conflict_do_nothing()
    if row := db.execute(added.returning(*_COLUMNS)).first():
        return StoredJob(*row), True
    earlier = select(*_COLUMNS).where(jobs.c.twin_id == twin_id, jobs.c.idempotency_key == key)
    return StoredJob(*db.execute(earlier).one()), False


def hold_queued(db: Connection, twin_id: int, kind: str) -> UUID | None:
    """A queued job of this kind, which no worker can claim before the transaction ends."""
    queued = select(jobs.c.id).filter_by(twin_id=twin_id, kind=kind, status="queued")
    job_id: UUID | None = db.scalar(queued.limit(1).with_for_update(skip_locked=True))
    return job_id


def find_job(db: Connection, job_id: UUID) -> StoredJob | None:
    return _find(db, jobs.c.id == job_id)


def twin_name_of(db: Connection, job_id: UUID) -> str | None:
    name: str | None = db.scalar(select(twins.c.name).join(jobs).where(jobs.c.id == job_id))
    return name


def count_queued(db: Connection, twin_id: int, queue: str) -> int:
    return (
        db.scalar(select(func.count()).where(_QUEUED, jobs.c.twin_id == twin_id, jobs.c.queue == queue)) or 0
    )


def backlog_of(db: Connection, queue: str) -> tuple[int, int, float]:
    """How many jobs are queued, how many run, and the age of the oldest queued one in seconds."""
    oldest = func.min(jobs.c.created_at).filter(_QUEUED)
    query = select(
        func.count().filter(_QUEUED), func.count().filter(_LEASED), func.extract("epoch", _NOW - oldest)
    )
    stopped = jobs.c.status.in_(["cancelled", "failed"]) & _ended_within(_LONGEST_WINDING_DOWN)
    queued, running, age = db.execute(query.where(_NOT_ENDED | stopped, jobs.c.queue == queue)).one()
    return queued, running, float(age or 0)


def _ended_within(span: timedelta) -> ColumnElement[bool]:
    return jobs.c.ended_at > func.now(type_=Timestamp) - span  # unlike the clock, this can use the index


def is_stalled(db: Connection, queue: str, span: timedelta) -> bool:
    """Whether a job has waited this long, and not behind its own twin's, while no other was started."""
    in_queue = jobs.c.queue == queue
    busy = select(jobs.c.twin_id).where(in_queue, _RUNNING, _LEASED).correlate(None)
    waits = in_queue & _QUEUED & (jobs.c.created_at < _NOW - span) & jobs.c.twin_id.not_in(busy)
    started = in_queue & (_NOT_ENDED | _ended_within(span)) & (jobs.c.started_at > _NOW - span)
    return _exists(db, waits) and not _exists(db, started)


def _exists(db: Connection, where: ColumnElement[bool]) -> bool:
    return db.scalar(select(jobs.c.id).where(where).limit(1)) is not None


def heads_of(db: Connection, queue: str) -> list[Head]:
    """One for each twin with queued jobs, oldest first."""
    return [Head(*row) for row in db.execute(_heads(queue))]


@cache  # a worker asks several times for each job, and building the statement costs more than running it
def _heads(queue: str) -> Executable:
    oldest = func.min(jobs.c.number).filter(_QUEUED)
    in_order = func.array_agg(aggregate_order_by(jobs.c.id, jobs.c.number), type_=ARRAY(Uuid)).filter(_QUEUED)
    return (
        select(in_order[1], jobs.c.twin_id, func.count().filter(_RUNNING))
        .where(_NOT_ENDED, jobs.c.queue == queue)
        .group_by(jobs.c.twin_id)
        .having(oldest.is_not(None))
        .order_by(oldest)
    )


def list_jobs(
    db: Connection, twin_id: int, before: int | None, limit: int, kind: str | None = None
) -> list[StoredJob]:
    query = select(*_COLUMNS).where(jobs.c.twin_id == twin_id).order_by(jobs.c.number.desc()).limit(limit)
    query = query.where(jobs.c.kind == kind) if kind else query
    return [StoredJob(*row) for row in db.execute(query.where(jobs.c.number < before) if before else query)]


def claim(db: Connection, job_id: UUID, lease: timedelta) -> StoredJob | None:
    row = db.execute(_claiming(lease), {"job_id": job_id}).first()
    return StoredJob(*row) if row else None


@cache
def _claiming(lease: timedelta) -> Executable:
    taken = {"status": "running", "attempt": jobs.c.attempt + 1, "started_at": _NOW}
    free = update(jobs).where(jobs.c.id == bindparam("job_id"), jobs.c.status == "queued")
    return free.values(leased_until=_NOW + lease, **taken).returning(*_COLUMNS)


def renew(db: Connection, job: StoredJob, lease: timedelta, progress: float, stage: str | None) -> bool:
    """False once the job is cancelled or given to another worker."""
    return bool(_change(db, _held(job), leased_until=_NOW + lease, progress=progress, stage=stage))


def note_winding_down(db: Connection, job: StoredJob, lease: timedelta) -> None:
    """The job was ended from outside, and its worker is still at it. A lease of zero says it has stopped."""
    is_ours = (jobs.c.id == job.id) & (jobs.c.attempt == job.attempt) & jobs.c.leased_until.is_not(None)
    db.execute(update(jobs).where(is_ours, ~_NOT_ENDED).values(leased_until=_NOW + lease if lease else None))


def give_back(db: Connection, job: StoredJob, queue: str) -> bool:
    """For a worker that lets go in good order, once its attempt is over. That attempt is not counted."""
    reset = {"attempt": job.attempt - 1, "progress": 0, "stage": None, "leased_until": None}
    return bool(_change(db, _held(job), status="queued", queue=queue, **reset))


def succeed(db: Connection, job: StoredJob, result: str) -> bool:
    return bool(_end(db, _held(job), "succeeded", result=result, progress=1, leased_until=None))


def fail(db: Connection, job: StoredJob, error: str) -> bool:
    return bool(_end(db, _held(job), "failed", error=error, leased_until=None))


def cancel(db: Connection, job_id: UUID) -> None:
    _end(db, (jobs.c.id == job_id) & _NOT_ENDED, "cancelled")


def fail_exhausted(db: Connection, max_attempts: int, error: str) -> None:
    _end(
        db, _RUNNING & (jobs.c.leased_until < _NOW) & (jobs.c.attempt >= max_attempts), "failed", error=error
    )


def fail_overlong(db: Connection, longest_run: timedelta, error: str) -> None:
    _end(db, _RUNNING & (jobs.c.started_at < _NOW - longest_run), "failed", error=error)


def fail_unclaimed(db: Connection, longest_wait: timedelta, error: str) -> None:
    _end(db, _QUEUED & (jobs.c.created_at < _NOW - longest_wait), "failed", error=error)


def requeue_lapsed(db: Connection, max_attempts: int) -> list[StoredJob]:
    lapsed = _RUNNING & (jobs.c.leased_until < _NOW) & (jobs.c.attempt < max_attempts)
    return _change(db, lapsed, status="queued", sent_at=_NOW, progress=0, stage=None)


def take_overdue(db: Connection, first_pause: timedelta) -> list[StoredJob]:
    """Queued jobs whose message may be lost. The pause doubles, as most just stand in a long queue."""
    pause = func.greatest(first_pause, func.least(jobs.c.sent_at - jobs.c.created_at, _LONGEST_PAUSE))
    return _change(db, _QUEUED & (jobs.c.sent_at + pause < _NOW), sent_at=_NOW)
