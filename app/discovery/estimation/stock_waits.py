"""Marks the tasks that need stock, and estimates how much of the delay before them was waiting for stock."""

from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, timedelta
from math import sqrt

import numpy as np
import polars as pl
import scipy

from app.core.errors import InvalidInput, unknown
from app.discovery.state.stock import stock_activities
from app.process.graph import Delay, Node, Task
from app.process.log import FIRST_SEEN, Log, terms_in
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.process.stock.allocation import allocate, delays_before_stock
from app.process.stock.position import Stock, StockPosition

_REACH = timedelta(days=14)
"""For how long after its date a position tells whether a new order was short."""
_FEWEST_ORDERS = 30
MOST_SHORT = 0.95


def with_stock_steps(model: Model, names: Collection[str], short_share: float | None = None) -> Model:
    """The model in which just these tasks, by id or name, need stock.

    `short_share` becomes the `stock_share` of the delays that lead to them. By default those keep theirs.
    """
    known = {name: task.id for task in model.tasks for name in (task.name, task.id) if name}
    for name in names:
        if name not in known:
            raise unknown("task", name, known)
    chosen = {known[name] for name in names}
    marked = model.replace(
        nodes=[_set(n, needs_stock=n.id in chosen) if isinstance(n, Task) else n for n in model.nodes]
    )
    before = delays_before_stock(marked)
    if short_share and not before:
        raise InvalidInput("no delay leads to a step that needs stock, so none holds waits for it")

    def share(delay: Delay) -> float:
        return 0 if delay.id not in before else delay.stock_share if short_share is None else short_share

    return marked.replace(
        nodes=[_set(n, stock_share=share(n)) if isinstance(n, Delay) else n for n in marked.nodes]
    )


def _set(node: Node, **values: object) -> Node:
    return node.model_copy(update=values)


def with_stock_steps_of(
    current: Model | None, learned: Model, log: Log, positions: Iterable[StockPosition] = ()
) -> Model:
    """A newly learned model with the `current` one's stock steps. `positions` come oldest first."""
    if current is None or not (names := stock_activities(current)):
        return learned
    kept = [task.id for task in learned.tasks if not names.isdisjoint([task.id, task.name])]
    model = with_stock_steps(learned, kept)
    if not delays_before_stock(model):
        return model
    share = short_share(model, log, positions)
    if share is None:
        share = max((node.stock_share for node in current.nodes if isinstance(node, Delay)), default=0)
    return with_stock_steps(model, kept, share)


def short_share(model: Model, log: Log, positions: Iterable[StockPosition]) -> float | None:
    """The share of the longest waits that shortages explain. None if the stock history is too short to tell.

    If the orders that were short are just the slowest share s, the others' mean rank is (1 - s) / 2. If being
    short makes no difference, it is 1/2. So s follows from that rank, which is a Mann-Whitney statistic.
    """
    outcomes = list(_outcomes(model, log, positions))
    if len(outcomes) < _FEWEST_ORDERS:
        return None
    waits, was_short = np.array(outcomes).T
    count, covered = len(waits), was_short == 0
    if covered.all() or not covered.any():
        return 0.0 if covered.any() else None
    share = 1 - 2 * float(((scipy.stats.rankdata(waits) - 0.5) / count)[covered].mean())
    standard_error = sqrt((count - covered.sum()) / (3 * count * covered.sum()))
    return round(min(share, MOST_SHORT), 3) if share > 2 * standard_error else 0.0


def _outcomes(model: Model, log: Log, positions: Iterable[StockPosition]) -> Iterator[tuple[float, bool]]:
    """For each order soon after a position: the seconds until it took its stock, and whether it was short."""
    events = log.events.group_by("order_id").agg(
        first_at=FIRST_SEEN.min(),
        took_at=FIRST_SEEN.filter(pl.col("activity").is_in(list(stock_activities(model)))).min(),
    )
    orders = log.orders.drop_nulls("lines").join(events, on="order_id").drop_nulls("took_at")
    orders = orders.select("order_id", "lines", "took_at", released_at=pl.coalesce("released_at", "first_at"))
    found: dict[str, tuple[float, bool]] = {}
    for position in positions:
        start = position.as_of
        rivals = orders.filter(pl.col("took_at") > start, pl.col("released_at") <= start + _REACH)
        took_at: dict[str, datetime] = dict(rivals["order_id", "took_at"].iter_rows())
        rows = rivals.drop("took_at").sort("order_id").iter_rows(named=True)
        entries = tuple(OpenOrder(Order(id=row["order_id"], **terms_in(row))) for row in rows)
        shares = allocate(model, State(start, entries, stock=Stock(position))).shares
        for order in (entry.order for entry in entries if entry.order.released_at >= start):
            if own := shares.get(order.id):
                is_short = any(
                    s.to_order or (s.receipt and s.receipt.expected_at > order.released_at) for s in own
                )
                found[order.id] = (took_at[order.id] - order.released_at).total_seconds(), is_short
    yield from found.values()
