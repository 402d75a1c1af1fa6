"""The tables of a running job's subtasks and their results.

Another worker gets a subtask only if nobody has had it before. Whatever is left, lapsed or given back is
for the job's own worker, so a subtask that brings workers down costs no more attempts than the job has.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    ForeignKey,
    Identity,
    Integer,
    LargeBinary,
    Table,
    Text,
    UniqueConstraint,
    delete,
    func,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.jobs.jobs import jobs

splits = Table(
    "splits",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("job_id", ForeignKey("jobs.id", ondelete="CASCADE"), nullable=False),
    Column("digest", Text, nullable=False),
    Column("attempt", Integer, nullable=False),
    Column("work", LargeBinary, nullable=False),
    UniqueConstraint("job_id", "digest"),
)
subtasks = Table(
    "subtasks",
    metadata,
    Column("split_id", ForeignKey("splits.id", ondelete="CASCADE"), primary_key=True),
    Column("position", Integer, primary_key=True),
    Column("item", LargeBinary, nullable=False),
    Column("leased_until", Timestamp),
    Column("result", LargeBinary),
)


@dataclass(frozen=True)
class Subtask:
    split_id: int
    position: int


_NOW = func.clock_timestamp(type_=Timestamp)
_OPEN = subtasks.c.result.is_(None)
_UNTAKEN = subtasks.c.leased_until.is_(None)
_WANTED = (
    select(splits.c.id)
    .join(jobs)
    .where(jobs.c.ended_at.is_(None), jobs.c.status == "running", jobs.c.attempt == splits.c.attempt)
)


def _is(subtask: Subtask) -> ColumnElement[bool]:
    return (subtasks.c.split_id == subtask.split_id) & (subtasks.c.position == subtask.position)


def add_split(db: Connection, job_id: UUID, digest: str, work: bytes, items: Sequence[bytes]) -> int:
    """A split that an earlier attempt made too is taken up again, with the results that it has."""
    attempt = select(jobs.c.attempt).where(jobs.c.id == job_id).scalar_subquery()
    added = insert(splits).values(job_id=job_id, digest=digest, attempt=attempt, work=work)
    renewed = added.on_conflict_do_update(index_elements=["job_id", "digest"], set_={"attempt": attempt})
    split_id: int = db.execute(renewed.returning(splits.c.id)).scalar_one()
    rows = [{"split_id": split_id, "position": position, "item": item} for position, item in enumerate(items)]
    db.execute(insert(subtasks).on_conflict_do_nothing(), rows)
    return split_id


def _claim(db: Connection, free: ColumnElement[bool], lease: timedelta) -> Subtask | None:
    first = select(subtasks.c.split_id, subtasks.c.position).where(_OPEN, free).order_by(subtasks.c.position)
    row = db.execute(first.limit(1).with_for_update(skip_locked=True, of=subtasks)).first()
    if row is None:
        return None
    db.execute(update(subtasks).where(_is(Subtask(*row))).values(leased_until=_NOW + lease))
    return Subtask(*row)


def claim_own(db: Connection, split_id: int) -> Subtask | None:
    """For the job's own worker, whom the job's lease covers."""
    free = _UNTAKEN | (subtasks.c.leased_until <= _NOW)
    return _claim(db, (subtasks.c.split_id == split_id) & free, timedelta())


def claim_untaken(db: Connection, job_id: UUID, lease: timedelta) -> Subtask | None:
    return _claim(db, subtasks.c.split_id.in_(_WANTED.where(jobs.c.id == job_id)) & _UNTAKEN, lease)


def renew(db: Connection, subtask: Subtask, lease: timedelta) -> bool:
    """False once it has a result, or its job has ended or begun anew. A lease of zero gives it back."""
    wanted = update(subtasks).where(_is(subtask), _OPEN, subtasks.c.split_id.in_(_WANTED))
    return bool(db.execute(wanted.values(leased_until=_NOW + lease)).rowcount)


def work_and_item(db: Connection, subtask: Subtask) -> tuple[bytes, bytes]:
    work, item = db.execute(select(splits.c.work, subtasks.c.item).join(subtasks).where(_is(subtask))).one()
    return work, item


def save_result(db: Connection, subtask: Subtask, result: bytes) -> None:
    db.execute(update(subtasks).where(_is(subtask), _OPEN).values(result=result))


def count_done(db: Connection, split_id: int) -> int:
    return db.scalar(select(func.count()).where(subtasks.c.split_id == split_id, ~_OPEN)) or 0


def result_of(db: Connection, subtask: Subtask) -> bytes | None:
    """None if the job has ended meanwhile, and its subtasks are gone."""
    result: bytes | None = db.scalar(select(subtasks.c.result).where(_is(subtask)))
    return result


def drop_spent_splits(db: Connection) -> None:
    db.execute(delete(splits).where(splits.c.job_id == jobs.c.id, jobs.c.ended_at.is_not(None)))
