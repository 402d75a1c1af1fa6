"""Checks that a solution is feasible. It shares no logic with the solvers, and every plan passes it."""

from collections.abc import Iterator
from math import inf

import numpy as np
from numpy.typing import NDArray

from app.core.compilation import NONE, Floats
from app.process.timetable import working_times
from app.scheduling.solution import Solution


class BrokenPlan(RuntimeError):
    """A solver made a mistake. The input is not at fault."""


def check(solution: Solution) -> None:
    """Raises `BrokenPlan` if the solution violates a constraint."""
    for fault in faults(solution):
        raise BrokenPlan(fault)


def faults(solution: Solution) -> Iterator[str]:
    """A message for the first violation of each constraint."""
    checker = _Checker(solution)
    yield from (unqualified := list(checker.agents_are_qualified()))
    if not unqualified and checker.planned.any():
        yield from checker.work_fits_the_hours()
        yield from checker.steps_keep_their_order()
        yield from checker.orders_are_whole_or_given_up()
        yield from checker.agents_do_one_thing_at_a_time()
    yield from checker.work_under_way_is_respected()


class _Checker:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem, self.data = solution, solution.problem, solution.problem.shop
        self.steps, self.starts, self.ends = self.data.steps, solution.starts, solution.ends
        self.planned = solution.modes != NONE
        self.carried_on = self.planned & (solution.modes == self.steps["running"])

    def agents_are_qualified(self) -> Iterator[str]:
        offset = self.solution.modes - self.steps["first_mode"]
        own = (offset >= 0) & (offset < self.steps["mode_count"])
        yield from self._report(self.planned & ~own & ~self.carried_on, "goes to an agent who may not do it")

    def work_fits_the_hours(self) -> Iterator[str]:
        modes = self.data.modes[self.solution.modes]

        def hours(starts: Floats, ends: Floats) -> Floats:
            return working_times(self.data.spans, self.data.bounds, modes["calendar"].copy(), starts, ends)

        worked = np.where(modes["overtime"], self.ends - self.starts, hours(self.starts, self.ends))
        exact = (worked == modes["work"] + self._setups()) | (self.carried_on & (self.ends == inf))
        yield from self._report(
            self.planned & ~exact, "is not given the working time that it takes, with any setup"
        )
        begins = self.planned & ~self.carried_on & (modes["agent"] != NONE)
        yield from self._report(begins & (hours(self.starts, self.starts + 1) < 1), "starts outside a shift")

    def _setups(self) -> Floats:
        """What each step needs after the family that its agent had before."""
        modes, needed = self.data.modes[self.solution.modes], np.zeros(len(self.steps))
        steps = np.flatnonzero(self.planned & (modes["family"] != NONE))
        steps = steps[np.lexsort((self.starts[steps], modes["agent"][steps]))]
        own = modes[steps]
        at_outset = self.data.seats["family"][self.data.agents["first_seat"][own["agent"]]]
        before = np.where(np.diff(own["agent"], prepend=NONE) != 0, at_outset, np.roll(own["family"], 1))
        listed = (own["first_changeover"] != NONE) & (before != NONE)
        own["setup"][listed] = self.data.changeovers[(own["first_changeover"] + before)[listed]]
        needed[steps] = own["setup"] * (before != own["family"])
        return needed

    def steps_keep_their_order(self) -> Iterator[str]:
        ready = self.data.orders["ready_at"][self.steps["order"]]
        early = self.planned & ~self.carried_on & (self.starts < ready)
        yield from self._report(early, "starts before the order is released")
        waiting = np.repeat(np.arange(len(self.steps)), self.steps["predecessor_count"])
        free_at = np.zeros(len(self.steps))
        np.maximum.at(free_at, waiting, np.where(self.planned, self.ends, inf)[self.data.predecessors])
        yield from self._report(self.planned & (self.starts < free_at), "starts before an earlier step ends")

    def orders_are_whole_or_given_up(self) -> Iterator[str]:
        order, begins = self.steps["order"], self.planned & ~self.carried_on
        incomplete = np.isin(order, order[~self.planned])
        yield from self._report(begins & incomplete, "is planned, but other steps of the order are not")
        too_late = np.isin(order, order[self.planned & (self.ends > self.data.orders["deadline"][order])])
        yield from self._report(begins & too_late, "is planned, but the order is lost before it is done")

    def agents_do_one_thing_at_a_time(self) -> Iterator[str]:
        agents, lasts = self.solution.agents, self.ends > self.starts
        for agent in np.unique(agents[agents != NONE]):
            first, count = self.data.agents[agent]
            seats, mine = self.data.seats[first : first + count], (agents == agent) & lasts
            times = np.concatenate([self.starts[mine], seats["closes_at"][seats["closes_at"] < inf]])
            busy = _covering(times, self.starts[mine], self.ends[mine])
            # A task of no length may go ahead of work that starts then, but not of work under way.
            instants = self.starts[(agents == agent) & ~lasts & ~self.carried_on]
            held = _covering(instants, self.starts[mine] + 0.5 * ~self.carried_on[mine], self.ends[mine])
            times, busy = np.append(times, instants), np.append(busy, held + 1)
            short = times[busy > _covering(times, seats["opens_at"], seats["closes_at"])]
            if len(short):
                when = self.problem.instant(short.min()).isoformat()
                yield f"agent {self.problem.agents[agent]!r} has more tasks than hands at {when}"

    def work_under_way_is_respected(self) -> Iterator[str]:
        yield from self._report(self.carried_on & (self.starts != 0), "is under way, but carries on later")
        stopped = (self.steps["running"] != NONE) & ~self.carried_on
        yield from self._report(stopped & (self.steps["mode_count"] == 0), "may not be interrupted")
        if stopped.sum() > self.data.most_preemptions:
            yield f"{stopped.sum()} tasks are interrupted, and the limit is {self.data.most_preemptions}"

    def _report(self, violating: NDArray[np.bool_], fault: str) -> Iterator[str]:
        for step in np.flatnonzero(violating)[:1]:
            order = self.problem.orders[self.steps["order"][step]]
            yield f"{self.problem.nodes[step]!r} of order {order!r} {fault}"


def _covering(times: Floats, starts: Floats, ends: Floats) -> NDArray[np.intp]:
    """How many of the periods hold each time."""
    return np.searchsorted(np.sort(starts), times, "right") - np.searchsorted(np.sort(ends), times, "right")
