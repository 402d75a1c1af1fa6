"""The arrivals table. Until an order's first event, only this says that it is open."""

from collections.abc import Collection, Mapping
from datetime import datetime

from sqlalchemy import Column, Connection, ForeignKey, Index, Table, Text, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.frames import among
from app.store.history.orders import orders
from app.store.history.replacements import as_known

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
    spans = as_known(db, orders, twin_id, as_of)
    same_order = spans.c.twin_id == twin_id, spans.c.order_id == arrivals.c.order_id
    begun = select(spans).where(*same_order, spans.c.first_event_at <= as_of).exists()
    may_wait = arrivals.c.begun_by.is_(None) | (arrivals.c.begun_by > as_of) | (spans is not orders)
    query = (
        select(arrivals.c.order_id)
        .where(arrivals.c.twin_id == twin_id, may_wait)
        .where(arrivals.c.released_at > after, arrivals.c.released_at <= as_of, ~begun)
    )
    return list(db.scalars(query))


def forget_beginnings(db: Connection, twin_id: int, order_ids: Collection[str]) -> None:
    """For orders whose first event may be gone."""
    own = update(arrivals).where(arrivals.c.twin_id == twin_id, among(arrivals.c.order_id, order_ids))
    db.execute(own.values(begun_by=None))
