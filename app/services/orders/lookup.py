"""Searches and reads orders. Nothing here is recorded."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from math import isfinite
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import AfterValidator, Field

from app.analysis import describe_state
from app.analysis.state_view import PositionView, orders_ahead
from app.core.errors import InvalidInput
from app.core.fields import Instant, Name
from app.process.log import FIRST_SEEN, Event, Log, terms_in
from app.process.orders import OrderTerms
from app.services.backend import Backend
from app.services.history.commits import terms_known
from app.services.history.events import event_of
from app.services.history.merging import ordered_until
from app.services.history.statuses import statuses_at, stopped_among
from app.services.history.terms import crowding_warnings, current_snapshot
from app.services.paging import Page
from app.services.problems import NotFound
from app.services.questions.promises import MadePromise, promises_of
from app.services.twins.closed_orders import order_ends
from app.services.twins.context import TwinContext
from app.services.twins.states import StateQuery, load_context
from app.services.twins.twins import present_of, require_twin
from app.store.database import repeatable_read
from app.store.history.arrivals import not_begun
from app.store.history.events import stored_events
from app.store.history.search import find_order_ids, first_known_at
from app.store.history.terms import dated_terms
from app.store.twins.twins import Twin

OrderStatus = Literal["open", "on_hold", "cancelled", "finished", "closed", "unknown"]

_ORDERS_AT_ONCE = 1000


def _has_a_name(condition: str) -> str:
    if "=" not in condition[1:]:
        raise ValueError("give an attribute as name=value")
    return condition


def _is_a_cursor(cursor: str) -> str:
    with suppress(ValueError):
        if "\0" not in bytes.fromhex(cursor).decode():
            return cursor
    raise ValueError("send the next_cursor of the page before")


class OrderQuery(StateQuery):
    id: Name | None = None
    """A part of the id, in any case."""
    customer: Name | None = None
    """A part of the customer's name, in any case."""
    attribute: Annotated[tuple[Annotated[Name, AfterValidator(_has_a_name)], ...], Field(max_length=20)] = ()
    """`name=value`, with the value in any case. All that are given must hold."""
    status: OrderStatus | None = None
    cursor: Annotated[str, AfterValidator(_is_a_cursor)] | None = None
    """The `next_cursor` of the page before."""
    limit: Annotated[int, Field(ge=1, le=10_000)] = 100


class OrderSummary(OrderTerms):
    id: Name
    status: OrderStatus
    """`closed`: it is no longer open, and no event shows that it finished. `unknown`: it takes a model."""
    status_since: Instant | None = None
    """When it was held, cancelled or finished."""
    committed: bool = False
    """Only a commit keeps it open: the ERP has not reported it yet."""
    expires_at: Instant | None = None
    """When that commit ends by itself."""
    expedited: bool = False


class OrderPage(Page):
    as_of: Instant
    orders: list[OrderSummary]
    """By id."""
    warnings: tuple[str, ...]


class OrderPosition(PositionView):
    name: str
    """The step's."""
    ahead: int | None
    """How much work is in hand or queued before it. Null unless it is queued."""


class OrderDetail(OrderSummary):
    as_of: Instant
    timeline: list[Event]
    positions: tuple[OrderPosition, ...]
    """Where an open or held order stands: one for each parallel branch."""
    promises: list[MadePromise]
    by_day: bool = False
    """The twin knows dates alone."""
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Standing:
    """What a twin knows of its orders' statuses at one instant."""

    twin: Twin
    as_of: datetime
    context: TwinContext | None
    open: dict[str, OrderTerms]
    stopped: dict[str, tuple[Any, datetime]]
    warnings: tuple[str, ...]

    @property
    def cancelling(self) -> list[str]:
        """The activities that cancel an order."""
        return list(self.context.model.endings.cancelling) if self.context else []

    @property
    def ahead(self) -> Collection[str]:
        return self.context.ahead if self.context else ()

    def ids_with(self, status: OrderStatus | None) -> Collection[str] | None:
        """None where only the database can list them."""
        if status == "on_hold" or (status == "cancelled" and not self.cancelling):
            return [name for name, (given, _) in self.stopped.items() if given == status]
        return self.open.keys() if status == "open" else None


def _standing(backend: Backend, twin_name: str, as_of: datetime | None) -> _Standing:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    try:
        context = load_context(backend, twin, as_of)
    except InvalidInput as error:  # faulty data must stay in reach, to be corrected
        return _standing_without_model(backend, twin, as_of or present_of(twin), str(error))
    state = context.state
    known: dict[str, OrderTerms] = {entry.order.id: entry.order for entry in state.orders}
    return _Standing(twin, state.as_of, context, known, dict(context.stopped), state.warnings)


def _standing_without_model(backend: Backend, twin: Twin, as_of: datetime, reason: str) -> _Standing:
    with repeatable_read(backend.engine) as db:
        snapshot = current_snapshot(db, twin.id, as_of)
        statuses = statuses_at(db, twin.id, as_of, snapshot)
        since = snapshot.as_of if snapshot else datetime.min.replace(tzinfo=UTC)
        ids = [*not_begun(db, twin.id, since, as_of), *statuses.filter(status="open")["order_id"]]
    stopped = {name: (status, at) for name, status, at in stopped_among(statuses).iter_rows()}
    known: dict[str, OrderTerms] = dict.fromkeys(ids, OrderTerms())
    known |= {order.id: order for order in (snapshot.orders if snapshot else ())}
    known = {name: order for name, order in known.items() if name not in stopped}
    return _Standing(twin, as_of, None, known, stopped, (f"Orders could not be placed: {reason}.",))


def _summaries(backend: Backend, standing: _Standing, ids: list[str]) -> tuple[list[OrderSummary], Log]:
    twin_id, as_of = standing.twin.id, standing.as_of
    with repeatable_read(backend.engine) as db:
        known = terms_known(db, twin_id, ids, as_of, standing.ahead)
        log = ordered_until(Log(stored_events(db, twin_id, ids, as_of)), as_of)
        spans = order_ends(db, standing.twin, ids if standing.context else (), as_of)
    rows = {row["order_id"]: row for row in known.iter_rows(named=True)}
    begun = dict(log.events.group_by("order_id").agg(FIRST_SEEN.min()).iter_rows())
    ended = spans.filter(~pl.col("stopped_short"), pl.col("last_event_at") <= as_of)
    finished = dict(ended["order_id", "last_event_at"].iter_rows())
    cancellations = log.events.filter(pl.col("activity").is_in(standing.cancelling))
    cancelled = dict(cancellations.select("order_id", FIRST_SEEN).iter_rows())

    def status_of(name: str) -> tuple[OrderStatus, datetime | None]:
        if name in standing.stopped:
            return standing.stopped[name]
        if name in standing.open:
            return "open", None
        if name in cancelled:
            return "cancelled", cancelled[name]
        if standing.context is None:
            return "unknown", None
        return ("finished", finished[name]) if name in finished else ("closed", None)

    def summary(name: str) -> OrderSummary:
        order = OrderTerms(**terms_in(rows.get(name, {})))
        if name in standing.open and standing.open[name].id:
            order = standing.open[name] if standing.context else order.updated_by(standing.open[name])
        status, since = status_of(name)
        fields = {field: getattr(order, field) for field in OrderTerms.model_fields}
        fields |= {"id": name, "released_at": order.released_at or begun.get(name)}
        if (context := standing.context) and status in ("open", "on_hold"):
            fields |= {"committed": name in context.committed, "expires_at": context.committed.get(name)}
            fields |= {"expedited": name in context.expedited}
        return OrderSummary.model_construct(**fields, status=status, status_since=since)

    return [summary(name) for name in ids], log


def _spellings(value: str) -> set[str]:
    """A number matches however it is written."""
    with suppress(ValueError):
        if isfinite(number := float(value)):
            return {value, repr(number), repr(number).removesuffix(".0")}
    return {value}


def _matches(order: OrderSummary, query: OrderQuery, attributes: dict[str, set[str]]) -> bool:
    def has(name: str, texts: set[str]) -> bool:
        value = (order.attributes or {}).get(name)
        text = value if isinstance(value, str) else json.dumps(value)
        return value is not None and text.lower() in {one.lower() for one in texts}

    return (
        query.status in (None, order.status)
        and (query.customer or "").lower() in (order.customer or "").lower()
        and all(has(name, texts) for name, texts in attributes.items())
    )


def search_orders(backend: Backend, twin_name: str, query: OrderQuery) -> OrderPage:
    standing = _standing(backend, twin_name, query.as_of)
    attributes = {
        name: _spellings(value) for name, _, value in (one.partition("=") for one in query.attribute)
    }
    after, size = bytes.fromhex(query.cursor).decode() if query.cursor else None, query.limit + 1
    found: list[OrderSummary] = []
    while len(found) <= query.limit:
        with backend.engine.begin() as db:
            ids = find_order_ids(
                db,
                standing.twin.id,
                standing.as_of,
                after=after,
                limit=size,
                within=standing.ids_with(query.status),
                ahead=standing.ahead,
                id_part=query.id,
                customer_part=query.customer,
                attributes=attributes,
            )
        found += [one for one in _summaries(backend, standing, ids)[0] if _matches(one, query, attributes)]
        if len(ids) < size:
            break
        after, size = ids[-1], max(size, _ORDERS_AT_ONCE)
    shown = found[: query.limit]
    cursor = shown[-1].id.encode().hex() if len(found) > query.limit else None
    return OrderPage(as_of=standing.as_of, orders=shown, next_cursor=cursor, warnings=standing.warnings)


def no_such_order(twin: Twin, order_id: str) -> NotFound:
    return NotFound(
        f"twin {twin.name!r} has no order {order_id!r}; search with GET /v1/twins/{twin.name}/orders?id="
    )


def read_order(backend: Backend, twin_name: str, order_id: str, as_of: datetime | None = None) -> OrderDetail:
    """Without `as_of`, an order that lies ahead of the twin's present is read as it will first be known."""
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        first = first_known_at(db, twin.id, order_id, as_of)
        crowded = crowding_warnings(dated_terms(db, twin.id, [order_id], as_of))
    if first is None or (as_of and first > as_of):
        raise no_such_order(twin, order_id)
    standing = _standing(backend, twin_name, as_of or (first if first > present_of(twin) else None))
    [summary], log = _summaries(backend, standing, [order_id])
    context = standing.context
    return OrderDetail.model_construct(
        **dict(summary),
        as_of=standing.as_of,
        timeline=[event_of(row) for row in log.events.iter_rows(named=True)],
        positions=_positions(context, order_id) if context and summary.status in ("open", "on_hold") else (),
        promises=promises_of(backend, standing.twin, context, order_id) if context else [],
        by_day=bool(context and context.model.promises_days),
        warnings=tuple(dict.fromkeys((*standing.warnings, *crowded))),
    )


def _positions(context: TwinContext, order_id: str) -> tuple[OrderPosition, ...]:
    held = context.held.get(order_id)
    state = replace(context.state, orders=(held,)) if held else context.state
    view = describe_state(context.model, state, plan=context.plan)
    positions = next(order.positions for order in view.orders if order.id == order_id)
    if held:  # nobody works on it, or has it in their queue
        idle = {"status": "delayed", "agent": None}
        positions = tuple(position.model_copy(update=idle) for position in positions)
    queued = {position.node for position in positions if position.status == "queued"}
    ahead = orders_ahead(context.model, state, context.plan, order_id) if queued else {}
    return tuple(
        OrderPosition(
            **dict(position),
            name=context.model.node[position.node].name or position.node,
            ahead=ahead.get(position.node) if position.node in queued else None,
        )
        for position in positions
    )
