"""The probability that each open order meets its promised date, or else its due date."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from math import inf
from typing import Literal

import numpy as np
from pydantic import Field

from app.analysis.promises.completions import predicted, predictor_warnings
from app.analysis.promises.days import delivery_at
from app.analysis.question import Answer, Question, ReplicationCount
from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.core.fields import Document, Instant, Name
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.state import State
from app.simulation import Plan, replicate, set_up


class RiskRequest(Question):
    replications: ReplicationCount = 400
    promises: dict[Name, Instant] = Field(default_factory=dict)
    """Dates by order id, in place of those that were quoted."""


class OrderRisk(Document):
    order_id: str
    date: Instant
    basis: Literal["promise", "due_date"]
    chance: float
    """Of delivery by that date."""
    expected_at: Instant | None
    """The median. Null if the order is more likely to be lost, or never done."""


class Risks(Answer):
    orders: tuple[OrderRisk, ...]
    """Every open order that has a date, the least likely first."""
    by_day: bool = False
    """The twin knows dates alone: a date is met by a delivery at any time of its day."""


def check_risks(
    model: Model,
    state: State,
    request: RiskRequest,
    quoted: Mapping[str, datetime] | None = None,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
) -> Risks:
    """Simulates the open orders, and returns each one's probability of meeting its date.

    The date is the request's, or else the one in `quoted`, or else the due date.
    """
    promises, open_orders = {**(quoted or {}), **request.promises}, [entry.order for entry in state.orders]
    dates = {order.id: date for order in open_orders if (date := promises.get(order.id, order.due_at))}
    not_open = sorted(request.promises.keys() - dates.keys())
    warnings = (
        *state.warnings,
        *predictor_warnings(state),
        *(f"Order {name!r} is not open, so it is left out." for name in not_open[:5]),
    )
    risks = []
    if dates:
        scenario = replace(scenario_of(model, state, WhatIf(seed=request.seed), plan=plan), watch=list(dates))
        runs = replicate(set_up(scenario), range(request.replications), progress=progress)
        completions = predicted(scenario, np.where(runs.completions == -inf, inf, runs.completions))
        chances = (completions <= [seconds_after(state.as_of, date) for date in dates.values()]).mean(axis=0)
        medians = quantiles_of(completions, [0.5])[0]
        risks = [
            OrderRisk(
                order_id=name,
                date=date,
                basis="promise" if name in promises else "due_date",
                chance=chance,
                expected_at=delivery_at(state.as_of, median, model, state.timezone),
            )
            for (name, date), chance, median in zip(
                dates.items(), chances.tolist(), medians.tolist(), strict=True
            )
        ]
    risks.sort(key=lambda risk: (risk.chance, risk.date))
    return Risks(
        as_of=state.as_of,
        seed=request.seed,
        warnings=warnings,
        orders=tuple(risks),
        by_day=model.promises_days,
    )
