"""The events table.

Writers hold the twin's lock, so ids rise in commit order. They also order an order's events of one instant.
"""

from collections.abc import Collection
from datetime import datetime

import polars as pl
from sqlalchemy import (
    ARRAY,
    BigInteger,
    Column,
    Connection,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    any_,
    delete,
    func,
    literal,
    select,
)

from app.process.log import EVENT_SCHEMA
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame, write_frame
from app.store.history.replacements import as_known, declare_replaced, replaced

events = Table(
    "events",
    metadata,
    # No foreign key: checking one for each row would double the time of an import.
    Column("twin_id", Integer, primary_key=True),
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("order_id", Text, nullable=False),
    Column("activity", Text, nullable=False),
    Column("agent", Text),
    Column("started_at", Timestamp),
    Column("completed_at", Timestamp),
    Column("attributes", Text),
    # The order comes first, so that this index is never mistaken for a way to scan a whole twin.
    Index(None, "order_id", "twin_id"),
)
declare_replaced(events)

_STORED_SCHEMA = pl.Schema({"id": pl.Int64(), **EVENT_SCHEMA})
_STORED = select(*events.c[*_STORED_SCHEMA])


def stored_events(
    db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime | None = None
) -> pl.DataFrame:
    """The events of these orders, by their `id`. With `as_of`, without the replacements since then."""
    known = as_known(db, events, twin_id, as_of).c
    query = select(*known[*_STORED_SCHEMA]).where(known.twin_id == twin_id, among(known.order_id, order_ids))
    return read_frame(db, query, _STORED_SCHEMA).sort("id")


def events_begun_by(db: Connection, twin_id: int, as_of: datetime) -> pl.DataFrame:
    known = as_known(db, events, twin_id, as_of).c
    first_seen = func.coalesce(known.started_at, known.completed_at)
    query = select(*known[*_STORED_SCHEMA]).where(known.twin_id == twin_id, first_seen <= as_of)
    return read_frame(db, query, _STORED_SCHEMA).sort("id").drop("id")


def newest_events(db: Connection, twin_id: int, limit: int) -> pl.DataFrame:
    """Scans all of the twin's events."""
    last_seen = func.coalesce(events.c.completed_at, events.c.started_at)
    query = _STORED.where(events.c.twin_id == twin_id).order_by(last_seen.desc()).limit(limit)
    return read_frame(db, query, _STORED_SCHEMA).drop("id")


def event_with_attribute(db: Connection, twin_id: int, name: str) -> pl.DataFrame:
    """The event that was stored last of those with this attribute; no row if there is none."""
    has_it = events.c.attributes.contains(f'"{name}":', autoescape=True)
    query = _STORED.where(events.c.twin_id == twin_id, has_it).order_by(events.c.id.desc()).limit(1)
    return read_frame(db, query, _STORED_SCHEMA)


def events_after(db: Connection, twin_id: int, after_id: int, limit: int, order: str | None) -> pl.DataFrame:
    query = _STORED.where(events.c.twin_id == twin_id, events.c.id > after_id)
    if order is not None:
        query = query.where(events.c.order_id == order)
    return read_frame(db, query.order_by(events.c.id).limit(limit), _STORED_SCHEMA)


def replace_events(db: Connection, twin_id: int, outdated_ids: list[int], fresh: pl.DataFrame) -> None:
    if outdated_ids:
        is_outdated = events.c.id == any_(literal(outdated_ids, ARRAY(BigInteger)))
        db.execute(delete(events).where(events.c.twin_id == twin_id, is_outdated))
    write_frame(db, events, fresh.select(*EVENT_SCHEMA, twin_id=twin_id))


def keep_events(db: Connection, twin_id: int, number: int, former: pl.DataFrame) -> None:
    """Stores them as what their orders had until the replacement with this number."""
    rows = former.select(*EVENT_SCHEMA, twin_id=twin_id, number=number).with_row_index("id")
    write_frame(db, replaced(events), rows)
