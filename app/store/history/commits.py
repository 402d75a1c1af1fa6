"""The commits table: orders that a quote opened before the ERP reported them. Rows never change."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Connection,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    delete,
    exists,
    func,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.frames import among, not_among
from app.store.history.arrivals import arrivals
from app.store.history.expedites import expedites
from app.store.history.orders import orders
from app.store.history.replacements import as_known, replacements
from app.store.history.statuses import drops, statuses
from app.store.history.terms import terms

commits = Table(
    "commits",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", Integer, nullable=False),
    Column("order_id", Text, nullable=False),
    Column("as_of", Timestamp, nullable=False),
    Column("released_at", Timestamp, nullable=False),
    Column("expires_at", Timestamp),
    Column("renews", Boolean, nullable=False),
    Column("key_id", Text),
    Index(None, "twin_id", "order_id"),
)

_COMMIT_LOCKS = 0x636F6D6D  # "comm": the first key of each twin's advisory lock


@dataclass(frozen=True)
class Commit:
    order_id: str
    as_of: datetime
    released_at: datetime
    expires_at: datetime | None
    renews: bool
    """It repeats a commit that still stands, and keeps that one's place in the queue."""
    key_id: str | None = None
    """The API key that took this place."""


def lock_commits(db: Connection, twin_id: int) -> None:
    """Waits to be the twin's only committer until the transaction ends. Other writers are not held up."""
    db.execute(select(func.pg_advisory_xact_lock(_COMMIT_LOCKS, twin_id)))


def add_commit(db: Connection, twin_id: int, commit: Commit) -> None:
    db.execute(insert(commits).values(twin_id=twin_id, **vars(commit)))


def newest_commit_at(db: Connection, twin_id: int) -> datetime | None:
    newest: datetime | None = db.scalar(select(func.max(commits.c.as_of)).filter_by(twin_id=twin_id))
    return newest


def last_commit_ids(db: Connection, twin_id: int, order_ids: Collection[str]) -> dict[str, int]:
    """Of those of the orders that were ever committed."""
    query = select(commits.c.order_id, func.max(commits.c.id)).filter_by(twin_id=twin_id)
    return dict(
        db.execute(query.where(among(commits.c.order_id, order_ids)).group_by(commits.c.order_id)).all()
    )


def made_since(db: Connection, twin_id: int, since: datetime, until: datetime) -> set[str]:
    """The orders that were committed in this period, with both of its ends."""
    query = select(commits.c.order_id).filter_by(twin_id=twin_id, renews=False)
    return set(db.scalars(query.where(commits.c.as_of.between(since, until))))


def ahead_of(db: Connection, twin_id: int, as_of: datetime) -> frozenset[str]:
    """The orders with a commit that is dated later."""
    query = select(commits.c.order_id).filter_by(twin_id=twin_id).where(commits.c.as_of > as_of)
    return frozenset(db.scalars(query))


def next_change_at(db: Connection, twin_id: int, order_id: str, present: datetime) -> datetime:
    """The `present`; but if the order's commit lies ahead of it, an instant that nothing stored overrides."""
    committed, *others = (
        select(func.max(at)).filter_by(twin_id=twin_id, order_id=order_id).scalar_subquery()
        for at in (commits.c.as_of, statuses.c.since, terms.c.known_at)
    )
    return db.scalar(select(func.greatest(committed, *others)).where(committed > present)) or present


def backdate_decisions(db: Connection, twin_id: int, former: datetime, present: datetime) -> None:
    """Keeps in force the statuses and expedites that users gave, when the present moves back from `former`.

    They count from the new `present`, or from their order's commit if that lies ahead of it.
    """
    for table, of_users in ((statuses, [~statuses.c.is_imported]), (expedites, [])):
        committed = select(func.max(commits.c.as_of)).where(
            commits.c.twin_id == twin_id, commits.c.order_id == table.c.order_id
        )
        at = func.greatest(present, committed.correlate(table).scalar_subquery())
        ahead = table.c.twin_id == twin_id, table.c.since > at, table.c.since <= former, *of_users
        rows = db.execute(select(table, at.label("at")).where(*ahead).order_by(table.c.since)).mappings()
        last = {row["order_id"]: {**row, "since": row["at"]} for row in rows}
        if last:
            db.execute(delete(table).where(*ahead))
            added = insert(table)
            replacing = added.on_conflict_do_update(constraint=table.primary_key, set_=dict(added.excluded))
            db.execute(replacing, [{c.name: row[c.name] for c in table.c} for row in last.values()])


def unreported(
    db: Connection, twin_id: int, as_of: datetime, listed: Collection[str], ahead: Collection[str] = ()
) -> dict[str, Commit]:
    """The latest commit of each order that no event, arrival or snapshot had shown by `as_of`.

    `listed` are the orders of the snapshot in force. Of those `ahead`, later commits count too. The result is
    in the order of the queue.
    """
    begun = as_known(db, orders, twin_id, as_of)
    is_removed = replacements.c.last_commit_id >= commits.c.id
    reports = (
        (begun, begun.c.first_event_at <= as_of),
        (replacements, is_removed if begun is orders else is_removed & (replacements.c.at <= as_of)),
        (arrivals, arrivals.c.released_at <= as_of),
        (drops, drops.c.listed_at <= as_of),
    )
    query = select(*commits.c["order_id", "as_of", "released_at", "expires_at", "renews", "key_id"]).where(
        commits.c.twin_id == twin_id,
        (commits.c.as_of <= as_of) | among(commits.c.order_id, ahead),
        not_among(commits.c.order_id, listed),
        *(
            ~exists().where(table.c.twin_id == twin_id, table.c.order_id == commits.c.order_id, by_then)
            for table, by_then in reports
        ),
    )
    found: dict[str, Commit] = {}
    for row in db.execute(query.order_by(commits.c.id)):
        if not row.renews:
            found.pop(row.order_id, None)
        first = found.get(row.order_id, row)
        found[row.order_id] = replace(Commit(*row), key_id=first.key_id)
    return found
