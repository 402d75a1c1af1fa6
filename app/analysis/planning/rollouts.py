"""Chooses among candidate plans by rollouts: short simulations with sampled durations and arrivals.

A rollout follows only the first half of a plan, and a dispatch rule from there on. Planned work goes before
all other, so a whole plan would starve the sampled arrivals, which in truth the next plan takes in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from app.analysis.scenarios.horizon import patient_horizon
from app.core.random_numbers import key_of
from app.process.caching import per_model
from app.process.model import Model
from app.process.state import State
from app.scheduling import Budget, Solution
from app.simulation import Assignment, Plan, Scenario, replicate, set_up
from app.simulation.simpy_engine.plans import plan_tables


class _Candidate(NamedTuple):
    plan: Plan
    first_half: Plan


def choose_plan(
    solutions: Sequence[Solution], model: Model, state: State, budget: Budget, *, seed: int, reorder: bool
) -> Plan:
    """The plan that earns most on common random numbers; the first solution's unless another beats it.

    The budget's iterations are replications. With `reorder`, each solution is also tried with its work ranked
    by the completion of the order, which ages better than start times where durations vary.
    """
    first = solutions[0]
    if len(state.orders) < 2 or not (tasks := first.tasks()):
        return first.plan()
    halfway = float(np.median(first.starts[tasks]))
    until = float(np.median(np.minimum(first.done_at, first.problem.horizon)))
    # A stream of their own keeps the rollouts from drawing the very future of the run that they advise.
    seed = key_of(f"rollouts {seed}") % 2**62
    horizon = until + patient_horizon(model, state)
    setup = set_up(Scenario(_under_base_rule(model), state, horizon, seed, arrivals_until=until))
    best, most = first.plan(), -inf
    for candidate in (c for solution in solutions for c in _candidates(solution, halfway, reorder)):
        if not budget.left():
            break
        agents, starts = plan_tables(setup, candidate.first_half, range(len(state.orders)))
        planned = replace(setup, tables=setup.tables._replace(planned_agent=agents, planned_start=starts))
        profit = replicate(planned, range(budget.iterations or 1), threads=1).totals["profit"].mean()
        if profit > most:
            best, most = candidate.plan, profit
    return best


def _candidates(solution: Solution, halfway: float, reorder: bool) -> Iterator[_Candidate]:
    problem, by_start = solution.problem, solution.plan()
    plans, cut = [by_start], problem.instant(halfway)
    if reorder:
        completions = map(problem.instant, np.minimum(solution.done_at, problem.horizon).tolist())
        done_at = dict(zip(problem.orders, completions, strict=True))
        plans.append({key: Assignment(agent, done_at[key[0]]) for key, (agent, _) in by_start.items()})
    for plan in plans:
        yield _Candidate(plan, {key: plan[key] for key, (_, start) in by_start.items() if start <= cut})


@per_model
def _under_base_rule(model: Model) -> Model:
    """The composite rule stands in for the plans to come, since it weighs what they weigh."""
    priority = ("profit", "due_date", "shortest_remaining")
    return model.replace(policy=model.policy.model_copy(update={"priority": priority}))
