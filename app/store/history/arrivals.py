"""The arrivals table. Until an order's first event, only this says that it is open."""

from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import Column, Connection, ForeignKey, Index, Table, Text, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.history.orders import orders

arrivals = Table(
    "arrivals",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("released_at", Timestamp, nullable=False),
    Column("begun_by", Timestamp),  # spares questions the orders that are known to have events by then
    Index(None, "twin_id", "begun_by"),
)

_SAME_ORDER = (orders.c.twin_id == arrivals.c.twin_id) & (orders.c.order_id == arrivals.c.order_id)


def add_arrivals(db: Connection, twin_id: int, releases: Mapping[str, datetime]) -> int:
    """An order arrives once. Returns how many had not before."""
    rows = [{"twin_id": twin_id, "order_id": name, "released_at": at} for name, at in releases.items()]
    added = db.execute(insert(arrivals).on_conflict_do_nothing().returning(arrivals.c.order_id), rows).all()
    begun = update(arrivals).where(arrivals.c.twin_id == twin_id, arrivals.c.begun_by.is_(None), _SAME_ORDER)
    db.execute(begun.values(begun_by=orders.c.first_event_at))
    return len(added)


def not_begun(db: Connection, twin_id: int, after: datetime, as_of: datetime) -> list[str]:
    """The orders that arrived between the two instants, and had no event by the second."""
    begun = select(orders).where(_SAME_ORDER, orders.c.first_event_at <= as_of).exists()
    query = (
        select(arrivals.c.order_id)
        .where(arrivals.c.twin_id == twin_id, arrivals.c.begun_by.is_(None) | (arrivals.c.begun_by > as_of))
        .where(arrivals.c.released_at > after, arrivals.c.released_at <= as_of, ~begun)
    )
    return list(db.scalars(query))


def forget_beginning(db: Connection, twin_id: int, order_id: str) -> None:
    """For an order whose first event may be gone."""
    db.execute(update(arrivals).filter_by(twin_id=twin_id, order_id=order_id).values(begun_by=None))
