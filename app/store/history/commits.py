"""The commits table: orders that a quote opened before the ERP reported them. Rows never change."""

from collections.abc import Collection
from dataclasses import dataclass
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
    exists,
    func,
    insert,
    select,
)

from app.store.database import Timestamp, metadata
from app.store.frames import not_among
from app.store.history.arrivals import arrivals
from app.store.history.orders import orders
from app.store.history.statuses import drops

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


def lock_commits(db: Connection, twin_id: int) -> None:
    """Waits to be the twin's only committer until the transaction ends. Other writers are not held up."""
    db.execute(select(func.pg_advisory_xact_lock(_COMMIT_LOCKS, twin_id)))


def add_commit(db: Connection, twin_id: int, commit: Commit) -> None:
    db.execute(insert(commits).values(twin_id=twin_id, **vars(commit)))


def newest_commit_at(db: Connection, twin_id: int) -> datetime | None:
    newest: datetime | None = db.scalar(select(func.max(commits.c.as_of)).filter_by(twin_id=twin_id))
    return newest


def unreported(db: Connection, twin_id: int, as_of: datetime, listed: Collection[str]) -> dict[str, Commit]:
    """The latest commit of each order that no event, arrival or snapshot had shown by `as_of`.

    `listed` are the orders of the snapshot in force. The result is in the order of the queue.
    """
    reports = (
        (orders, orders.c.first_event_at <= as_of),
        (arrivals, arrivals.c.released_at <= as_of),
        (drops, drops.c.listed_at <= as_of),
    )
    query = select(*commits.c["order_id", "as_of", "released_at", "expires_at", "renews"]).where(
        commits.c.twin_id == twin_id,
        commits.c.as_of <= as_of,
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
        found[row.order_id] = Commit(*row)
    return found
