"""An order's dates and profit curve as a numeric record, and its profit at a completion time."""

from datetime import datetime
from math import inf
from typing import Any

from app.core.compilation import Row, record, shared
from app.process.orders import OrderTerms
from app.process.timetable import on_tick

TERM_FIELDS: dict[str, Any] = dict.fromkeys(
    (
        *("released_at", "earliest_at", "due_at", "lost_at"),
        *("early_profit", "due_profit", "late_profit", "final_profit", "lost_profit"),
    ),
    float,
)
TERMS = record(**TERM_FIELDS)


def seconds_after(origin: datetime, instant: datetime | None, default: float = inf) -> float:
    return default if instant is None else on_tick((instant - origin).total_seconds())


def terms_of(order: OrderTerms, origin: datetime) -> tuple[float, ...]:
    """A row of `TERMS`, in seconds after `origin`. A date that is not set is infinitely far away."""
    released = seconds_after(origin, order.released_at, 0.0)
    lost = seconds_after(origin, order.lost_at)
    earliest, due = seconds_after(origin, order.earliest_at, released), seconds_after(origin, order.due_at)
    return released, earliest, due, lost, *order.profit_curve.corners


@shared
def profit_at(order: Row, done_at: float) -> float:
    """What an order earns if it is done at `done_at`. An endless stretch of the curve is flat."""
    delivered_at = max(done_at, order.earliest_at)
    if delivered_at > order.lost_at:
        return order.lost_profit
    if delivered_at > order.due_at:
        share = (delivered_at - order.due_at) / (order.lost_at - order.due_at)
        return order.late_profit + share * (order.final_profit - order.late_profit)
    if order.due_at == inf or order.due_at <= order.earliest_at:
        return order.due_profit
    share = (delivered_at - order.earliest_at) / (order.due_at - order.earliest_at)
    return order.early_profit + share * (order.due_profit - order.early_profit)
