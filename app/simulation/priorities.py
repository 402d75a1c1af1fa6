"""Blends a policy's priority rules into one weighted sum.

Each rule's quantity is divided by its typical size and the quotients are added, so an order worth one
typical profit more ranks like one that is due one typical allowance sooner.
"""

from collections.abc import Iterable, Sequence
from statistics import fmean

from app.core.fields import DAY
from app.process.model import Model
from app.process.orders import Order


def priority_weights(model: Model, orders: Sequence[Order]) -> dict[str, float]:
    """The weight of each priority rule, keyed by the `per_...` fields of a phase."""
    rules = set(model.policy.priority)
    if rules == {"fifo"}:
        return {}  # equal priorities go by arrival in the queue, and never interrupt
    profit, allowance = _typical_terms(model, orders)
    weights = {
        "fifo": ("per_joined", -1 / allowance),
        "oldest": ("per_release", -1 / allowance),
        "due_date": ("per_due", -1 / allowance),
        "profit": ("per_profit", 1 / profit),
        "shortest_remaining": ("per_remaining", -1 / _typical(map(model.usual_duration, model.tasks), 1)),
        "segment": ("per_segment", 1.0),
    }
    return dict(weights[rule] for rule in rules)


def _typical_terms(model: Model, orders: Sequence[Order]) -> tuple[float, float]:
    """The mean profit, and the mean time from release to due date: of arrivals, or else of open orders."""
    profits = [order.profit_curve.due for order in orders if order.profit is not None]
    allowances = [(order.due_at - order.released_at).total_seconds() for order in orders if order.due_at]
    if model.arrivals and model.arrivals.value:
        profits = [model.arrivals.value.mean * model.arrivals.profit_factors.due]
    if model.arrivals and model.arrivals.due_after:
        allowances = [model.arrivals.due_after.mean]
    return _typical(profits, 1), max(_typical(allowances, DAY), 1)


def _typical(values: Iterable[float], default: float) -> float:
    size = fmean([abs(value) for value in values] or [0])
    return size if size > 1e-6 else default
