"""Rolling-horizon rescheduling inside a simulation. Solving takes simulated time, while the work goes on."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from math import inf
from time import monotonic
from typing import Annotated, Any, Literal, Self

import simpy
from pydantic import Field, model_validator

from app.analysis.planning.rollouts import choose_plan
from app.core.fields import HOUR, Document, Seconds
from app.core.limits import REPLICATIONS, SOLVER_SECONDS
from app.core.progress import Progress
from app.process.model import Model
from app.process.timetable import on_tick
from app.scheduling import Budget, Disruption, Solver, formulate, risk_of, solve, warm_up
from app.simulation import Plan, Run, Setup, Trace
from app.simulation.simpy_engine.clock import At, Stage


class ClosedLoop(Document):
    """A policy that plans afresh as things change, and follows each plan until the next is ready."""

    on_arrival: bool = True
    """Plan whenever an order arrives. A change to the process or to who is there always calls for a plan."""
    every: Annotated[Seconds, Field(ge=1)] | None = None
    """Plan when the last plan is this old."""
    solver: Solver = "search"
    time_limit: Annotated[Seconds, Field(gt=0, le=HOUR), SOLVER_SECONDS] = 1
    """For each plan."""
    iterations: Annotated[int, Field(ge=1, le=10**9)] | None = 3000
    """Plans that the search may try each time. While this ends it and not the clock, runs are repeatable."""
    solve_time: Seconds | Literal["measured"] | None = None
    """The simulated time until a plan is ready. By default all of `time_limit`."""
    time_step: Annotated[Seconds, Field(ge=1)] | None = None
    """The grid of `stn`."""
    horizon: Literal["rolling", "shrinking"] = "rolling"
    """A plan reaches to the last date on which an order is lost, or only to the end of the run."""
    disruption: Disruption = Disruption()
    rollouts: Annotated[int, Field(ge=0, le=10_000), REPLICATIONS] = 0
    """Simulate several candidate plans this often each, with sampled arrivals, and follow the best."""

    @model_validator(mode="after")
    def _has_a_trigger(self) -> Self:
        if not self.on_arrival and self.every is None:
            raise ValueError("a closed loop needs on_arrival, every, or both")
        return self


@dataclass(frozen=True)
class ClosedRun:
    trace: Trace
    solves: list[float]
    """The seconds that each plan really took to make."""


def run_closed_loop(
    setup: Setup, loop: ClosedLoop, replication: int = 0, progress: Progress | None = None, until: float = inf
) -> ClosedRun:
    """Runs one replication under rescheduling on the SimPy engine, and returns its trace and solve times.

    It shares its random numbers with the kernel's replication of that number, so the two can be paired.
    After `until` seconds it makes no more plans.
    """
    warm_up()
    run = Run(setup, replication)
    planner = _Planner(run, loop, progress, min(until, setup.scenario.horizon))
    return ClosedRun(run.finish(), planner.solves)


class _Planner:
    """Sees only `Run.state` and the model in force: no future arrival, no drawn duration, no later change."""

    def __init__(self, run: Run, loop: ClosedLoop, progress: Progress | None, until: float) -> None:
        self.solves: list[float] = []
        self._until = until
        self._run, self._loop, self._progress, self._env = run, loop, progress, run.env
        self._arrival = self._env.event()
        self._change = self._env.event()
        run.on_arrival.append(lambda _: _signal(self._arrival))
        for change_at in run.setup.tables.phases["until"][:-1]:
            At(self._env, change_at, Stage.CLOSE).callbacks.append(lambda _: _signal(self._change))
        self._env.process(self._keep_planning())

    def _keep_planning(self) -> Generator[simpy.Event, Any, None]:
        """One plan at a time: orders that arrive while it is made are in the next, which starts at once."""
        env, loop = self._env, self._loop
        while env.now < self._until:
            yield At(env, env.now, Stage.CLOSE)
            self._arrival, self._change = env.event(), env.event()
            if not self._run.open_orders:
                yield self._arrival
                continue
            stale_at, plan = on_tick(env.now + (loop.every or inf)), self._plan()
            yield At(env, on_tick(env.now + self._solve_time()), Stage.CHANGE)
            self._run.follow(plan)
            stale = At(env, stale_at, Stage.CLOSE) | self._change
            yield stale | self._arrival if loop.on_arrival else stale

    def _plan(self) -> Plan:
        loop = self._loop
        budget = Budget(loop.time_limit, loop.iterations, self._report)
        state, model = self._run.state(), self._model()
        horizon = self._until - self._env.now if loop.horizon == "shrinking" else None
        problem = formulate(model, state, loop.disruption, horizon)
        seed, risk = len(self.solves), risk_of(model)
        share = budget.part(1 / 3) if loop.rollouts else budget
        solution = solve(problem, share, loop.solver, seed=seed, time_step=loop.time_step, risk=risk).solution
        if loop.rollouts:
            cautious = solve(problem, budget.part(1 / 2), "search", seed=seed + 1, risk=risk.with_arrivals())
            plan = choose_plan(
                [solution, cautious.solution],
                model,
                state,
                replace(budget, iterations=loop.rollouts),
                seed=seed,
                reorder=loop.disruption == Disruption(),  # another ranking would not keep to the limits
            )
        else:
            plan = solution.plan()
        self.solves.append(monotonic() - budget.began)
        return plan

    def _model(self) -> Model:
        scenario, now = self._run.setup.scenario, self._run.setup.instant(self._env.now)
        begun = [start for start in scenario.later_models if start <= now]
        return scenario.later_models[max(begun)] if begun else scenario.model

    def _solve_time(self) -> float:
        given = self._loop.solve_time
        return (
            self._loop.time_limit if given is None else self.solves[-1] if isinstance(given, str) else given
        )

    def _report(self, _: float) -> None:
        if self._progress:
            self._progress(min(self._env.now / max(self._until, 1), 1))


def _signal(news: simpy.Event) -> None:
    if not news.triggered:
        news.succeed()
