"""The dates that were quoted for identified orders. They outlive their jobs."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

import polars as pl
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Connection,
    Double,
    ForeignKey,
    Identity,
    Index,
    Table,
    Text,
    Uuid,
    insert,
    select,
)

from app.process.log import INSTANT
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame

promises = Table(
    "promises",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), nullable=False),
    Column("order_id", Text, nullable=False),
    Column("job_id", Uuid(as_uuid=False), nullable=False),
    Column("as_of", Timestamp, nullable=False),
    Column("promise_at", Timestamp),
    Column("confidence", Double, nullable=False),
    Column("history_promise_at", Timestamp),
    Column("supposes", Boolean, nullable=False),
    Index(None, "twin_id", "id"),
    Index(None, "twin_id", "order_id"),
)

_SCHEMA = pl.Schema(
    {
        "id": pl.Int64(),
        "order_id": pl.String(),
        "job_id": pl.String(),
        "as_of": INSTANT,
        "promise_at": INSTANT,
        "confidence": pl.Float64(),
        "history_promise_at": INSTANT,
        "supposes": pl.Boolean(),
    }
)


def add_promises(db: Connection, twin_id: int, rows: list[dict[str, Any]]) -> None:
    if rows:
        db.execute(insert(promises), [row | {"twin_id": twin_id} for row in rows])


def promises_made(
    db: Connection,
    twin_id: int,
    until: datetime,
    *,
    since: datetime | None = None,
    order_ids: Collection[str] | None = None,
    after: int = 0,
    limit: int | None = None,
) -> pl.DataFrame:
    """In the order in which they were made."""
    query = select(*promises.c[*_SCHEMA]).where(
        promises.c.twin_id == twin_id, promises.c.as_of <= until, promises.c.id > after
    )
    if since:
        query = query.where(promises.c.as_of >= since)
    if order_ids is not None:
        query = query.where(among(promises.c.order_id, order_ids))
    return read_frame(db, query.order_by(promises.c.id).limit(limit), _SCHEMA)
