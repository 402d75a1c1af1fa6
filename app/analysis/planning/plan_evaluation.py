"""Evaluates a plan against the policy by simulation, with random durations, routes and new arrivals."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, nan
from typing import Literal, NamedTuple

import numpy as np

from app.analysis.scenarios.horizon import patient_horizon
from app.core.compilation import Floats
from app.core.fields import Document
from app.core.statistics import Estimate, estimate
from app.process.model import Model
from app.process.state import State
from app.scheduling import Budget
from app.simulation import Kernel, Plan, Scenario, Trace, set_up
from app.simulation.tables import DONE

Advice = Literal["adopt", "keep_plan", "keep_policy"]

_FEWEST_REPLICATIONS = 5
_ROUNDING = 1e-9


class Prospects(Document):
    profit: Estimate
    on_time_share: Estimate
    """Of the orders with a due date. Where no order has one, it is 1 with no `samples`."""
    lead_time_seconds: Estimate
    """The mean time from release until an order is delivered or lost."""


class Outlook(Document):
    """The plan evaluated by simulation, beside the policy.

    It covers the open orders and those that arrive while the plan runs, each followed until it leaves.
    """

    replications: int
    plan: Prospects
    policy: Prospects
    adopted_plan: Prospects | None = None
    """The plan that is being followed, if there is one."""
    gain: Prospects
    """The plan minus the policy, paired by replication on common random numbers."""
    advice: Advice
    reason: str


class _Runs(NamedTuple):
    profit: Floats
    on_time_share: Floats
    lead_time_seconds: Floats

    def less(self, other: "_Runs") -> "_Runs":
        return _Runs(*np.subtract(self, other))

    def prospects(self, undated: float = 1) -> Prospects:
        dated = self.on_time_share[~np.isnan(self.on_time_share)]
        return Prospects(
            profit=estimate(self.profit),
            on_time_share=estimate(dated) if len(dated) else Estimate.around(undated, 0, 0),
            lead_time_seconds=estimate(self.lead_time_seconds),
        )


def evaluate_plan(
    plan: Plan,
    adopted: Plan,
    model: Model,
    state: State,
    *,
    seed: int,
    until: float,
    budget: Budget,
    policy: Plan | None = None,
) -> Outlook:
    """Simulates `plan`, the policy and any `adopted` plan on common random numbers, and advises on one.

    The plan ends after `until` seconds. The budget's iterations are replications. `policy` holds the work
    that goes first even without a plan.
    """
    until = min(until, _turnover(model, state))
    base = Scenario(model, state, until + patient_horizon(model, state), seed, arrivals_until=until)
    plans: Mapping[str, Plan] = {"plan": plan, "policy": policy or {}} | (
        {"adopted_plan": adopted} if adopted else {}
    )
    kernels = [Kernel(set_up(replace(base, plan=each)), tracing=True) for each in plans.values()]
    scores = []
    for replication in range(budget.iterations or _FEWEST_REPLICATIONS):
        if not budget.left() and replication >= _FEWEST_REPLICATIONS:
            break
        scores.append([_score(kernel.trace(replication)) for kernel in kernels])
    runs = {name: _Runs(*own) for name, own in zip(plans, np.transpose(scores, (1, 2, 0)), strict=True)}
    advice, reason = _advice(runs["plan"], runs["policy"], runs.get("adopted_plan"))
    return Outlook(
        replications=len(scores),
        **{name: own.prospects() for name, own in runs.items()},
        gain=runs["plan"].less(runs["policy"]).prospects(undated=0),
        advice=advice,
        reason=reason,
    )


def _turnover(model: Model, state: State) -> float:
    """By when new orders far outnumber the open ones. A few stragglers hardly matter to later orders."""
    arrivals = model.arrivals
    if arrivals is None or not arrivals.demand_factor:
        return inf
    return (100 + 2 * len(state.orders)) * arrivals.interarrival.mean / arrivals.demand_factor


def _score(trace: Trace) -> tuple[float, float, float]:
    exits, count = trace.exits, max(len(trace.exits), 1)
    dated = exits[exits["due_at"] < inf]
    on_time = (dated["outcome"] == DONE) & (dated["ended_at"] <= dated["due_at"])
    lead_times = exits["ended_at"] - exits["released_at"]
    return trace.totals["profit"], on_time.mean() if len(dated) else nan, lead_times.sum() / count


def _advice(plan: _Runs, policy: _Runs, adopted: _Runs | None) -> tuple[Advice, str]:
    advantage = _advantage(plan, policy)
    if adopted and _advantage(adopted, policy) and (not advantage or _advantage(adopted, plan)):
        return "keep_plan", "Keep the adopted plan: it beats the policy, and this plan does not beat it."
    if advantage:
        return "adopt", f"Adopt the plan: it {advantage} than the policy does."
    if shortfall := _advantage(policy, plan):
        return "keep_policy", f"Keep the policy: the plan is worse, as the policy {shortfall}."
    return "keep_policy", "Keep the policy: once chance is allowed for, the plan is not clearly better."


def _advantage(runs: _Runs, rival: _Runs) -> str | None:
    """In words, how the runs significantly beat the rival's. Service counts only where profit is the same."""
    gain = runs.less(rival)
    if len(gain.profit) < 2:
        return None  # one replication cannot tell a gain from chance
    if not np.allclose(runs.profit, rival.profit, rtol=_ROUNDING):
        profit = estimate(gain.profit)
        return f"earns about {profit.mean:,.2f} more" if profit.low > 0 else None
    on_time = gain.prospects(undated=0).on_time_share
    if on_time.has_interval and on_time.low > _ROUNDING:
        return "delivers more orders on time"
    sooner = estimate(gain.lead_time_seconds).high < -1
    return "delivers sooner" if sooner and on_time.high >= 0 else None
