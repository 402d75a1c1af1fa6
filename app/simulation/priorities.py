"""Turns a policy into the keys by which queues are sorted, each a weighted sum.

In a blend, each rule's quantity is divided by its typical size and the quotients are added, so an order worth
one typical profit more ranks like one that is due one typical allowance sooner.
"""

from collections.abc import Collection, Iterable, Sequence
from statistics import fmean

import numpy as np

from app.core.compilation import NONE, Rows
from app.core.fields import DAY
from app.process.features import CLASS, Ranking
from app.process.model import Model
from app.process.orders import Order
from app.simulation.feature_table import Column
from app.simulation.tables import WEIGHTS


def sort_keys(model: Model, orders: Sequence[Order], columns: Sequence[Column]) -> Rows:
    """A row of `WEIGHTS` for each rule of `sort_by`, and one for the blend in `priority`."""

    def weights(rule: str | Ranking) -> dict[str, float]:
        if isinstance(rule, str):
            return _blend({rule}, model, orders)
        return {"per_class": 1} if rule.attribute == CLASS else {"ranking": 1 + columns.index(rule)}

    keys, blended = list(map(weights, model.policy.sort_by)), set(model.policy.priority)
    if blended != {"fifo"}:  # equal keys go by arrival in the queue anyway, and never interrupt
        keys.append(_blend(blended, model, orders))
    rows = np.zeros(max(len(keys), 1), WEIGHTS)
    rows["ranking"] = NONE
    for row, key in zip(rows, keys, strict=False):
        for name, weight in key.items():
            row[name] = weight
        row["has_others"] = bool(key.keys() - {"per_profit"})
    return rows


def _blend(rules: Collection[str], model: Model, orders: Sequence[Order]) -> dict[str, float]:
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
