"""A plan for a problem: how and when each step is done, and what that earns."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from math import inf
from typing import Self

import numpy as np

from app.core.compilation import NONE, Floats, Ints, compiled, inline
from app.scheduling.problem import Problem, ProblemData, begins_at, ends_with_setup, price, setup_time
from app.simulation import Assignment, Plan


@dataclass(frozen=True, eq=False)
class Solution:
    """The mode, start and end of each step. One left out has the mode `NONE`, and its order is given up."""

    problem: Problem
    modes: Ints
    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, problem: Problem, modes: Ints, starts: Floats) -> Self:
        """Works out the ends, with setups. A start outside the agent's hours moves to their next shift."""
        modes, starts = modes.copy(), starts.astype(float)
        return cls(problem, modes, starts, _settle(problem.shop, modes, starts))

    @classmethod
    def idle(cls, problem: Problem) -> Self:
        """Carries on with the work under way, and starts nothing."""
        return cls.of(problem, problem.shop.steps["running"], np.zeros(len(problem.shop.steps)))

    @cached_property
    def done_at(self) -> Floats:
        """By order; infinite if it is given up."""
        orders = self.problem.shop.orders
        done = orders["ready_at"].copy()
        np.maximum.at(done, self.problem.shop.steps["order"], np.where(self.modes == NONE, inf, self.ends))
        return np.where(done <= orders["deadline"], done, inf)

    @cached_property
    def setups(self) -> Floats:
        """By step, the setup with which it begins."""
        return _setups(self.problem.shop, self.modes, self.starts)

    @cached_property
    def _prices(self) -> tuple[Floats, Floats]:
        return price(self.problem.shop.orders, self.done_at)

    @property
    def profits(self) -> Floats:
        return self._prices[0]

    @property
    def profit(self) -> float:
        return float(self.profits.sum())

    @property
    def preemptions(self) -> int:
        data = self.problem.shop
        return int((self.modes != data.steps["running"])[data.under_way].sum())

    @property
    def worth(self) -> float:
        """What the solvers maximise."""
        return float(self._prices[1].sum()) - self.preemptions * self.problem.shop.preemption_penalty

    def reaches(self, ceiling: float) -> bool:
        """It is worth that much, but for the error of floating-point sums."""
        return self.worth >= ceiling - 1e-9 * (1 + abs(self.worth))

    @property
    def agents(self) -> Ints:
        """By step; `NONE` for a delay, and for a step that is left out."""
        return np.append(self.problem.shop.modes["agent"], NONE)[self.modes]

    def tasks(self) -> list[int]:
        """The steps that somebody works on, by start."""
        steps = np.flatnonzero(self.agents != NONE)
        return list(map(int, steps[np.lexsort((self.ends[steps] > self.starts[steps], self.starts[steps]))]))

    def plan(self) -> Plan:
        """The solution as a `Plan` for the simulation. A task visited twice keeps its first assignment."""
        problem, agents, orders = self.problem, self.agents, self.problem.shop.steps["order"]
        return {
            (problem.orders[orders[step]], problem.nodes[step]): assignment(
                problem.agents[agents[step]],
                problem.instant(self.starts[step]),
                instant=self.ends[step] == self.starts[step],
            )
            for step in reversed(self.tasks())
        }


def assignment(agent: str, start_at: datetime, *, instant: bool) -> Assignment:
    """Engines rank planned work by its start, so a task of no length is put just ahead of its equals."""
    return Assignment(agent, start_at - timedelta(milliseconds=1) if instant else start_at)


@dataclass(frozen=True)
class Outcome:
    """A solver's result: its best solution, the upper bound that it proved, and any warnings."""

    solution: Solution
    ceiling: float = inf
    """No plan is worth more."""
    warnings: tuple[str, ...] = ()

    @property
    def optimal(self) -> bool:
        """No plan is better, even with the times as they were before they were rounded."""
        return self.solution.reaches(min(self.ceiling, self._ceilings[1]))

    @property
    def _ceilings(self) -> tuple[float, float]:
        problem = self.solution.problem
        profits, worths = (problem.relaxation or problem).ceilings
        return float(profits.sum()), float(worths.sum())

    @property
    def bound(self) -> float:
        """No plan earns more, after the penalty for its preemptions."""
        orders, solution = self.solution.problem.shop.orders, self.solution
        if self.optimal and not orders["urgency"].any():
            return solution.profit
        # Worth falls short of profit by no more than this, which is zero for orders with full terms.
        shortfall = float((orders["lost_profit"] - orders["forfeit"]).sum())
        return max(min(self.ceiling + shortfall, self._ceilings[0]), solution.profit)


@inline
def _cuts_in(data: ProblemData, modes: Ints, starts: Floats, index: int) -> bool:
    """A task of no length goes ahead of this step at the very start, so that it is interrupted after all."""
    found = False
    for other in range(len(modes)):
        if other != index and modes[other] != NONE and starts[other] <= 0:
            mode = data.modes[modes[other]]
            found |= mode.work == 0 and mode.agent == data.modes[modes[index]].agent
    return found


@compiled
def _setups(data: ProblemData, modes: Ints, starts: Floats) -> Floats:
    setups, families = np.zeros(len(modes)), np.array([seat.family for seat in data.seats])
    for index in np.argsort(starts):
        if modes[index] != NONE and data.modes[modes[index]].family != NONE:
            mode = data.modes[modes[index]]
            seat = data.agents[mode.agent].first_seat
            setups[index], families[seat] = setup_time(data.changeovers, mode, families[seat]), mode.family
    return setups


@compiled
def _settle(data: ProblemData, modes: Ints, starts: Floats) -> Floats:
    for index in range(len(modes)):
        if modes[index] == NONE:
            starts[index] = 0.0
            continue
        mode, running = data.modes[modes[index]], data.steps[index].running
        if running != NONE and starts[index] == 0:
            same = data.modes[running]
            if (
                same.agent == mode.agent
                and same.work == mode.work
                and not _cuts_in(data, modes, starts, index)
            ):
                modes[index] = running
        if mode.agent != NONE and modes[index] != running:
            starts[index] = begins_at(data.spans, data.bounds, mode, starts[index])
    ends, setups = np.zeros(len(modes)), _setups(data, modes, starts)
    for step in np.flatnonzero(modes != NONE):
        mode = data.modes[modes[step]]
        ends[step] = ends_with_setup(data.spans, data.bounds, mode, starts[step], setups[step])
    return ends
