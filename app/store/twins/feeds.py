"""The health of the feed that pushes data to a twin. Its bridge writes it, and every answer reads it."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Column, Connection, ForeignKey, Interval, Table, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata

feeds = Table(
    "feeds",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("stale_after", Interval, nullable=False),
    Column("heard_at", Timestamp, nullable=False, server_default=func.now()),
    Column("up_until", Timestamp),
)


@dataclass(frozen=True)
class Feed:
    stale_after: timedelta
    heard_at: datetime
    """When the last message was stored, or else when the feed was set up."""
    up_until: datetime | None
    """A lease that a connected bridge renews, so that a killed one needs to report nothing."""
    now: datetime
    """By the database's clock, like the others."""


def find_feed(db: Connection, twin_id: int) -> Feed | None:
    query = select(feeds.c.stale_after, feeds.c.heard_at, feeds.c.up_until, func.now())
    row = db.execute(query.where(feeds.c.twin_id == twin_id)).first()
    return Feed(*row) if row else None


def save_feed(db: Connection, twin_id: int, stale_after: timedelta) -> None:
    added = insert(feeds).values(twin_id=twin_id, stale_after=stale_after)
    db.execute(added.on_conflict_do_update(feeds.primary_key, set_={"stale_after": stale_after}))


def drop_feed(db: Connection, twin_id: int) -> None:
    db.execute(delete(feeds).where(feeds.c.twin_id == twin_id))


def note_message(db: Connection, twin_id: int) -> None:
    db.execute(update(feeds).where(feeds.c.twin_id == twin_id).values(heard_at=func.now()))


def renew_feeds(db: Connection, twin_ids: Collection[int], lease: timedelta) -> None:
    db.execute(update(feeds).where(feeds.c.twin_id.in_(twin_ids)).values(up_until=func.now() + lease))


def expire_feeds(db: Connection, twin_ids: Collection[int]) -> None:
    running = update(feeds).where(feeds.c.twin_id.in_(twin_ids), feeds.c.up_until > func.now())
    db.execute(running.values(up_until=func.now()))
