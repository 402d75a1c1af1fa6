"""Records order arrivals, which open an order before its first event."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated

import polars as pl
from pydantic import Field
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.core.limits import ORDERS
from app.discovery.state.inactivity import inactivity_of
from app.process.log import INSTANT, Log, order_table, terms_in
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, State
from app.services.backend import Backend
from app.services.history.terms import record_terms
from app.services.jobs.triggers import trigger_on_log
from app.services.twins.context import TwinContext
from app.services.twins.twins import present_of, require_twin
from app.store.history import arrivals, terms
from app.store.twins.twins import Twin, advance_newest_data, lock_twin


class Arrival(OrderTerms):
    """Without `released_at`, the order is released at the twin's present when it is first reported."""

    id: Name


class ArrivalBatch(Document):
    orders: Annotated[tuple[Arrival, ...], Field(min_length=1), ORDERS]


class Arrived(Document):
    orders: int
    """Orders that had not been reported before."""


def record_arrivals(db: Connection, twin: Twin, reports: Sequence[tuple[Arrival, datetime]]) -> int:
    """Stores arrivals, each with its report time.

    For an order that is known already, by any route, that is when its terms change. Its release stays.
    """
    ids = [arrival.id for arrival, _ in reports]
    stored = terms.dated_terms(db, twin.id, ids)
    known = set(stored["order_id"])
    releases = dict(stored["order_id", "released_at"].drop_nulls().iter_rows())
    dated: dict[tuple[str, datetime], Order] = {}
    for arrival, now in reports:
        arrival, is_repeat = arrival.in_zone(twin.timezone), arrival.id in known
        known.add(arrival.id)
        released_at = releases.setdefault(arrival.id, arrival.released_at or now)
        if arrival.lost_at and arrival.lost_at < released_at:
            raise InvalidInput(f"order {arrival.id!r}: lost_at lies before its release")
        known_at = max(now, released_at) if is_repeat else released_at
        order, before = (
            Order(**dict(arrival) | {"released_at": released_at}),
            dated.get((arrival.id, known_at)),
        )
        dated[arrival.id, known_at] = before.updated_by(order) if before else order
    table = order_table(dated.values()).with_columns(
        known_at=pl.Series([at for _, at in dated], dtype=INSTANT)
    )
    trigger_on_log(db, twin.id, Log(orders=table.drop("known_at")))
    record_terms(db, twin, table)
    advance_newest_data(db, twin.id, max(releases.values()))
    return arrivals.add_arrivals(db, twin.id, releases)


def post_arrivals(backend: Backend, twin_name: str, batch: ArrivalBatch) -> Arrived:
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        now = present_of(twin)
        return Arrived(orders=record_arrivals(db, twin, [(arrival, now) for arrival in batch.orders]))


def with_arrivals(db: Connection, twin: Twin, context: TwinContext, snapshot: Snapshot | None) -> TwinContext:
    """Adds to the state the orders that have arrived and have no event yet."""
    state = context.state
    if waiting := _not_begun(db, twin, context.model, state, snapshot, context.stopped):
        state = replace(state, orders=(*state.orders, *waiting))
    return replace(context, state=state)


def _not_begun(
    db: Connection,
    twin: Twin,
    model: Model,
    state: State,
    snapshot: Snapshot | None,
    stopped: Collection[str],
) -> list[OpenOrder]:
    """Arrivals with no event. A later snapshot overrides them, and long inactivity abandons them."""
    as_of = state.as_of
    abandoned = as_of - timedelta(seconds=inactivity_of(model).abandoned_after)
    ids = set(
        arrivals.not_begun(db, twin.id, max(abandoned, snapshot.as_of) if snapshot else abandoned, as_of)
    )
    if not (ids := ids - {entry.order.id for entry in state.orders} - set(stopped)):
        return []
    known = terms.known_terms(db, twin.id, ids, as_of)
    rows = (
        known.filter((pl.col("lost_at") >= as_of).fill_null(True)).sort("released_at", "order_id").to_dicts()
    )
    return [OpenOrder(Order(id=row["order_id"], **terms_in(row))) for row in rows]
