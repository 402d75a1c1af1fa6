"""Allocates stock to the open orders (available to promise), and fixes their places at a commit."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import accumulate
from math import inf
from typing import NamedTuple

import networkx as nx

from app.core.fields import DAY
from app.process.caching import per_model
from app.process.graph import Delay, Exclusive, Parallel, Task
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.overrides import Context
from app.process.sampling import DistributionTable, draw
from app.process.state import OpenOrder, State
from app.process.stock.position import Claim, ProductStock, Stock, StockReceipt, exact, plain_spaces
from app.process.stock.queues import by_need, queues_of

_STRETCH, _LONG_WEEKEND = 5, 3 * DAY
"""The margin for an order's last steps. A week of 40 working hours stretches work 4.2 times."""
_RISK_OF_DELAY = 0.001
"""A receipt counts as sure once it is this unlikely to be missing: far beyond any usual confidence."""


class ProductLedger:
    """One product's supply, and how much of it orders need."""

    def __init__(self, stock: Stock, name: str, now: datetime) -> None:
        self._position, self._now = stock.position, now
        self.product: ProductStock = stock.position.product[name]
        self.on_hand, self.receipts = stock.supply(name, now)
        self.received = [exact(total) for total in accumulate(left for _, left in self.receipts)]
        """The receipts' cumulative quantities."""
        self.incoming = self.received[-1] if self.received else 0.0
        self.claimed = 0.0

    def share(self, served: float, quantity: float) -> "Share":
        """What an order gets after others have been `served` this much."""
        if served + quantity <= self.on_hand:
            return Share(self, quantity, quantity, 0, 0, 0)
        on_hand = min(max(exact(self.on_hand - served), 0), quantity)
        before, after = (
            min(max(exact(claimed - self.on_hand), 0), self.incoming)
            for claimed in (served, served + quantity)
        )
        from_receipts = exact(after - before)
        to_order = max(exact(quantity - on_hand - from_receipts), 0)
        return Share(self, quantity, on_hand, from_receipts, to_order, after)

    def in_time(self, model: Model, order: Order) -> float:
        """The supply that is sure to be there when the order needs it; 0 if no receipt is."""
        count = bisect_right(self._sure_by, _needs_goods_at(model, order).timestamp())
        return self.on_hand + self.received[count - 1] if count else 0

    @cached_property
    def _sure_by(self) -> list[float]:
        """For each receipt, the timestamp by which it and those before it have come."""

        def latest(receipt: StockReceipt) -> float:
            if receipt.expected_at < self._now:
                return inf
            if (delay := self._position.delay_of(self.product, receipt)) is None:
                return receipt.expected_at.timestamp()
            (table := DistributionTable()).add(delay)
            rows, values = table.arrays()
            return receipt.expected_at.timestamp() + draw(rows[0], values, _RISK_OF_DELAY)

        return list(accumulate((latest(receipt) for receipt, _ in self.receipts), max))


class Share(NamedTuple):
    """Where one order's quantity of one product comes from."""

    ledger: ProductLedger
    quantity: float
    on_hand: float
    from_receipts: float
    to_order: float
    received_by_then: float
    """How much the receipts must have brought, for this order and those before it."""

    def plus(self, later: "Share") -> "Share":
        """With another part of the same order's quantity, from further back in the queue."""
        amounts = (exact(a + b) for a, b in zip(self[1:5], later[1:5], strict=True))
        last = later if later.from_receipts else self
        return Share._make((self.ledger, *amounts, last.received_by_then))

    @property
    def is_short(self) -> bool:
        return bool(self.from_receipts or self.to_order)

    @property
    def receipt(self) -> StockReceipt | None:
        """The last receipt that it needs, if they come in the expected order."""
        if not self.from_receipts:
            return None
        return self.ledger.receipts[bisect_left(self.ledger.received, self.received_by_then)][0]


class Allocation(NamedTuple):
    shares: dict[str, list[Share]]
    """By order, for each tracked product that it has yet to take."""
    ledgers: dict[str, ProductLedger]
    """By product, for those that some order needs."""


def allocate(
    model: Model, state: State, alone: Collection[str] = (), of: Collection[str] | None = None
) -> Allocation:
    """Gives each order in its turn first what is on hand, then receipts by date. The rest is to be ordered.

    Orders of one instant go in the state's order. One that is `alone` takes nothing from any other.
    With `of`, only the products of those orders are allocated, which is quicker.
    """
    stock, alone = state.stock, set(alone)
    if stock is None or not stock_tasks(model):
        return Allocation({}, {})
    tracked, entries = set(stock.position.product), list(state.orders)
    if of is not None:
        asked = set(of)
        tracked &= quantities(e.order for e in entries if e.order.id in asked).keys()
        entries = [
            e
            for e in entries
            if e.order.id in asked or any(plain_spaces(n.product) in tracked for n in e.order.lines or ())
        ]
    orders = {order.id: order for order in stock.held}
    orders |= {e.order.id: e.order for e in entries if e.order.lines and awaits_stock(model, e)}
    needs = {name: quantities([order]) for name, order in orders.items()}
    may_wait = {name for name, order in orders.items() if _lies_ahead(order, state.as_of)}
    ledgers: dict[str, ProductLedger] = {}
    shares: dict[str, dict[str, Share]] = {name: {} for name in orders}
    for name, queue in queues_of(orders, needs, stock.claims, tracked).items():
        ledger = ledgers[name] = ProductLedger(stock, name, state.as_of)
        in_time = {d.order.id: ledger.in_time(model, d.order) for d in queue if d.order.id in may_wait}
        for (order, quantity, _), before in by_need(queue, in_time, alone):
            share, own = ledger.share(before, quantity), shares[order.id]
            own[name] = own[name].plus(share) if name in own else share
            ledger.claimed += 0 if order.id in alone else quantity
    return Allocation({o: [own[n] for n in needs[o] if n in own] for o, own in shares.items()}, ledgers)


def claims_after_commit(
    model: Model, state: State, held: Iterable[OpenOrder], order: Order, standing: Collection[Claim]
) -> list[Claim]:
    """The claims to the order's products once it is committed: their queues, fixed as its quote saw them.

    `standing` are those until now. What is not needed at this moment loses its place for good, since the
    commit may have been promised those goods.
    """
    stock, products = state.stock, quantities([order])
    entries = (e for e in (*held, *state.orders) if not stock_tasks(model) or awaits_stock(model, e))
    orders = {entry.order.id: entry.order for entry in entries if entry.order.lines} | {order.id: order}
    # If a correction takes a delivery back, the goods return to the shelf, and to the same order.
    served = stock.served - orders.keys() if stock else ()
    claims = [claim._replace(place=0) for claim in standing if claim.order_id in served]
    needs = {name: quantities([each]) for name, each in orders.items()}
    for name, queue in queues_of(orders, needs, standing, products).items():
        if stock and name in stock.position.product:
            ledger = ProductLedger(stock, name, state.as_of)
            in_time = {o.id: ledger.in_time(model, o) for o, *_ in queue if _lies_ahead(o, state.as_of)}
            queue = [demand for demand, _ in by_need(queue, in_time)]
        is_committed = [demand.is_committed or demand.order is order for demand in queue]
        place, last = 0, max(turn for turn, is_so in enumerate(is_committed) if is_so)
        for turn, (own, quantity, claim) in enumerate(queue[: last + 1]):
            place = max(place + 1, claim.place if claim else 0)  # so that most stay as they are stored
            claims.append(Claim(own.id, name, quantity, place, is_committed[turn]))
    return claims


def _lies_ahead(order: Order, now: datetime) -> bool:
    return order.released_at > now or (order.earliest_at or now) > now


def _needs_goods_at(model: Model, order: Order) -> datetime:
    """The latest that its goods can come without holding it up."""
    if order.earliest_at is None:
        return order.released_at
    context = Context(None, order.order_class, order.segment, None, features=model.features_for(order))
    seconds = _STRETCH * sum(node.duration_for(context).mean for node in _from_stock_on(model))
    seconds += _LONG_WEEKEND if model.calendars else 0
    spare = (order.earliest_at - order.released_at).total_seconds() - seconds
    return order.released_at + timedelta(seconds=max(spare, 0))


@per_model
def _from_stock_on(model: Model) -> list[Task | Delay]:
    """The tasks that need stock, and the steps that can follow them."""
    graph = nx.DiGraph((edge.source, edge.target) for edge in model.edges)
    graph.add_edges_from((name, timer.id) for timer in model.timers for name in timer.attached_to)
    names = stock_tasks(model).union(*(nx.descendants(graph, name) for name in stock_tasks(model)))
    return [node for node in model.nodes if node.id in names and isinstance(node, Task | Delay)]


def quantities(orders: Iterable[OrderTerms]) -> dict[str, float]:
    """By product, over all of the orders' lines."""
    totals: dict[str, float] = {}
    for order in orders:
        for line in order.lines or ():
            name = plain_spaces(line.product)
            totals[name] = totals.get(name, 0) + line.quantity
    return totals


def with_stock_taken(model: Model, before: State, later: State) -> State:
    """A `later` state of a simulation, without the stock of the orders that have got past needing it."""
    if (stock := before.stock) is None or not stock_tasks(model):
        return later
    waiting = {entry.order.id for entry in later.orders if awaits_stock(model, entry)}
    due = (e.order for e in before.orders if e.order.released_at <= later.as_of and awaits_stock(model, e))
    gone = quantities(order for order in due if order.id not in waiting)
    return replace(later, stock=stock.without(gone))


@per_model
def stock_tasks(model: Model) -> frozenset[str]:
    return frozenset(task.id for task in model.tasks if task.needs_stock)


@per_model
def delays_before_stock(model: Model) -> frozenset[str]:
    """The delays from which an order goes on to a task that needs stock, with only gateways between."""
    seen, pending = set[str](), list(stock_tasks(model))
    while pending:
        fresh = {edge.source for edge in model.edges_into[pending.pop()]} - seen
        seen |= fresh
        pending += [name for name in fresh if isinstance(model.node[name], Exclusive | Parallel)]
    return frozenset(name for name in seen if isinstance(model.node[name], Delay))


def has_taken_stock(model: Model, entry: OpenOrder) -> bool:
    """An order takes its stock as it begins its first task that needs stock."""
    tasks = stock_tasks(model)
    return not tasks.isdisjoint(entry.visits) or any(
        p.started_at and p.node in tasks for p in entry.positions
    )


def awaits_stock(model: Model, entry: OpenOrder) -> bool:
    """Whether it has yet to take its stock, and can still come to a task that needs it."""
    if not entry.positions:
        return True
    upstream = _upstream(model)
    return any(not upstream.isdisjoint(p.chances) for p in entry.positions) and not has_taken_stock(
        model, entry
    )


@per_model
def _upstream(model: Model) -> frozenset[str]:
    """The tasks that need stock, and the nodes from which an order can reach one."""
    found, pending = set(stock_tasks(model)), list(stock_tasks(model))
    while pending:
        name = pending.pop()
        before = [edge.source for edge in model.edges_into[name]]
        fresh = {*before, *getattr(model.node[name], "attached_to", ())} - found
        found |= fresh
        pending += fresh
    return frozenset(found)
