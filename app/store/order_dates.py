"""The feed of changes to orders' dates: its entries, the refreshes that added them, and how far it is pruned.

One refresh of a twin runs at a time, and numbers its entries under a lock that it holds until it commits. So
whoever sees an entry sees all before it, which a sequence would not ensure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    ForeignKey,
    Index,
    Table,
    Text,
    bindparam,
    delete,
    func,
    select,
    text,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.twins.twins import keep_from_erasure, new_mark

date_feeds = Table(
    "order_date_feeds",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("last_number", BigInteger, nullable=False),
    Column("pruned_until", BigInteger, nullable=False, server_default="0"),
    Column("refreshed_at", Timestamp, nullable=False),
    Column("result", Text, nullable=False),
)

# A restore gives the same numbers to other entries, so a cursor also holds the random mark of a refresh.
marks = Table(
    "order_date_marks",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("last_number", BigInteger, primary_key=True),
    Column("mark", BigInteger, nullable=False),
)

entries = Table(
    "order_dates",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("order_id", Text, nullable=False),
    Column("data", Text, nullable=False),
    Column("basis", Text),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
    Index(None, "twin_id", "order_id", unique=True, postgresql_where=text("basis IS NOT NULL")),
)

_REFRESH_LOCKS = 0x64617465  # "date"


@dataclass(frozen=True)
class StoredFeed:
    last_number: int
    pruned_until: int
    """The highest number that pruning has deleted."""
    refreshed_at: datetime
    result: str
    """Of the last refresh."""


@dataclass(frozen=True)
class StoredEntry:
    number: int
    order_id: str
    data: str
    basis: str | None
    """What the order's dates rested on at the last refresh. Only an open order's newest entry has it."""


_ENTRY = entries.c["number", "order_id", "data", "basis"]


def lock_feed(db: Connection, twin_id: int) -> None:
    """Waits to be the twin's only refresh until the transaction ends. It holds up no other writer."""
    db.execute(select(func.pg_advisory_xact_lock(_REFRESH_LOCKS, twin_id)))


def find_feed(db: Connection, twin_id: int) -> StoredFeed | None:
    """None before the first refresh."""
    columns = date_feeds.c["last_number", "pruned_until", "refreshed_at", "result"]
    row = db.execute(select(*columns).where(date_feeds.c.twin_id == twin_id)).first()
    return StoredFeed(*row) if row else None


def mark_at(db: Connection, twin_id: int, last_number: int) -> int:
    """Of the refresh whose entries end at this number, or 0."""
    return db.scalar(select(marks.c.mark).filter_by(twin_id=twin_id, last_number=last_number)) or 0


def entries_after(db: Connection, twin_id: int, number: int, limit: int) -> list[StoredEntry]:
    """Oldest first."""
    query = select(*_ENTRY).where(entries.c.twin_id == twin_id, entries.c.number > number)
    return [StoredEntry(*row) for row in db.execute(query.order_by(entries.c.number).limit(limit))]


def current_entries(db: Connection, twin_id: int) -> dict[str, StoredEntry]:
    """The newest of each order that has not left."""
    query = select(*_ENTRY).where(entries.c.twin_id == twin_id, entries.c.basis.is_not(None))
    return {row.order_id: StoredEntry(*row) for row in db.execute(query.order_by(entries.c.number))}


def save_refresh(
    db: Connection,
    twin_id: int,
    added: Sequence[StoredEntry],
    bases: Mapping[int, str | None],
    last_number: int,
    result: str,
) -> None:
    """`bases` are for stored entries, by their numbers: None for one that an added entry supersedes."""
    keep_from_erasure(db, twin_id)
    if bases:
        stored = update(entries).where(entries.c.twin_id == twin_id, entries.c.number == bindparam("of"))
        db.execute(stored, [{"of": number, "basis": basis} for number, basis in bases.items()])
    if added:
        db.execute(insert(entries), [{"twin_id": twin_id, **asdict(entry)} for entry in added])
        db.execute(insert(marks).values(twin_id=twin_id, last_number=last_number, mark=new_mark()))
    values = {"last_number": last_number, "refreshed_at": func.clock_timestamp(), "result": result}
    feed = insert(date_feeds).values(twin_id=twin_id, **values)
    db.execute(feed.on_conflict_do_update(date_feeds.primary_key, set_=values))


def prune_entries(db: Connection, twin_id: int, age: timedelta) -> None:
    """Keeps the newest entry of each open order, so that a new reader still learns every date."""
    keep_from_erasure(db, twin_id)
    is_old = entries.c.basis.is_(None) & (entries.c.created_at < func.now() - age)
    gone = delete(entries).where(entries.c.twin_id == twin_id, is_old).returning(entries.c.number).cte()
    if until := db.scalar(select(func.max(gone.c.number))):
        feed = update(date_feeds).filter_by(twin_id=twin_id)
        db.execute(feed.values(pruned_until=func.greatest(date_feeds.c.pruned_until, until)))
        db.execute(delete(marks).where(marks.c.twin_id == twin_id, marks.c.last_number < until))
