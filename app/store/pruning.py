"""Deletes old jobs and snapshots, and counts the jobs, so that totals of outcomes never fall."""

from collections import Counter
from datetime import datetime, timedelta

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    Table,
    Text,
    delete,
    exists,
    func,
    select,
    union_all,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import metadata
from app.store.history.snapshots import snapshots
from app.store.jobs.jobs import jobs
from app.store.schema import all_tables

pruned = Table(
    "pruned_jobs",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("status", Text, primary_key=True),
    Column("jobs", BigInteger, nullable=False),
)


def prune_jobs(db: Connection, age: timedelta, limit: int) -> int:
    """A job stays while another table refers to it with a foreign key that has no `ondelete`."""
    references = (key for table in all_tables().tables.values() for key in table.foreign_keys)
    in_use = [
        exists().where(key.parent == jobs.c.id)
        for key in references
        if key.references(jobs) and not key.ondelete
    ]
    old = select(jobs.c.id).where(jobs.c.ended_at < func.now() - age, *(~use for use in in_use))
    batch = old.limit(limit).with_for_update(skip_locked=True).correlate(None)
    return delete_jobs(db, jobs.c.id.in_(batch))


def delete_jobs(db: Connection, where: ColumnElement[bool]) -> int:
    """For jobs that have ended. Returns how many."""
    gone = Counter(db.execute(delete(jobs).where(where).returning(jobs.c.kind, jobs.c.status)))
    for (kind, status), count in sorted(gone.items()):
        added = insert(pruned).values(kind=kind, status=status, jobs=count)
        db.execute(
            added.on_conflict_do_update(constraint=pruned.primary_key, set_={"jobs": pruned.c.jobs + count})
        )
    return gone.total()


def count_outcomes(db: Connection) -> list[tuple[str, str, int]]:
    """Of all jobs that have ever ended, by kind and status."""
    kept = select(jobs.c.kind, jobs.c.status, func.count().label("jobs")).where(jobs.c.ended_at.is_not(None))
    both = union_all(kept.group_by(jobs.c.kind, jobs.c.status), select(pruned)).subquery()
    totals = select(both.c.kind, both.c.status, func.sum(both.c.jobs)).group_by(both.c.kind, both.c.status)
    return [(kind, status, int(count)) for kind, status, count in db.execute(totals)]


def prune_snapshots(db: Connection, twin_id: int, before: datetime) -> None:
    """Keeps the one in force at `before`, so that no answer about a later instant changes."""
    of_twin = snapshots.c.twin_id == twin_id
    if in_force := db.scalar(select(func.max(snapshots.c.as_of)).where(of_twin, snapshots.c.as_of <= before)):
        db.execute(delete(snapshots).where(of_twin, snapshots.c.as_of < in_force))
