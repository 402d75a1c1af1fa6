"""The probability that each open order meets its promised date, or else its due date."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import starmap
from typing import Literal

from pydantic import Field

from app.analysis.prediction.dates import predict
from app.analysis.prediction.days import delivery_at
from app.analysis.promises.standing import DateChance, Promised, Samples, Standing, chance_of
from app.analysis.question import Answer, Question, ReplicationCount
from app.analysis.sampling.samples import Sampling, SimulationMethod
from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.core.compilation import Floats
from app.core.fields import Document, Instant, Name
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.process.orders import Order
from app.process.state import State
from app.simulation import Plan, Scenario


class RiskRequest(Question):
    replications: ReplicationCount = 400
    promises: dict[Name, Instant] = Field(default_factory=dict)
    """Dates by order id, in place of those that were quoted."""
    method: SimulationMethod = "auto"
    """As for a quote."""


class OrderRisk(Document):
    order_id: str
    date: Instant
    """The earlier of its first and its latest promise, or else its due date."""
    basis: Literal["promise", "due_date"]
    chance: float
    """Of delivery by that date."""
    expected_at: Instant | None
    """The median. Null if the order is more likely to be lost, or never done."""
    first_promise: DateChance | None = None
    latest_promise: DateChance | None = None


class Risks(Answer):
    orders: tuple[OrderRisk, ...]
    """Every open order that has a date, the least likely first."""
    by_day: bool = False
    """The twin knows dates alone: a date is met by a delivery at any time of its day."""


def check_risks(
    model: Model,
    state: State,
    request: RiskRequest,
    quoted: Standing | None = None,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
) -> Risks:
    """Simulates the open orders, and returns each one's probability of meeting its date.

    The date is the request's, or else the earlier of those in `quoted`, or else the due date.
    """
    promises = {**(quoted or {}), **{name: Promised(at, at) for name, at in request.promises.items()}}
    dates = {e.order.id: date for e in state.orders if (date := date_to_meet(e.order, promises))}
    not_open = sorted(request.promises.keys() - dates.keys())
    scenario = scenario_of(model, state, WhatIf(seed=request.seed), plan=plan)

    def risk(name: str, times: Floats) -> OrderRisk:
        promised = promises.get(name)
        return OrderRisk(
            order_id=name,
            **vars(chance_of(dates[name], times, state.as_of)),
            basis="promise" if promised else "due_date",
            expected_at=median_date(times, scenario),
            first_promise=chance_of(promised.first, times, state.as_of) if promised else None,
            latest_promise=chance_of(promised.latest, times, state.as_of) if promised else None,
        )

    samples, warnings = predicted_orders(
        scenario, list(dates), Sampling(request.replications, request.method), progress
    )
    risks = list(starmap(risk, samples.items()))
    risks.sort(key=lambda risk: (risk.chance, risk.date))
    return Risks(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(*warnings, *(f"Order {name!r} is not open, so it is left out." for name in not_open[:5])),
        orders=tuple(risks),
        by_day=model.promises_days,
    )


def date_to_meet(order: Order, standing: Standing) -> datetime | None:
    """The earlier of the first and the latest promise, so that quoting again hides no risk."""
    promised = standing.get(order.id)
    return min(promised.first, promised.latest) if promised else order.due_at


def median_date(times: Floats, scenario: Scenario) -> datetime | None:
    state = scenario.state
    return delivery_at(state.as_of, quantiles_of(times, [0.5]).item(), scenario.model, state.timezone)


def completion_samples(
    scenario: Scenario,
    order_ids: Sequence[str],
    replications: int,
    progress: Progress | None = None,
) -> Samples:
    """The completions of these open orders, with every order simulated. One that is lost is never done."""
    return predicted_orders(scenario, order_ids, Sampling(replications, "exact"), progress)[0]


def predicted_orders(
    scenario: Scenario, order_ids: Sequence[str], sampling: Sampling, progress: Progress | None
) -> tuple[Samples, tuple[str, ...]]:
    """The predicted completions of these open orders, and the warnings that go with them."""
    if not order_ids:
        return {}, scenario.state.warnings
    prediction = predict(replace(scenario, watch=order_ids), sampling, progress)
    samples = dict(zip(order_ids, prediction.times.T.copy(), strict=True))
    return samples, prediction.all_warnings(scenario)
