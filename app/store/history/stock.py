"""The table of stock positions, one for each instant."""

from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache

from sqlalchemy import (
    JSON,
    Column,
    Connection,
    ForeignKey,
    Table,
    Text,
    select,
    union,
    update,
)

from app.process.stock.position import StockPosition
from app.store.database import Timestamp, metadata
from app.store.history.dated_documents import document_in_force, save_document
from app.store.history.orders import orders
from app.store.history.replacements import as_known
from app.store.history.terms import terms

positions = Table(
    "stock_positions",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("as_of", Timestamp, primary_key=True),
    Column("document", Text, nullable=False),
    Column("taken_by_erased", JSON),  # by product, since the events that told of it are gone
)


def save_position(db: Connection, twin_id: int, position: StockPosition) -> None:
    save_document(db, positions, twin_id, position.as_of, position)


def position_in_force(db: Connection, twin_id: int, as_of: datetime) -> StockPosition | None:
    document = document_in_force(db, positions, twin_id, as_of)
    return _parsed(document) if document else None


@lru_cache(maxsize=2)
def _parsed(document: str) -> StockPosition:
    """Every new event makes a question load the position again, and a large one is slow to validate."""
    return StockPosition.model_validate_json(document)


def taken_by_erased(db: Connection, twin_id: int, position_at: datetime) -> dict[str, float]:
    """What orders took after the position of this date, before they were erased."""
    return db.scalar(select(positions.c.taken_by_erased).filter_by(twin_id=twin_id, as_of=position_at)) or {}


def add_taken_by_erased(
    db: Connection, twin_id: int, position_at: datetime, taken: Mapping[str, float]
) -> None:
    total = taken_by_erased(db, twin_id, position_at)
    total |= {name: total.get(name, 0) + quantity for name, quantity in taken.items()}
    db.execute(update(positions).filter_by(twin_id=twin_id, as_of=position_at).values(taken_by_erased=total))


def position_dates(db: Connection, twin_id: int, until: datetime) -> list[datetime]:
    query = select(positions.c.as_of).where(positions.c.twin_id == twin_id, positions.c.as_of <= until)
    return list(db.scalars(query.order_by(positions.c.as_of)))


def orders_active_since(db: Connection, twin_id: int, since: datetime, until: datetime) -> list[str]:
    """The orders that may have had an event, or their release, in this period."""
    spans, said = (as_known(db, table, twin_id, until).c for table in (orders, terms))
    with_events = select(spans.order_id).where(
        spans.twin_id == twin_id, spans.last_event_at > since, spans.first_event_at <= until
    )
    released = select(said.order_id).where(
        said.twin_id == twin_id, said.released_at > since, said.known_at <= until
    )
    return list(db.scalars(union(with_events, released)))
