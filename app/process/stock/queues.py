"""The queue of orders for one product: claims by their place, then the rest by release, and who may pass."""

from collections.abc import Callable, Collection, Iterable, Iterator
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
    needs: Iterable[tuple[Order, dict[str, float]]], claims: Iterable[Claim], products: Collection[str]
) -> dict[str, list[Demand]]:
    """By product. A claim holds no more than its order still needs, and what it needs beyond queues anew."""
    by_release = sorted(needs, key=lambda need: need[0].released_at)
    unclaimed = {order.id: (order, dict(needed)) for order, needed in by_release}
    queues: dict[str, list[Demand]] = {}
    for claim in sorted(claims, key=lambda claim: claim.place):
        if claim.product in products and claim.order_id in unclaimed:
            order, needed = unclaimed[claim.order_id]
            if quantity := min(claim.quantity, needed.get(claim.product, 0)):
                queues.setdefault(claim.product, []).append(Demand(order, quantity, claim))
                if left := exact(needed.pop(claim.product) - quantity):
                    needed[claim.product] = left
    for order, needed in unclaimed.values():
        for name, quantity in needed.items():
            if name in products:
                queues.setdefault(name, []).append(Demand(order, quantity))
    return queues


@dataclass
class _Waiting:
    """Neighbours in a queue that can all let the same quantity pass, and still get their goods in time."""

    demands: list[Demand]
    quantity: float
    room: float


def by_need(
    queue: Iterable[Demand], in_time: Callable[[Order], float], alone: Collection[str] = ()
) -> Iterator[tuple[Demand, float]]:
    """Each demand in the turn in which it is served, with the quantity that is served before it.

    `in_time` is the supply that is sure to be there when an order needs it, or 0 if it cannot wait for any.
    As long as that covers it, the order lets others pass; a commit never does. An order that is `alone` gets
    what it would get, and takes nothing.
    """
    served, waiting = 0.0, list[_Waiting]()  # with rising room

    def serve(groups: list[_Waiting]) -> Iterator[tuple[Demand, float]]:
        nonlocal served
        for demand in (demand for group in groups for demand in group.demands):
            yield demand, served
            served += demand.quantity

    for demand in queue:
        supply, quantity = 0 if demand.is_committed else in_time(demand.order), demand.quantity
        room = exact(supply - served - sum(group.quantity for group in waiting) - quantity) if supply else -1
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
            if waiting:
                yield from serve(ahead)
                del waiting[: len(ahead)]
                for group in waiting:
                    group.room = exact(group.room - quantity)
            yield demand, served
            served += quantity
    yield from serve(waiting)
