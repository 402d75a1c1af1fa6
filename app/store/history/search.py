"""Queries across the history's tables: finding orders, and the newest data."""

from collections.abc import Collection, Mapping
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, cast, exists, func, select, union
from sqlalchemy.dialects.postgresql import JSONB

from app.store.frames import among
from app.store.history.arrivals import arrivals
from app.store.history.conditions import conditions
from app.store.history.orders import orders
from app.store.history.replacements import as_known
from app.store.history.snapshots import snapshots
from app.store.history.stock import positions
from app.store.history.terms import terms
from app.store.questions.promises import promises


def find_order_ids(
    db: Connection,
    twin_id: int,
    as_of: datetime,
    *,
    after: str | None,
    limit: int,
    within: Collection[str] | None = None,
    ahead: Collection[str] = (),
    id_part: str | None = None,
    customer_part: str | None = None,
    attributes: Mapping[str, Collection[str]],
) -> list[str]:
    """The ids, in order, of the orders known by `as_of` whose terms have matched at any time.

    An attribute matches if its text, in lower case, is among those given. Orders committed `ahead` are known.
    """
    spans, said = (as_known(db, table, twin_id, as_of).c for table in (orders, terms))
    ids = union(
        select(spans.order_id).where(spans.twin_id == twin_id, spans.first_event_at <= as_of),
        select(said.order_id).where(
            said.twin_id == twin_id, (said.known_at <= as_of) | among(said.order_id, ahead)
        ),
    ).subquery()
    order_id = ids.c.order_id

    def once(holds: ColumnElement[bool]) -> ColumnElement[bool]:
        return order_id.in_(select(said.order_id).where(said.twin_id == twin_id, holds))

    query = select(order_id).order_by(order_id).limit(limit)
    if after is not None:
        query = query.where(order_id > after)
    if within is not None:
        query = query.where(among(order_id, within))
    if id_part:
        query = query.where(order_id.icontains(id_part, autoescape=True))
    if customer_part:
        query = query.where(once(said.customer.icontains(customer_part, autoescape=True)))
    for name, texts in attributes.items():
        value = cast(said.attributes, JSONB)[name].astext
        query = query.where(once(func.lower(value).in_([func.lower(text) for text in texts])))
    return list(db.scalars(query))


def first_known_at(
    db: Connection, twin_id: int, order_id: str, as_of: datetime | None = None
) -> datetime | None:
    """None if neither events nor terms show the order. With `as_of`, it may have been removed since."""
    spans, said = (as_known(db, table, twin_id, as_of).c for table in (orders, terms))
    firsts = (
        select(func.min(at)).filter_by(twin_id=twin_id, order_id=order_id).scalar_subquery()
        for at in (spans.first_event_at, said.known_at)
    )
    first: datetime | None = db.scalar(select(func.least(*firsts)))
    return first


def expected_between(db: Connection, twin_id: int, after: datetime | None, until: datetime) -> set[str]:
    """The orders that arrived in the period, and those that began in it and were promised a date."""
    is_promised = exists().where(
        promises.c.twin_id == twin_id, promises.c.order_id == orders.c.order_id, promises.c.as_of <= until
    )
    arrived = select(arrivals.c.order_id).where(
        arrivals.c.twin_id == twin_id, arrivals.c.released_at <= until
    )
    begun = select(orders.c.order_id).where(orders.c.twin_id == twin_id, orders.c.first_event_at <= until)
    if after:
        arrived, begun = (
            arrived.where(arrivals.c.released_at > after),
            begun.where(orders.c.first_event_at > after),
        )
    return set(db.scalars(union(arrived, begun.where(is_promised))))


def orders_silent_since(db: Connection, twin_id: int, since: datetime, until: datetime) -> datetime | None:
    """The newest snapshot, event or arrival up to `until`; None if there is one after `since`, or none."""
    newest = []
    for at in (snapshots.c.as_of, orders.c.last_event_at, arrivals.c.released_at):
        own = at.table.c.twin_id == twin_id, at <= until
        if db.scalar(select(exists().where(*own, at > since))):
            return None
        newest.append(select(func.max(at)).where(*own).scalar_subquery())
    latest: datetime | None = db.scalar(select(func.greatest(*newest)))
    return latest


def newest_report_at(db: Connection, twin_id: int, until: datetime) -> datetime | None:
    """The newest snapshot, arrival, condition or stock position up to `until`."""
    newest = (
        select(func.max(at)).filter_by(twin_id=twin_id).where(at <= until).scalar_subquery()
        for at in (snapshots.c.as_of, arrivals.c.released_at, conditions.c.at, positions.c.as_of)
    )
    latest: datetime | None = db.scalar(select(func.greatest(*newest)))
    return latest
