"""Schedules the open orders for the most profit, or else the most on time: who does each task, and when."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from math import ceil, inf
from time import monotonic
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from app.analysis.planning.binding import PromiseCheck, solve_within
from app.analysis.planning.influence import influence_share, influence_warnings
from app.analysis.planning.plan_evaluation import Outlook, best_of, evaluate_plan
from app.analysis.planning.plans import PlannedTask, plan_of, with_room_for_arrivals
from app.analysis.promises.standing import EndangeredPromise, Promised, Standing, listed
from app.analysis.question import Answer, Question
from app.analysis.scenarios.builder import WhatIf, scenario_of, with_expedited
from app.core.compilation import NONE
from app.core.fields import DAY, Document, Instant, Name, Seconds
from app.core.limits import REPLICATION_CEILING, REPLICATIONS, SIMULATED_YEARS, SOLVER_SECONDS
from app.core.progress import Progress
from app.core.statistics import instant_after, interval_warnings
from app.examples import example_model
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.scheduling import Budget, Disruption, Solution, Solver, formulate, risk_of, solve, warm_up
from app.scheduling.problem import Problem
from app.scheduling.solution import Outcome
from app.simulation import Plan

_EVALUATION_SHARE, _EVALUATION_SECONDS = 0.2, 0.3
"""The plan's evaluation gets this share of the time limit from the solver, and this much beyond it."""
_CHOICE_SHARE = 0.25
"""Of the evaluation's time and replications, those that choose how the plan makes room for new orders."""
_NO_CALL_INS = (
    "The plan's times and its bound count on no overtime or extra hands from `call_in`. The outlook has them."
)


class ScheduleRequest(Question):
    solver: Solver = "auto"
    time_limit: Annotated[Seconds, Field(le=DAY), SOLVER_SECONDS] = 5
    """It holds to within a tenth and a second. A solver that has nothing left to try stops sooner."""
    time_step: Annotated[Seconds, Field(ge=1)] | None = None
    """The grid of `stn`. By default a quarter of an hour, or more if nothing is lost by it or it must be."""
    horizon: Annotated[Seconds, Field(ge=1), SIMULATED_YEARS] | None = None
    """Plan only orders that can be done in this time. By default as far ahead as the orders need."""
    disruption: Disruption = Disruption()
    """Limits on interrupting work that is under way."""
    hedge: bool | None = None
    """Leave slack before due dates, as far as durations vary: less `profit` on paper, more to expect.

    By default `auto` and `search` do.
    """
    replications: Annotated[int, Field(ge=0), REPLICATIONS, REPLICATION_CEILING] = 400
    """For the `outlook`, which evaluates the plan by simulation. Fewer if time is short; 0 skips it."""
    break_promises: bool = False
    """Plan for profit alone. By default standing promises bind the solver and the advice."""
    promises: dict[Name, Instant] = Field(default_factory=dict)
    """Dates by order id, in place of those that were quoted."""

    @model_validator(mode="after")
    def _solver_can_hedge(self) -> Self:
        if self.hedge and self.solver in ("cpsat", "stn"):
            raise ValueError(f"{self.solver} cannot hedge; use the solver 'auto' or 'search'")
        return self


class PlannedOrder(Document):
    id: str
    completion_at: Instant | None
    """Null if the order is given up, or cannot be done within the horizon."""
    profit: float
    due_at: Instant | None = None


class PlannedDelay(Document):
    order_id: str
    delay: str
    start_at: Instant
    end_at: Instant


class Interruption(Document):
    order_id: str
    task: str
    agent: str
    """Who puts it down. `tasks` says who takes it up again, unless the order is given up."""


class Schedule(Answer):
    solver: Solver
    profit: float
    """Of the open orders, if every duration is its mean and every order takes its likely route."""
    bound: float
    """No plan earns more on those terms."""
    optimal: bool
    """It is proved that no plan is better."""
    solve_seconds: float
    outlook: Outlook | None
    orders: tuple[PlannedOrder, ...]
    tasks: tuple[PlannedTask, ...]
    """By start."""
    delays: tuple[PlannedDelay, ...]
    interruptions: tuple[Interruption, ...]
    reserves: dict[str, float]
    """By agent, the share of time that is kept free for rework and the less likely routes."""
    influence_share: float | None = None
    """The share of the orders' remaining time that is queueing. No plan can save more."""
    broken_promises: tuple[EndangeredPromise, ...] = ()
    """The standing promises that the plan endangers, then those that are likely to fall in any case."""


def schedule(
    model: Model,
    state: State,
    request: ScheduleRequest,
    *,
    adopted: Plan | None = None,
    standing: Standing | None = None,
    expedited: Mapping[str, datetime] | None = None,
    progress: Progress | None = None,
) -> Schedule:
    """Solves the scheduling problem within the request's time limit, and returns the plan with a bound.

    Its `outlook` simulates the plan against the policy, the simple rules, and any `adopted` plan.
    It keeps the `standing` promises where it can. The `expedited` orders go first under any of them.
    """

    def followed(plan: Plan) -> Plan:
        return with_expedited(plan, expedited or {}, model)

    def solver(problem: Problem, budget: Budget) -> Outcome:
        name = "search" if risk and risk.variance else request.solver
        return solve(problem, budget, name, seed=request.seed, time_step=request.time_step, risk=risk)

    whole = Budget(request.time_limit, progress=progress)
    influence = influence_share(model, state, request.seed)
    problem = formulate(model, state, request.disruption, request.horizon)
    has_dates = any(entry.order.due_at or entry.order.lost_at for entry in state.orders)
    hedges = has_dates and request.solver in ("auto", "search") if request.hedge is None else request.hedge
    risk = risk_of(model) if hedges else None
    standing = {**(standing or {}), **{name: Promised(at, at) for name, at in request.promises.items()}}
    check = None
    if any(entry.order.id in standing for entry in state.orders):
        present = scenario_of(model, state, WhatIf(seed=request.seed), plan=followed(adopted or {}))
        check = PromiseCheck(present, standing, whole)
    budget = whole.part(1 - _EVALUATION_SHARE if request.replications else 1)
    budget = budget.within(max(budget.seconds - 3 * check.seconds, budget.seconds / 2)) if check else budget
    deadlines = check.deadlines() if check and not request.break_promises else {}
    outcome = solve_within(problem, deadlines, budget, solver, request.seed)
    solution, solve_seconds = outcome.solution, monotonic() - whole.began
    tasks, outlook = _tasks(solution, state), None
    budget = replace(whole, seconds=whole.seconds + _EVALUATION_SECONDS, iterations=request.replications)
    until = float(solution.done_at.max(where=solution.done_at < inf, initial=0))
    if request.replications and tasks and model.arrivals and budget.left():
        late = {problem.orders[n] for n in np.flatnonzero(solution.done_at > problem.shop.orders["due_at"])}
        ways = list(with_room_for_arrivals(tasks, late, deadlines))
        plans = [followed(plan_of(way, state)) for way in ways]
        pilot = replace(budget.part(_CHOICE_SHARE), iterations=ceil(_CHOICE_SHARE * request.replications))
        tasks = ways[best_of(plans, model, state, seed=request.seed, until=until, budget=pilot)]
    plan = followed(plan_of(tasks, state))
    harmed, lost = check.broken_by(plan) if check else ((), ())
    binding = None if request.break_promises else check
    if request.replications and state.orders:
        outlook = evaluate_plan(
            plan,
            followed(adopted) if adopted else {},
            model,
            state,
            seed=request.seed,
            until=until,
            budget=budget,
            policy=followed({}),
            is_allowed=lambda rule: not (binding and binding.endangered_by(followed({}), rule)),
        )
        if binding:
            outlook = _heeding_promises(outlook, harmed, binding, followed({}) if adopted else None)
    return Schedule(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(
            *state.warnings,
            *([f"The plan endangers {listed(harmed)}."] if harmed else ()),
            *([f"The plan cannot save {listed(lost)}."] if lost else ()),
            *outcome.warnings,
            *_unplanned(solution),
            *([_NO_CALL_INS] if any(agent.call_in for agent in model.agents) else ()),
            *influence_warnings(model, influence),
            *(interval_warnings(outlook.replications) if outlook else ()),
        ),
        solver=request.solver,
        profit=solution.profit,
        bound=outcome.bound,
        optimal=outcome.optimal,
        solve_seconds=round(solve_seconds, 3),
        outlook=outlook,
        orders=_orders(solution, state),
        tasks=tasks,
        delays=_delays(solution),
        interruptions=_interruptions(solution),
        reserves=problem.reserves,
        influence_share=influence,
        broken_promises=(*harmed, *lost),
    )


def _heeding_promises(
    outlook: Outlook, harmed: tuple[EndangeredPromise, ...], check: PromiseCheck, policy: Plan | None
) -> Outlook:
    """Never advises a change that endangers a promise. `policy` is given while a plan is followed."""
    outlook = outlook.model_copy(update={"plan_can_stand_in": False}) if harmed else outlook
    if outlook.advice == "adopt" and harmed and outlook.advised_rule:
        advice = "switch_rule"
        reason = f"Switch to the rule '{outlook.advised_rule.name}': this plan endangers {listed(harmed)}."
    elif outlook.advice == "adopt" and harmed:
        advice, kept = ("keep_policy", "policy") if policy is None else ("keep_plan", "adopted plan")
        reason = f"Keep the {kept}: this plan endangers {listed(harmed)}."
    elif (
        outlook.advice == "keep_policy" and policy is not None and (by_policy := check.endangered_by(policy))
    ):
        advice, reason = "keep_plan", f"Keep the adopted plan: the policy endangers {listed(by_policy)}."
    else:
        return outlook
    return outlook.model_copy(update={"advice": advice, "reason": reason})


@cache
def warm_up_scheduling() -> None:
    """Compiles, or loads from the cache, all that a schedule runs, so that no time limit pays for it."""
    warm_up()
    state = State(now := datetime.now(UTC), (OpenOrder(Order(id="order", released_at=now)),))
    schedule(example_model("three-stage"), state, ScheduleRequest(solver="search", replications=1))


def _orders(solution: Solution, state: State) -> tuple[PlannedOrder, ...]:
    delivered = solution.done_at.clip(solution.problem.shop.orders["earliest_at"]).tolist()
    return tuple(
        PlannedOrder(
            id=entry.order.id,
            completion_at=instant_after(state.as_of, seconds),
            profit=profit,
            due_at=entry.order.due_at,
        )
        for entry, seconds, profit in zip(state.orders, delivered, solution.profits.tolist(), strict=True)
    )


def _tasks(solution: Solution, state: State) -> tuple[PlannedTask, ...]:
    problem, steps = solution.problem, solution.problem.shop.steps
    orders, agents = steps["order"].tolist(), solution.agents.tolist()
    starts, ends = solution.starts.tolist(), np.nan_to_num(solution.ends, posinf=problem.horizon).tolist()
    carries_on, visits = (solution.modes == steps["running"]).tolist(), Counter[tuple[int, str]]()
    begun_by = _interrupted(solution)

    def task(step: int) -> PlannedTask:
        entry, node, agent = state.orders[orders[step]], problem.nodes[step], problem.agents[agents[step]]
        visits[orders[step], node] += 1
        return PlannedTask(
            order_id=entry.order.id,
            task=node,
            agent=agent,
            start_at=problem.instant(starts[step]),
            end_at=problem.instant(ends[step]),
            visit=entry.visits.get(node, 0) + visits[orders[step], node],
            under_way=carries_on[step],
            taken_from=None if begun_by.get(step) == agent else begun_by.get(step),
            setup_seconds=solution.setups[step],
        )

    return tuple(map(task, solution.tasks()))


def _delays(solution: Solution) -> tuple[PlannedDelay, ...]:
    problem, orders = solution.problem, solution.problem.shop.steps["order"]
    waits = (solution.modes != NONE) & (solution.agents == NONE) & (solution.ends > solution.starts)
    return tuple(
        PlannedDelay(
            order_id=problem.orders[orders[step]],
            delay=problem.nodes[step],
            start_at=problem.instant(solution.starts[step]),
            end_at=problem.instant(solution.ends[step]),
        )
        for step in np.flatnonzero(waits)
    )


def _interrupted(solution: Solution) -> dict[int, str]:
    """By step, who has to put it down."""
    problem, running = solution.problem, solution.problem.shop.steps["running"]
    stopped = (int(step) for step in problem.shop.under_way if solution.modes[step] != running[step])
    return {step: problem.agents[problem.shop.modes["agent"][running[step]]] for step in stopped}


def _interruptions(solution: Solution) -> tuple[Interruption, ...]:
    problem, orders = solution.problem, solution.problem.shop.steps["order"]
    return tuple(
        Interruption(order_id=problem.orders[orders[step]], task=problem.nodes[step], agent=agent)
        for step, agent in _interrupted(solution).items()
    )


def _unplanned(solution: Solution) -> list[str]:
    """Warns of orders left unplanned although their customer would wait, since that is not by choice."""
    problem = solution.problem
    patient = problem.shop.orders["lost_at"] > problem.horizon + 1
    stranded = np.flatnonzero(patient & (solution.done_at == inf))
    if not len(stranded):
        return []
    return [
        f"{len(stranded):,} of the orders, such as {problem.orders[stranded[0]]!r}, cannot be done by "
        f"{problem.instant(problem.horizon):%Y-%m-%d %H:%M} UTC: the horizon is too short, "
        "nobody is there for one of their tasks, or their stock does not come."
    ]
