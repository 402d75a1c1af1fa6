"""Allocates stock to the open orders by release (available to promise)."""

from bisect import bisect_left
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import datetime
from itertools import accumulate
from typing import NamedTuple

from app.process.caching import per_model
from app.process.graph import Delay, Exclusive, Parallel
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.state import OpenOrder, State
from app.process.stock.position import ProductStock, Stock, StockReceipt, exact


class ProductLedger:
    """One product's supply, and how much of it orders have claimed so far."""

    def __init__(self, stock: Stock, name: str, now: datetime) -> None:
        self.product: ProductStock = stock.position.product[name]
        self.on_hand, self.receipts = stock.supply(name, now)
        self.received = [exact(total) for total in accumulate(left for _, left in self.receipts)]
        """The receipts' cumulative quantities."""
        self.incoming = self.received[-1] if self.received else 0.0
        self.claimed = 0.0

    def next_share(self, quantity: float) -> "Share":
        """What the next order in line would get."""
        if self.claimed + quantity <= self.on_hand:
            return Share(self, quantity, quantity, 0, 0, 0)
        on_hand = min(max(exact(self.on_hand - self.claimed), 0), quantity)
        before, after = (
            min(max(exact(claimed - self.on_hand), 0), self.incoming)
            for claimed in (self.claimed, self.claimed + quantity)
        )
        from_receipts = exact(after - before)
        to_order = max(exact(quantity - on_hand - from_receipts), 0)
        return Share(self, quantity, on_hand, from_receipts, to_order, after)


class Share(NamedTuple):
    """Where one order's quantity of one product comes from."""

    ledger: ProductLedger
    quantity: float
    on_hand: float
    from_receipts: float
    to_order: float
    received_by_then: float
    """How much the receipts must have brought, for this order and those before it."""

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
    """Gives each order, by release, first what is on hand, then receipts by date. The rest is to be ordered.

    Orders of one instant go in the state's order. One that is `alone` takes nothing from any other.
    With `of`, only the products of those orders are allocated, which is quicker.
    """
    allocation, stock, alone = Allocation({}, {}), state.stock, set(alone)
    if stock is None or not stock_tasks(model):
        return allocation
    tracked, ledgers, entries = set(stock.position.product), allocation.ledgers, list(state.orders)
    if of is not None:
        asked = set(of)
        tracked &= quantities(e.order for e in entries if e.order.id in asked).keys()
        entries = [
            e
            for e in entries
            if e.order.id in asked or any(n.product in tracked for n in e.order.lines or ())
        ]
    orders = {order.id: order for order in stock.held}
    orders |= {e.order.id: e.order for e in entries if e.order.lines and awaits_stock(model, e)}
    for order in sorted(orders.values(), key=lambda order: stock.claimed_at.get(order.id, order.released_at)):
        shares = allocation.shares[order.id] = []
        for name, quantity in quantities([order]).items():
            if name in tracked:
                ledger = ledgers.get(name) or ledgers.setdefault(
                    name, ProductLedger(stock, name, state.as_of)
                )
                shares.append(ledger.next_share(quantity))
                ledger.claimed += 0 if order.id in alone else quantity
    return allocation


def quantities(orders: Iterable[OrderTerms]) -> dict[str, float]:
    """By product, over all of the orders' lines."""
    totals: dict[str, float] = {}
    for order in orders:
        for line in order.lines or ():
            totals[line.product] = totals.get(line.product, 0) + line.quantity
    return totals


def with_stock_taken(model: Model, before: State, later: State) -> State:
    """A `later` state of a simulation, without the stock of the orders that have got past needing it."""
    if (stock := before.stock) is None or not stock_tasks(model):
        return later
    waiting = {entry.order.id for entry in later.orders if awaits_stock(model, entry)}
    due = (e.order for e in before.orders if e.order.released_at <= later.as_of and awaits_stock(model, e))
    gone = quantities(order for order in due if order.id not in waiting)
    more = {name: stock.taken.get(name, 0) + amount for name, amount in gone.items()}
    return replace(later, stock=replace(stock, taken={**stock.taken, **more}))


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
