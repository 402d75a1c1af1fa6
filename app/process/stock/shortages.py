"""The orders' shortages as flat arrays, and the draw of when each is covered.

Allocation does not depend on how the process runs, so it is done once and not in each replication.
A replication draws only when the goods come, and only for an order that reaches a task that needs them.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from math import ceil, inf
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from app.core.compilation import NONE, Floats, Ints, Row, Rows, compiled, record, shared
from app.core.fields import DAY
from app.core.random_numbers import key_of, subkey, uniform
from app.process.distributions import Fixed
from app.process.model import Model
from app.process.orders import Order
from app.process.profit import seconds_after
from app.process.sampling import DistributionTable, draw_remainder
from app.process.state import State
from app.process.stock.allocation import ProductLedger, Share, allocate
from app.process.stock.position import WORKING_DAY
from app.process.timetable import on_tick

_COMING = {"due_at": float, "waited": float, "distribution": int, "key": int}
"""Goods come at `due_at` plus the rest of a draw, of which `waited` seconds passed before then."""
RECEIPT = record(**_COMING, quantity=float)
SHORTAGE = record(**_COMING, not_before=float, first_receipt=int, receipt_count=int, needed=float)
"""It is covered when the receipts have brought `needed`, and its own purchase, if it makes one, has come."""

_ON_TIME = Fixed(value=0)
_ROUNDING = 1e-9


class Shortages(NamedTuple):
    bounds: Ints
    """Order `n` has the rows from `bounds[n]` to `bounds[n + 1]`. Empty if no order is short."""
    rows: Rows
    receipts: Rows
    distributions: Rows
    values: Floats


NO_SHORTAGES = Shortages(
    np.empty(0, int), np.empty(0, SHORTAGE), np.empty(0, RECEIPT), *DistributionTable().arrays()
)


def shortages_in(model: Model, state: State, alone: Collection[str] = ()) -> Shortages:
    """The shortages of the state's orders, in its order. `alone` is as for `allocate`."""
    if not (shares := allocate(model, state, alone).shares):
        return NO_SHORTAGES
    return shortages_of(state, [(entry.order, shares.get(entry.order.id, ())) for entry in state.orders])


def shortages_of(state: State, orders: Sequence[tuple[Order, Sequence[Share]]]) -> Shortages:
    table, rows, bounds = _Table(state), [], [0]
    for order, shares in orders:
        rows += [table.row(order, share) for share in shares if share.is_short]
        bounds.append(len(rows))
    if not rows:
        return NO_SHORTAGES
    receipts = np.array(table.receipts, RECEIPT)
    return Shortages(np.array(bounds), np.array(rows, SHORTAGE), receipts, *table.distributions.arrays())


class _Table:
    def __init__(self, state: State) -> None:
        assert state.stock
        self._as_of, self._position = state.as_of, state.stock.position
        self._counted_at = seconds_after(state.as_of, self._position.as_of)
        self._zone = ZoneInfo(state.timezone)
        self._ranges: dict[ProductLedger, tuple[int, int]] = {}
        self.distributions = DistributionTable()
        self.receipts: list[tuple[float, ...]] = []

    def row(self, order: Order, share: Share) -> tuple[float, ...]:
        product, receipt = share.ledger.product, share.receipt
        not_before = seconds_after(self._as_of, receipt.expected_at) if receipt else -inf
        purchase: tuple[float, ...] = 0, 0, NONE, 0
        if share.to_order and product.lead_time:
            released_at = seconds_after(self._as_of, order.released_at)
            if product.in_working_days:
                released_at += _weekend_shift(
                    order.released_at.astimezone(self._zone), product.lead_time.mean
                )
            key = key_of(f"{product.product}\0{order.id}")
            purchase = *self._due(released_at), self.distributions.add(product.lead_time), key
        elif share.to_order:
            not_before = inf
        receipts = self._uncertain_receipts(share.ledger) if receipt else (0, 0)
        return *purchase, not_before, *receipts, share.received_by_then

    def _due(self, time: float) -> tuple[float, float]:
        """What the position does not show as on hand had not come by its date."""
        return max(time, self._counted_at), max(self._counted_at - time, 0)

    def _uncertain_receipts(self, ledger: ProductLedger) -> tuple[int, int]:
        """The first row and the count of a product's receipts; none if all of their dates are sure."""
        if ledger not in self._ranges:
            position, product, first = self._position, ledger.product, len(self.receipts)
            delays = [position.delay_of(product, receipt) for receipt, _ in ledger.receipts]
            if any(delays) or ledger.receipts[0][0].expected_at < position.as_of:
                # By its place in the position, a receipt keeps its draw when a change moves its date.
                numbers = {id(receipt): number for number, receipt in enumerate(product.receipts)}
                for (receipt, left), delay in zip(ledger.receipts, delays, strict=True):
                    # The lines of one purchase order come together.
                    key = key_of(receipt.id or f"{product.product}\0\0{numbers[id(receipt)]}")
                    due = self._due(seconds_after(self._as_of, receipt.expected_at))
                    self.receipts.append((*due, self.distributions.add(delay or _ON_TIME), key, left))
            self._ranges[ledger] = first, len(self.receipts) - first
        return self._ranges[ledger]


def _weekend_shift(ordered_at: datetime, lead_time: float) -> float:
    """By how much the weekends within a lead time of working days exceed their average share of it."""
    days, first = lead_time / WORKING_DAY, np.datetime64(ordered_at.date())
    whole = ceil(days - _ROUNDING)
    off = int((np.busday_offset(first, whole, roll="backward") - first).astype(int)) - whole
    return (days + max(off, 0)) * DAY - lead_time


@shared
def _comes_at(goods: Row, distributions: Rows, values: Floats, stream: int) -> float:
    tail = uniform(subkey(stream, goods.key), 0)
    return on_tick(
        goods.due_at + draw_remainder(distributions[goods.distribution], values, goods.waited, tail)
    )


@shared
def _received_at(shortage: Row, receipts: Rows, distributions: Rows, values: Floats, stream: int) -> float:
    """When the receipts have brought enough, in whichever order they come."""
    first, stop, best = shortage.first_receipt, shortage.first_receipt + shortage.receipt_count, inf
    for candidate in range(first, stop):
        if receipts[candidate].due_at >= best:
            break
        time = _comes_at(receipts[candidate], distributions, values, stream)
        if shortage.not_before <= time < best:
            received, index = 0.0, first
            while index < stop and receipts[index].due_at <= time:
                if _comes_at(receipts[index], distributions, values, stream) <= time:
                    received += receipts[index].quantity
                index += 1
            if received >= shortage.needed * (1 - _ROUNDING):
                best = time
    return best


@shared
def covered_at(
    bounds: Ints, rows: Rows, receipts: Rows, distributions: Rows, values: Floats, order: int, stream: int
) -> float:
    """When all lines of the order with this serial are covered, in the replication with this `stream`."""
    time = -inf
    if order + 1 < len(bounds):
        for index in range(bounds[order], bounds[order + 1]):
            shortage = rows[index]
            time = max(time, shortage.not_before)
            if shortage.receipt_count:
                time = max(time, _received_at(shortage, receipts, distributions, values, stream))
            if shortage.distribution != NONE:
                time = max(time, _comes_at(shortage, distributions, values, stream))
    return time


@compiled
def cover_times(shortages: Shortages, seed: int, replications: int) -> Floats:
    """By replication and order, the seconds until it is covered, as a simulation with `seed` draws them."""
    bounds, rows, receipts, distributions, values = shortages
    times = np.empty((replications, max(len(bounds) - 1, 0)))
    for replication in range(replications):
        stream = subkey(subkey(seed, 1), replication)
        for order in range(times.shape[1]):
            time = covered_at(bounds, rows, receipts, distributions, values, order, stream)
            times[replication, order] = max(time, 0.0)
    return times
