"""Binds a solver to the standing promises, and finds those that its plan would break."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf
from time import monotonic

import numpy as np

from app.analysis.promises.risks import completion_samples
from app.analysis.promises.standing import EndangeredPromise, Samples, Standing, chance_of, endangered
from app.core.compilation import Floats
from app.core.statistics import quantiles_of
from app.process.model import Policy
from app.process.profit import seconds_after
from app.scheduling import Budget, Solution, solve
from app.scheduling.problem import Problem
from app.scheduling.solution import Outcome
from app.simulation import Plan, Scenario, replicate, set_up

_TRIAL, _MOST_REPLICATIONS = 20, 400
_SIMULATION_SHARE, _PROBE_SHARE = 0.08, 0.12
"""Of the time that is left: for one course's replications, and for one search for a feasible plan."""
_OUTWEIGHS = 10
"""A promise counts for more than so many of the most valuable orders."""


class PromiseCheck:
    """The standing promises' chances under the present course, which is `scenario`, and under other plans."""

    def __init__(self, scenario: Scenario, standing: Standing, budget: Budget) -> None:
        ids = [entry.order.id for entry in scenario.state.orders if entry.order.id in standing]
        self._scenario, self._standing, self._ids = replace(scenario, watch=ids), standing, ids
        began, setup = monotonic(), set_up(self._scenario)
        trial = replicate(setup, range(_TRIAL)).completions
        affordable = _TRIAL * _SIMULATION_SHARE * budget.left() / max(monotonic() - began, 1e-6)
        self._replications = int(np.clip(affordable, _TRIAL, _MOST_REPLICATIONS))
        self._simulated = np.where(trial == -inf, inf, trial).mean(axis=0)
        began = monotonic()
        self._before = self._under(scenario.plan)
        self.seconds = monotonic() - began
        """How long it takes to check a plan."""

    def deadlines(self) -> dict[str, tuple[float, ...]]:
        """For each order, deadlines in seconds for a plan of mean durations, from the safest to the last.

        The safest lets the order slip from where it is expected now by no more than its promise has to spare.
        """
        found = {}
        for name, expected in zip(self._ids, self._simulated.tolist(), strict=True):
            first, latest, confidence = self._standing[name]
            dates = [seconds_after(self._scenario.state.as_of, date) for date in (min(first, latest), latest)]
            sure_by = quantiles_of(self._before[name], [confidence]).item()
            safe = [min(date, expected + max(date - sure_by, 0)) for date in dates]
            found[name] = tuple(sorted({time for time in (*safe, dates[1]) if time >= 0}))
        return found

    def endangered_by(self, plan: Plan, policy: Policy | None = None) -> tuple[EndangeredPromise, ...]:
        """The promises that the plan endangers, if need be under another policy."""
        return endangered(self._standing, self._before, self._under(plan, policy), self._scenario.state.as_of)

    def broken_by(self, plan: Plan) -> tuple[tuple[EndangeredPromise, ...], tuple[EndangeredPromise, ...]]:
        """The promises that the plan endangers, and the others that are likely to fall with it or without."""
        after, as_of = self._under(plan), self._scenario.state.as_of
        harmed = endangered(self._standing, self._before, after, as_of)
        named, lost = {promise.order_id for promise in harmed}, []
        for name in self._ids:
            date, confidence = self._standing[name][1:]
            was, now = (chance_of(date, times[name], as_of).chance for times in (self._before, after))
            if name not in named and now < confidence / 2:
                lost.append(EndangeredPromise(order_id=name, date=date, chance=now, chance_before=was))
        return harmed, tuple(lost)

    def _under(self, plan: Plan, policy: Policy | None = None) -> Samples:
        scenario = replace(self._scenario, plan=plan)
        if policy:
            later = {start: model.replace(policy=policy) for start, model in scenario.later_models.items()}
            scenario = replace(scenario, model=scenario.model.replace(policy=policy), later_models=later)
        return completion_samples(scenario, self._ids, self._replications)


def solve_within(
    problem: Problem,
    deadlines: Mapping[str, Sequence[float]],
    budget: Budget,
    solver: Callable[[Problem, Budget], Outcome],
    seed: int,
) -> Outcome:
    """Solves with each order's first deadline that can be met. An order that meets none is planned freely.

    Short searches find which can be met together. The outcome's bound holds among plans that meet those.
    """
    if not deadlines:
        return solver(problem, budget)
    left = [list(deadlines.get(name, ())) for name in problem.orders]
    soonest = problem.shop.orders["ready_at"].copy()
    np.maximum.at(soonest, problem.shop.steps["order"], problem.earliest[1])
    left = [[time for time in own if time >= least] for own, least in zip(left, soonest, strict=True)]
    while any(left):
        limits = np.array([own[0] if own else inf for own in left])
        bound = _with_deadlines(problem, limits, _penalty(problem))
        probe = solve(bound, budget.part(_PROBE_SHARE), "search", seed=seed)
        if missed := _missed(probe.solution, limits):
            for order in missed:
                left[order] = left[order][1:] if budget.left() > budget.seconds / 2 else []
            continue
        found = solver(bound, budget)
        if _missed(found.solution, limits):
            warning = "The solver found no plan that keeps the promises, so this is that of a short search."
            found = Outcome(probe.solution, found.ceiling, (*found.warnings, warning))
        # No order pays the penalty, so it must not loosen the bound.
        return replace(found, solution=replace(found.solution, problem=_with_deadlines(problem, limits, 0)))
    return solver(problem, budget)


def _missed(solution: Solution, limits: Floats) -> list[int]:
    return list(np.flatnonzero((solution.done_at == inf) & (limits < inf)).tolist())


def _penalty(problem: Problem) -> float:
    at_stake = np.abs(problem.ceilings[1] - problem.shop.orders["forfeit"])
    return 1 + float(min(at_stake.sum(), _OUTWEIGHS * at_stake.max()))


def _with_deadlines(problem: Problem, limits: Floats, penalty: float) -> Problem:
    """An order that is not done by its limit is given up, at the cost of `penalty`."""
    orders = problem.shop.orders.copy()
    orders["deadline"] = np.minimum(orders["deadline"], np.floor(limits))
    orders["forfeit"] -= penalty * (limits < inf)
    relaxation = problem.relaxation and _with_deadlines(problem.relaxation, limits, penalty)
    return replace(problem, shop=problem.shop._replace(orders=orders), relaxation=relaxation)
