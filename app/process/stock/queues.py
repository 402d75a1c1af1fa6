"""The queue of orders for one product: claims by their place, then the rest by release, and who may pass."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from app.process.orders import Order
from app.process.stock.position import Claim, exact


class Demand(NamedTuple):
    """What an order needs of a product, or the part of it that one claim covers."""

    order: Order
    quantity: float
    claim: Claim | None = None

    @property
    def is_committed(self) -> bool:
        return bool(self.claim and self.claim.is_committed)


def queues_of(
    orders: Mapping[str, Order],
    needs: Mapping[str, Mapping[str, float]],
    claims: Iterable[Claim],
    products: Collection[str],
) -> dict[str, list[Demand]]:
    """By product. A claim holds no more than its order still needs, and what it needs beyond queues anew."""
    queues, unclaimed = defaultdict[str, list[Demand]](list), dict(needs)
    for claim in sorted(claims, key=lambda claim: claim.place):
        name, needed = claim.product, unclaimed.get(claim.order_id, {})
        if name in products and (quantity := min(claim.quantity, needed.get(name, 0))):
            queues[name].append(Demand(orders[claim.order_id], quantity, claim))
            unclaimed[claim.order_id] = {**needed, name: exact(needed[name] - quantity)}
    for order in sorted(orders.values(), key=lambda order: order.released_at):
        for name, quantity in unclaimed[order.id].items():
            if name in products and (quantity or not needs[order.id][name]):
                queues[name].append(Demand(order, quantity))
    return queues


@dataclass
class _Waiting:
    """Neighbours in a queue that can all let the same quantity pass, and still get their goods in time."""

    demands: list[Demand]
    quantity: float
    room: float


def by_need(
    queue: Iterable[Demand], in_time: Mapping[str, float], alone: Collection[str] = ()
) -> Iterator[tuple[Demand, float]]:
    """Each demand in the turn in which it is served, with the quantity that is served before it.

    `in_time` has, for the orders that can wait for a receipt, the supply that is sure to be there by then.
    As long as that covers it, the order lets others pass; a commit never does. An order that is `alone` gets
    what it would get, and takes nothing.
    """
    served = 0.0
    waiting: list[_Waiting] = []  # with rising room

    def serve(groups: list[_Waiting]) -> Iterator[tuple[Demand, float]]:
        nonlocal served
        for demand in (demand for group in groups for demand in group.demands):
            yield demand, served
            served += demand.quantity

    for demand in queue:
        supply, quantity = in_time.get(demand.order.id, 0), demand.quantity
        if not (supply or waiting):  # the usual case, which a large twin meets 30,000 times for a quote
            yield demand, served
            served += 0 if demand.order.id in alone else quantity
            continue
        may_wait = supply and not demand.is_committed
        room = (
            exact(supply - served - sum(group.quantity for group in waiting) - quantity) if may_wait else -1
        )
        ahead = [group for group in waiting if room >= 0 or group.room < quantity]
        if demand.order.id in alone:
            yield demand, served + sum(group.quantity for group in ahead)
        elif room >= 0:
            last = _Waiting([demand], quantity, room)
            while waiting and waiting[-1].room >= room:
                before = waiting.pop()
                before.demands += last.demands
                last = _Waiting(before.demands, before.quantity + last.quantity, room)
            waiting.append(last)
        else:
            yield from serve(ahead)
            del waiting[: len(ahead)]
            for group in waiting:
                group.room = exact(group.room - quantity)
            yield demand, served
            served += quantity
    yield from serve(waiting)
