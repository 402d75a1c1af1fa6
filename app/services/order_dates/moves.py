"""Whether an order's dates have moved by more than noise since they were last told, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from math import inf, sqrt
from typing import Literal
from zlib import crc32

import networkx as nx

from app.core.fields import HOUR, MINUTE, Document, Instant
from app.process.caching import per_model
from app.process.graph import Delay, Task
from app.process.model import Model
from app.process.orders import Order
from app.process.overrides import Context
from app.process.state import OpenOrder
from app.process.stock.allocation import Share, allocate
from app.services.orders.order_book import BookedOrder, Outlook
from app.services.twins.context import TwinContext

Reason = Literal["new_order", "terms", "stock", "late_step", "model", "plan", "progress", "load", "left"]

_STANDARD_ERRORS = 3
"""Two independent simulations of one state differ by more in 3 of 1,000 figures. With one seed, in fewer."""
_LEAST_CHANCE = 0.05
_LEAST_SHARE, _LEAST_SECONDS, _ALWAYS_SECONDS = 0.05, MINUTE, 12 * HOUR
"""A date that creeps with the clock is told in steps of this share. A move by a day counts in any case."""


class OrderDates(Document):
    expected_at: Instant | None = None
    """The median. Null if the order has left, is on hold, or is more likely to be lost or never done."""
    p90_at: Instant | None = None
    """It is done by then with a chance of 90%."""
    date: Instant | None = None
    """The date to meet: the earlier of its first and its latest promise, or else its due date."""
    chance: float | None = None
    """Of meeting it."""


class OrderDateChange(OrderDates):
    number: int
    """It rises with each of the twin's entries, so the highest of an order is the one that holds."""
    order_id: str
    status: Literal["open", "committed", "on_hold", "cancelled", "closed"]
    """`committed`: the ERP has not reported it yet. `closed`: finished, given up or removed."""
    reason: Reason
    """The likeliest, going by what has changed since the refresh before."""
    step: str | None = None
    as_of: Instant
    model_version: int | None
    replications: int
    by_day: bool
    """The twin knows dates alone, and names the last second of each."""
    doubts: tuple[str, ...] = ()
    """Why the twin's model may be wrong."""
    previous: OrderDates | None
    """What the order's entry before this one said."""


class Basis(Document):
    """What an order's dates rest on. Checksums tell a change, and keep nobody's data."""

    terms: int
    stock: int
    model: int | None
    plan: int | None
    load: int | None
    """Both are None once the order has no work ahead that others could hold up, as in transit."""
    steps: int
    step_ends: float | None
    """When its step usually ends, in seconds since 1970. None while it is queued behind other orders."""


def bases_in(context: TwinContext) -> dict[str, Basis]:
    """For each order that is open or on hold."""
    model, state = context.model, context.state
    entries = {entry.order.id: entry for entry in (*state.orders, *context.held.values())}
    unread = {"customer", "due_at", "promised_at"}
    terms = {
        name: _checksum(entry.order.model_dump_json(exclude=unread), name in context.expedited)
        for name, entry in entries.items()
    }
    shares, plan = allocate(model, state).shares, _checksum(*context.planned)
    load = _checksum(sorted(terms.values()), sorted(context.held), state.agents, context.conditions)
    busy = {position.node for entry in state.orders for position in entry.positions if position.started_at}
    ahead = _before_work(model)
    exposed = {n for n, e in entries.items() if not e.positions or any(p.node in ahead for p in e.positions)}
    return {
        name: Basis(
            terms=terms[name],
            stock=_checksum(*_shortages(entry.order, shares.get(name, []), state.as_of)),
            model=context.model_version,
            plan=plan if name in exposed else None,
            load=load if name in exposed else None,
            steps=_checksum(sorted(entry.visits.items()), sorted(p.node for p in entry.positions)),
            step_ends=min(_usual_ends(model, entry, busy), default=None),
        )
        for name, entry in entries.items()
    }


@per_model
def _before_work(model: Model) -> set[str]:
    """The tasks that take an agent's time, and the nodes that lead to one."""
    graph = nx.DiGraph((edge.source, edge.target) for edge in model.edges)
    work = {task.id for task in model.tasks if task.duration_for(Context(None, None, None, None)).mean > 0}
    return work.union(*(nx.ancestors(graph, name) for name in work))


def _checksum(*values: object) -> int:
    return crc32(repr(values).encode())


def _shortages(order: Order, shares: list[Share], now: datetime) -> Iterator[object]:
    """What it waits for. Each moment in which overdue goods do not come is news."""
    for share in shares:
        if receipt := share.receipt:
            yield share.ledger.product.product, max(receipt.expected_at, now).timestamp()
        if share.to_order:
            lead_time, waited = share.ledger.product.lead_time, (now - order.released_at).total_seconds()
            yield share.ledger.product.product, lead_time and max(lead_time.mean, waited)


def _usual_ends(model: Model, entry: OpenOrder, busy: set[str]) -> Iterator[float]:
    order = entry.order
    context = Context(None, order.order_class, order.segment, None, features=model.features_for(order))
    for position in entry.positions:
        node = model.node[position.node]
        if isinstance(node, Task | Delay) and (position.started_at or node.id not in busy):
            yield (position.started_at or position.since).timestamp() + node.duration_for(context).mean


@dataclass(frozen=True)
class Comparison:
    """An order as the feed last told it, and as it is now."""

    told: OrderDateChange
    booked: BookedOrder
    before: Basis
    """At the last refresh, whether or not that told anything."""
    now: Basis
    entry: OpenOrder
    outlook: Outlook

    def reason(self) -> Reason | None:
        """None if there is nothing to tell."""
        told, booked = self.told, self.booked
        if told.status != booked.status:
            return "terms" if "on_hold" in (told.status, booked.status) else "new_order"
        delay = self._delay(0.5, told.expected_at) or self._delay(0.9, told.p90_at)
        if told.date != booked.date:
            return (self._cause(delay) if delay else None) or "terms"
        if not (delay or self._chance_moved()):
            return None
        if cause := self._cause(delay):
            return cause
        is_later = delay > 0 if delay else (booked.chance or 0) < (told.chance or 0)
        has_other_load = self.now.load not in (None, self.before.load)
        if self.before.steps != self.now.steps and not (is_later and has_other_load):
            return "late_step" if is_later and self._overrun() else "progress"
        if has_other_load or (self.now.load and self.now.step_ends is None):
            return "load"
        return "late_step" if is_later else "progress"

    def _cause(self, delay: float) -> Reason | None:
        """The order's own news come before those that all orders share."""
        before, now = self.before, self.now
        causes: dict[Reason, bool] = {
            "terms": before.terms != now.terms,
            "stock": before.stock != now.stock,
            "late_step": 0 < delay <= 2 * self._overrun(),
            "model": before.model != now.model,
            "plan": now.plan not in (None, before.plan),
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    def _overrun(self) -> float:
        """For how many seconds, since its dates were told, it has stayed at a step beyond the usual time."""
        left_at = self.outlook.scenario.state.as_of
        if self.before.steps != self.now.steps:
            left_at = max((position.since for position in self.entry.positions), default=left_at)
        return max(left_at.timestamp() - max(self.before.step_ends or inf, self.told.as_of.timestamp()), 0)

    def _noise(self, share: float) -> float:
        """Of the difference between two simulations' estimates of a probability."""
        samples = 1 / self.told.replications + 1 / self.outlook.replications
        return _STANDARD_ERRORS * sqrt(share * (1 - share) * samples)

    def _chance_moved(self) -> bool:
        was, now = self.told.chance or 0, self.booked.chance or 0
        return abs(now - was) > max(_LEAST_CHANCE, self._noise((was + now) / 2))

    def _delay(self, level: float, told: datetime | None) -> float:
        """By how many seconds a quantile has moved. Zero while what was told is within its noise."""
        noise = self._noise(level)
        band = self.outlook.dates_of(self.booked.order_id, level - noise, level, level + noise)
        was, low, now, high = (date.timestamp() if date else inf for date in (told, *band))
        if low <= was <= high:
            return 0
        # With no news, only the clock has moved it. The time left would then shrink the steps to nothing.
        has_news = self._cause(0) or self.before.steps != self.now.steps
        since = self.outlook.scenario.state.as_of if has_news else self.booked.released_at
        least = min(max(_LEAST_SHARE * (now - since.timestamp()), _LEAST_SECONDS), _ALWAYS_SECONDS)
        return now - was if abs(now - was) >= least else 0
