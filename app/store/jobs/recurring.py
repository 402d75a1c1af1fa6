"""The table of recurring jobs. The next due time is a column, so it survives a restart."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    ForeignKey,
    Identity,
    Interval,
    Table,
    Text,
    UniqueConstraint,
    delete,
    exists,
    func,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import ARRAY, insert

from app.store.database import Timestamp, metadata
from app.store.jobs.jobs import jobs

recurring = Table(
    "recurring_jobs",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), nullable=False),
    Column("name", Text, nullable=False),
    Column("definition", Text, nullable=False),
    Column("queue", Text, nullable=False),
    Column("triggers", ARRAY(Text), nullable=False),
    Column("debounce", Interval, nullable=False),
    Column("timer_at", Timestamp),
    Column("first_news_at", Timestamp),
    Column("trigger_at", Timestamp),
    Column("last_job_id", ForeignKey("jobs.id", ondelete="SET NULL")),
    UniqueConstraint("twin_id", "name"),
)

_NOW = func.clock_timestamp(type_=Timestamp)
_MOST_DEBOUNCES = 10
"""A steady stream of triggers delays a run by no more than this many times its `debounce`."""


@dataclass(frozen=True)
class StoredRecurrence:
    id: int
    twin_id: int
    name: str
    definition: str
    queue: str
    triggers: list[str]
    debounce: timedelta
    timer_at: datetime | None
    """When the interval or the cron expression next calls for a run."""
    first_news_at: datetime | None
    trigger_at: datetime | None
    """When the triggers since the last run call for one."""
    last_job_id: UUID | None

    @property
    def next_run_at(self) -> datetime | None:
        return min(filter(None, [self.timer_at, self.trigger_at]), default=None)


def clock(db: Connection) -> datetime:
    """The database's, which all schedulers share."""
    return db.execute(select(_NOW)).scalar_one()


def save_recurrence(
    db: Connection,
    twin_id: int,
    name: str,
    definition: str,
    *,
    queue: str,
    triggers: Collection[str],
    debounce: timedelta,
    timer_at: datetime | None,
) -> None:
    """The same definition again changes nothing. Another keeps the last job, so the two never overlap."""
    values = {"definition": definition, "queue": queue, "triggers": list(triggers), "debounce": debounce}
    added = insert(recurring).values(twin_id=twin_id, name=name, timer_at=timer_at, **values)
    forgotten = {} if triggers else {"first_news_at": None, "trigger_at": None}
    db.execute(
        added.on_conflict_do_update(
            index_elements=["twin_id", "name"],
            set_={"timer_at": timer_at, **values, **forgotten},
            where=recurring.c.definition != definition,
        )
    )


def find_recurrence(db: Connection, twin_id: int, name: str) -> StoredRecurrence | None:
    row = db.execute(select(recurring).filter_by(twin_id=twin_id, name=name)).first()
    return StoredRecurrence(*row) if row else None


def list_recurrences(db: Connection, twin_id: int, after_id: int, limit: int) -> list[StoredRecurrence]:
    query = select(recurring).where(recurring.c.twin_id == twin_id, recurring.c.id > after_id)
    return [StoredRecurrence(*row) for row in db.execute(query.order_by(recurring.c.id).limit(limit))]


def delete_recurrence(db: Connection, recurrence_id: int) -> None:
    db.execute(delete(recurring).where(recurring.c.id == recurrence_id))


def has_triggers(db: Connection, twin_id: int) -> bool:
    listens = func.cardinality(recurring.c.triggers) > 0
    return bool(db.scalar(select(exists().where(recurring.c.twin_id == twin_id, listens))))


def fire_triggers(db: Connection, twin_id: int, fired: Collection[str]) -> None:
    """Schedules a debounced run of each recurring job that listens to one of these triggers."""
    first = func.coalesce(recurring.c.first_news_at, _NOW)
    quiet, latest = _NOW + recurring.c.debounce, first + recurring.c.debounce.op("*")(_MOST_DEBOUNCES)
    db.execute(
        update(recurring)
        .where(recurring.c.twin_id == twin_id, recurring.c.triggers.overlap(list(fired)))
        .values(first_news_at=first, trigger_at=func.least(quiet, latest))
    )


def run_within(db: Connection, twin_id: int, name: str, pause: timedelta) -> None:
    """Calls for an extra run after the pause, unless another comes first or the job is paused."""
    named = update(recurring).filter_by(twin_id=twin_id, name=name).where(recurring.c.timer_at.is_not(None))
    db.execute(named.values(trigger_at=func.least(recurring.c.trigger_at, _NOW + pause)))


def take_due(db: Connection) -> list[StoredRecurrence]:
    """Those whose time has come and whose last job has ended. They are locked against other schedulers."""
    is_due = func.least(recurring.c.timer_at, recurring.c.trigger_at) <= _NOW
    locked = db.execute(select(recurring).where(is_due).with_for_update(skip_locked=True, key_share=True))
    due = [StoredRecurrence(*row) for row in locked]
    # A separate statement, so that it sees the job of another scheduler that committed just before the lock.
    unended = select(jobs.c.id).where(
        jobs.c.id.in_([one.last_job_id for one in due]), jobs.c.ended_at.is_(None)
    )
    busy = set(db.scalars(unended)) if due else set()
    return [one for one in due if one.last_job_id not in busy]


def note_run(db: Connection, recurrence_id: int, job_id: UUID, timer_at: datetime | None) -> None:
    ran = update(recurring).where(recurring.c.id == recurrence_id)
    db.execute(ran.values(last_job_id=job_id, timer_at=timer_at, first_news_at=None, trigger_at=None))
