"""The statuses that users gave orders, and the snapshots from which orders dropped out."""

from collections.abc import Collection
from datetime import datetime

import polars as pl
from sqlalchemy import Boolean, Column, Connection, Index, Integer, Table, Text, delete, func, literal, select
from sqlalchemy.dialects.postgresql import insert

from app.process.log import INSTANT, STOPPED_SCHEMA
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame, staged

statuses = Table(
    "order_statuses",
    metadata,
    Column("twin_id", Integer, primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("since", Timestamp, primary_key=True),
    Column("status", Text, nullable=False),
)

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
    db.execute(added.on_conflict_do_update(constraint=statuses.primary_key, set_={"status": status}))


def given_statuses(
    db: Connection, twin_id: int, as_of: datetime, ahead: Collection[str] = ()
) -> pl.DataFrame:
    """The status that each order was last given by `as_of`, and `since` when.

    Of the orders whose commits lie `ahead`, a later one counts from `as_of`.
    """
    query = select(statuses.c.order_id, statuses.c.status, func.least(statuses.c.since, as_of)).where(
        statuses.c.twin_id == twin_id, (statuses.c.since <= as_of) | among(statuses.c.order_id, ahead)
    )
    return read_frame(db, query.order_by(statuses.c.since), STOPPED_SCHEMA).unique("order_id", keep="last")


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
