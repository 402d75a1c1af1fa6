"""When orders were expedited, and when that was taken back."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import Boolean, Column, Connection, Integer, Table, Text, select
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata

expedites = Table(
    "expedites",
    metadata,
    Column("twin_id", Integer, primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("since", Timestamp, primary_key=True),
    Column("expedited", Boolean, nullable=False),
)


def save_expedite(db: Connection, twin_id: int, order_id: str, since: datetime, *, expedited: bool) -> None:
    added = insert(expedites).values(twin_id=twin_id, order_id=order_id, since=since, expedited=expedited)
    db.execute(added.on_conflict_do_update(constraint=expedites.primary_key, set_={"expedited": expedited}))


def expedited_at(
    db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime
) -> dict[str, datetime]:
    """Those of the orders that are expedited at `as_of`, each with since when."""
    query = select(*expedites.c["order_id", "since", "expedited"])
    query = query.where(expedites.c.twin_id == twin_id, expedites.c.since <= as_of)
    found: dict[str, datetime] = {}
    for order_id, since, expedited in db.execute(query.order_by(expedites.c.since)):
        if expedited:
            found.setdefault(order_id, since)
        else:
            found.pop(order_id, None)
    # Here, since Postgres takes longer over thousands of names than over the few rows.
    wanted = set(order_ids) if found else ()
    return {name: since for name, since in found.items() if name in wanted}
