"""What becomes of the open orders, and what the process earns."""

from math import inf

import numpy as np

from app.analysis.estimates import Estimate, estimate, instant_after, quantiles_of
from app.analysis.horizon import patient_horizon
from app.analysis.question import Answer, Levels, Question, ReplicationCount
from app.process.fields import Document, Instant, Seconds
from app.process.model import Model, Policy
from app.process.state import State
from app.simulation import Plan, Progress, Scenario, replicate, set_up


class ForecastRequest(Question):
    horizon: Seconds | None = None
    """By default, until every open order has left."""
    replications: ReplicationCount = 400
    quantiles: Levels = (0.1, 0.5, 0.9)
    policy: Policy | None = None
    """By default the model's."""


class OrderForecast(Document):
    id: str
    completion_at: tuple[Instant | None, ...]
    """For each quantile. Null where the order is lost, or not done within the horizon."""


class Forecast(Answer):
    orders: tuple[OrderForecast, ...]
    profit: Estimate


def forecast(
    model: Model,
    state: State,
    request: ForecastRequest,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
) -> Forecast:
    model = model.replace(policy=request.policy) if request.policy else model
    ids = [entry.order.id for entry in state.orders]
    horizon = patient_horizon(model, state) if request.horizon is None else request.horizon
    scenario = Scenario(model, state, horizon, request.seed, plan=plan or {}, watch=ids)
    runs = replicate(set_up(scenario), range(request.replications), progress=progress)
    completions = quantiles_of(np.where(runs.completions == -inf, inf, runs.completions), request.quantiles)
    return Forecast(
        as_of=state.as_of,
        seed=request.seed,
        warnings=state.warnings,
        orders=tuple(
            OrderForecast(id=name, completion_at=tuple(instant_after(state.as_of, at) for at in own))
            for name, own in zip(ids, completions.T.tolist(), strict=True)
        ),
        profit=estimate(runs.totals["profit"]),
    )
