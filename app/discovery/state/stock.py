"""Brings a stock position up to the state's instant: what has been taken since, and who waits for goods."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from app.core.fields import DAY
from app.discovery.state.clock import Clock
from app.process.graph import Delay
from app.process.log import FIRST_SEEN, Log, terms_in
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.overrides import Context
from app.process.sampling import DistributionTable, survival
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import OpenOrder, Position, State
from app.process.stock.allocation import (
    allocate,
    awaits_stock,
    has_taken_stock,
    quantities,
    stock_tasks,
)
from app.process.stock.position import Claim, Stock, StockPosition

_STALE_AFTER = timedelta(days=14)

NO_STOCK_STEP = (
    "The twin has stock data, but no step of its model needs stock, so its dates ignore stock. "
    "Name the step that takes the goods: PUT /stock/steps, or --stock-steps."
)


def with_stock(
    model: Model,
    state: State,
    position: StockPosition,
    log: Log,
    nearest: Snapshot | None = None,
    held: Iterable[OpenOrder] = (),
    claims: Iterable[Claim] = (),
    committed: Collection[str] = (),
) -> State:
    """The state with the position, less what orders have taken since its date.

    `log` needs only the orders that are open, are in `nearest`, or had an event or their release since that
    date. `nearest` is the snapshot that was taken nearest to it. `held` are the orders on hold, and
    `committed` those that were committed since that date, so that the position cannot allow for them.
    """
    if not stock_tasks(model):
        return replace(state, stock=Stock(position), warnings=(NO_STOCK_STEP, *state.warnings))
    held = list(held)
    takers = dict(
        _takers(
            model,
            [*state.orders, *held],
            position.as_of,
            log,
            nearest,
            committed,
            state.as_of,
            state.timezone,
        )
    )
    waiting = tuple(entry.order for entry in held if awaits_stock(model, entry))
    state = replace(
        state, stock=Stock(position, quantities(takers.values()), waiting, tuple(claims), frozenset(takers))
    )
    if (age := state.as_of - position.as_of) > _STALE_AFTER:
        note = f"The stock position is {age.total_seconds() / DAY:,.0f} days old; send a newer one."
        state = replace(state, warnings=(*state.warnings, note))
    return _with_waiting_orders_placed(model, state)


def stock_activities(model: Model) -> set[str]:
    """The names under which events report the tasks that need stock."""
    return {name for task in model.tasks if task.needs_stock for name in (task.id, task.name) if name}


def _takers(
    model: Model,
    entries: list[OpenOrder],
    since: datetime,
    log: Log,
    nearest: Snapshot | None,
    committed: Collection[str],
    now: datetime,
    timezone: str,
) -> Iterator[tuple[str, OrderTerms]]:
    """The orders that took their stock after `since`. Events tell best; without them, snapshots do."""
    names = stock_activities(model)
    stock_events = log.events.filter(pl.col("activity").is_in(list(names)))
    took_at = dict(stock_events.group_by("order_id").agg(FIRST_SEEN.min()).iter_rows())
    unserved = {*committed, *(o.id for o in (nearest.orders if nearest else ()) if not _had_begun(o, names))}
    # An event with a date alone counts from midnight, but a committed order took nothing before its commit.
    midnight = since.astimezone(ZoneInfo(timezone)).replace(hour=0, minute=0, second=0, microsecond=0)
    took_since = {
        n for n, at in took_at.items() if at > since or (n in committed and at in (since, midnight))
    }

    for entry in entries:
        order = entry.order
        if order.id in took_at:
            if order.id in took_since:
                yield order.id, order
        elif has_taken_stock(model, entry):
            starts = [p.started_at for p in entry.positions if p.started_at and p.node in stock_tasks(model)]
            if min(starts) > since if starts else order.released_at > since or order.id in unserved:
                yield order.id, order

    is_recent = pl.col("order_id").is_in(list(took_since))
    is_gone_unseen = (
        ~pl.col("order_id").is_in(pl.concat([log.events["order_id"], log.stopped["order_id"]]).implode())
        & (pl.col("order_id").is_in(list(unserved)) | (pl.col("released_at") > since))
        & (pl.col("lost_at") >= now).fill_null(True)
    )
    closed = log.orders.filter(~pl.col("order_id").is_in([entry.order.id for entry in entries]))
    for row in closed.filter(is_recent | is_gone_unseen).select("order_id", "lines").iter_rows(named=True):
        yield row["order_id"], OrderTerms(**terms_in(row))


def _had_begun(order: SnapshotOrder, names: set[str]) -> bool:
    return not names.isdisjoint([*order.done, *(a.task for a in order.active_tasks if a.started_at)])


def _with_waiting_orders_placed(model: Model, state: State) -> State:
    """A shortage explains why an order shows no event, so its silence does not mean that a delay drags on."""
    tasks = stock_tasks(model)
    leads_to = {
        edge.source: task
        for task in tasks
        for edge in model.edges_into[task]
        if isinstance(node := model.node[edge.source], Delay) and not node.batch
    }
    in_delays = [e.order.id for e in state.orders if any(leads_to.keys() & p.chances for p in e.positions)]
    if not in_delays:
        return state
    short = {
        name
        for name, shares in allocate(model, state, of=in_delays).shares.items()
        if any(s.is_short for s in shares)
    }
    since = [p.since for entry in state.orders if entry.order.id in short for p in entry.positions]
    if not since:
        return state
    clock = Clock(model, state.as_of.timestamp(), min(since).timestamp(), state.timezone)

    def placed(entry: OpenOrder, position: Position) -> Position:
        chances = dict(position.chances)
        for name in leads_to.keys() & position.chances.keys():
            both = chances.pop(name) + chances.pop(leads_to[name], 0)
            delayed = _still_delayed(model, name, entry, position, clock)
            chances |= {name: both * delayed, leads_to[name]: both * (1 - delayed)}
        if chances == position.chances:
            return position
        return replace(position, chances={name: p for name, p in chances.items() if p > 0}, agent=None)

    orders = (
        replace(e, positions=tuple(placed(e, p) for p in e.positions)) if e.order.id in short else e
        for e in state.orders
    )
    return replace(state, orders=tuple(orders))


def _still_delayed(model: Model, name: str, entry: OpenOrder, position: Position, clock: Clock) -> float:
    delay, order, table = model.node[name], entry.order, DistributionTable()
    assert isinstance(delay, Delay)
    features = model.features_for(order)
    own = delay.duration_for(
        Context(None, order.order_class, order.segment, position.after, features=features)
    )
    table.add(own.distribution)
    rows, values = table.arrays()
    waited = clock.working_time_since(position.since.timestamp(), delay.calendar) / own.factor - own.extra
    return survival(rows[0], values, waited) if waited >= 0 else 1.0
