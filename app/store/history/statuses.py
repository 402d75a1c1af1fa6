"""The statuses that users and files gave orders, and the snapshots from which orders dropped out."""

from collections.abc import Collection
from datetime import datetime

import polars as pl
from sqlalchemy import (
    Boolean,
    Column,
    Connection,
    Index,
    Integer,
    Table,
    Text,
    delete,
    exists,
    func,
    literal,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from app.process.log import INSTANT, STOPPED_SCHEMA
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame, staged
from app.store.history.orders import orders
from app.store.history.replacements import as_known, declare_replaced

statuses = Table(
    "order_statuses",
    metadata,
    Column("twin_id", Integer, primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("since", Timestamp, primary_key=True),
    Column("status", Text, nullable=False),
    Column("is_imported", Boolean, nullable=False, server_default="false"),  # so the next file may end it
)
declare_replaced(statuses)

drops = Table(
    "order_drops",
    metadata,
    Column("order_id", Text, primary_key=True),
    Column("twin_id", Integer, primary_key=True),
    Column("dropped_at", Timestamp, primary_key=True),
    Column("listed_at", Timestamp),  # by the snapshot before, if it was
    Column("unfinished", Boolean, nullable=False),
    Index(None, "twin_id", "unfinished", "dropped_at"),
)
"""Kept apart from the snapshots, since those are pruned."""

DROP_SCHEMA = pl.Schema(
    {"order_id": pl.String(), "dropped_at": INSTANT, "listed_at": INSTANT, "unfinished": pl.Boolean()}
)


def save_status(db: Connection, twin_id: int, order_id: str, status: str, since: datetime) -> None:
    added = insert(statuses).values(twin_id=twin_id, order_id=order_id, since=since, status=status)
    given = {"status": status, "is_imported": False}
    db.execute(added.on_conflict_do_update(constraint=statuses.primary_key, set_=given))


def imported_statuses(db: Connection, twin_id: int, order_ids: Collection[str]) -> pl.DataFrame:
    """Those that files gave these orders, as `Log.stopped`."""
    own = statuses.c.twin_id == twin_id, statuses.c.is_imported, among(statuses.c.order_id, order_ids)
    return read_frame(db, select(*statuses.c[*STOPPED_SCHEMA]).where(*own), STOPPED_SCHEMA)


def import_statuses(db: Connection, twin_id: int, order_ids: Collection[str], stopped: pl.DataFrame) -> None:
    """`stopped` takes the place of what files said of these orders. What users said stays."""
    own = statuses.c.twin_id == twin_id, statuses.c.is_imported, among(statuses.c.order_id, order_ids)
    db.execute(delete(statuses).where(*own))
    if not stopped.is_empty():
        new = select(literal(twin_id), literal(True), staged(db, statuses, stopped))
        added = insert(statuses).from_select(["twin_id", "is_imported", *stopped.columns], new)
        db.execute(added.on_conflict_do_nothing())


def given_statuses(
    db: Connection, twin_id: int, as_of: datetime, ahead: Collection[str] = ()
) -> pl.DataFrame:
    """The status that each order was last given by `as_of`, and `since` when.

    Of the orders whose commits lie `ahead`, a later one counts from `as_of`. A file's status ends with
    the order's next event.
    """
    given = as_known(db, statuses, twin_id, as_of)
    known, spans = given.c, (orders if given is statuses else as_known(db, orders, twin_id, as_of)).c
    has_moved = exists().where(
        spans.twin_id == twin_id,
        spans.order_id == known.order_id,
        spans.last_event_at > known.since,
        spans.last_event_at <= as_of,
    )
    query = select(known.order_id, known.status, func.least(known.since, as_of)).where(
        known.twin_id == twin_id,
        (known.since <= as_of) | among(known.order_id, ahead),
        ~known.is_imported | ~has_moved,
    )
    return read_frame(db, query.order_by(known.since), STOPPED_SCHEMA).unique("order_id", keep="last")


def save_drops(db: Connection, twin_id: int, dropped: pl.DataFrame) -> None:
    new = staged(db, drops, dropped.select(*DROP_SCHEMA))
    added = insert(drops).from_select(["twin_id", *DROP_SCHEMA], select(literal(twin_id), new))
    judged = {"unfinished": added.excluded.unfinished}
    db.execute(added.on_conflict_do_update(constraint=drops.primary_key, set_=judged))


def forget_drops(db: Connection, twin_id: int, dropped_at: datetime) -> None:
    # Both values of `unfinished` are named so that the index serves.
    of_twin = delete(drops).where(drops.c.twin_id == twin_id, drops.c.unfinished.in_([False, True]))
    db.execute(of_twin.where(drops.c.dropped_at == dropped_at))


def drops_of(db: Connection, twin_id: int, order_ids: Collection[str]) -> pl.DataFrame:
    """Oldest first."""
    query = select(*drops.c[*DROP_SCHEMA]).where(
        drops.c.twin_id == twin_id, among(drops.c.order_id, order_ids)
    )
    return read_frame(db, query.order_by(drops.c.dropped_at), DROP_SCHEMA)


def dropped_unfinished(db: Connection, twin_id: int, as_of: datetime) -> list[str]:
    query = select(drops.c.order_id).where(drops.c.twin_id == twin_id, drops.c.unfinished)
    return list(db.scalars(query.where(drops.c.dropped_at <= as_of)))
