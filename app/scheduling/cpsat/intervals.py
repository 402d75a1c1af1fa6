"""The problem as a CP-SAT model. Times are in units of the problem's grain."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import pairwise, permutations
from math import inf
from typing import Any, NamedTuple

import numpy as np
from ortools.sat.python.cp_model import CpModel, Domain, LinearExpr

from app.core.compilation import NONE
from app.scheduling.cpsat.timings import timings
from app.scheduling.problem import worth_at
from app.scheduling.solution import Solution


class _Way(NamedTuple):
    mode: int
    chosen: Any
    setup: float


class _Step(NamedTuple):
    start: Any
    end: Any
    ways: list[_Way]


class _Use(NamedTuple):
    """A stretch for which one of an agent's seats is taken."""

    start: Any
    length: int
    chosen: Any = True
    held: bool = False
    """The seat is not free even at the first instant: the work was under way, or the seat is closed."""


class Intervals:
    """Plans the orders that are added, around what `base` has planned for all others.

    With `hinted`, every variable is hinted with its value in `base`: CP-SAT makes little of a partial hint.
    """

    def __init__(self, base: Solution, *, hinted: bool) -> None:
        self.model = CpModel()
        self._base, self._hinted = base, hinted
        self._problem, self._data, self._grain = base.problem, base.problem.shop, base.problem.grain
        self._timings = cache(partial(timings, base.problem))
        self._families = np.union1d(self._data.modes["family"], self._data.seats["family"]).tolist()
        self._steps: dict[int, _Step] = {}
        self._busy: dict[int, list[_Use]] = defaultdict(list)
        self._carried_on: list[Any] = []
        self._terms: list[tuple[Any, float]] = []
        self._constant = 0.0
        self._latest = 0

    def add_order(self, order: int, latest: float = inf) -> None:
        row, steps = self._data.orders[order], self._problem.steps_of(order)
        deadline = int(max(min(row["deadline"], latest), 0) // self._grain)
        self._latest = max(self._latest, deadline)
        served = self._flag(self._base.done_at[order] < inf)
        for step in steps:
            self._steps[step] = self._add_step(step, served, deadline)
            self._step_follows_earlier_ones(step, served)
        self._order_earns_by_its_curve(order, served, deadline)

    def close(self) -> None:
        self._agents_do_one_thing_at_a_time()
        self._setups_follow_the_sequence()
        self._preemptions_are_limited()
        variables, weights = [term[0] for term in self._terms], [term[1] for term in self._terms]
        self.model.maximize(LinearExpr.weighted_sum(variables, weights) + self._constant)

    def solution(self, values: Sequence[int]) -> Solution:
        """`values` holds every variable's, by index."""
        modes, starts = self._base.modes.copy(), self._base.starts.copy()
        for index, step in self._steps.items():
            modes[index] = next((way.mode for way in step.ways if values[way.chosen.index]), NONE)
            starts[index] = values[step.start.index] * self._grain
        return Solution.of(self._problem, modes, starts)

    def _flag(self, hint: bool) -> Any:
        return self._number(0, 1, int(hint))

    def _number(self, low: int, high: int, hint: int) -> Any:
        variable = self.model.new_int_var(low, high, "")
        if self._hinted:
            self.model.add_hint(variable, min(max(hint, low), high))
        return variable

    def _units(self, seconds: float) -> int:
        return int(min(seconds, self._problem.horizon + self._grain) // self._grain)

    def _add_step(self, index: int, served: Any, deadline: int) -> _Step:
        row, base = self._data.steps[index], self._base
        soonest, soonest_end = (min(self._units(times[index]), deadline) for times in self._problem.earliest)
        was_start, was_end = self._units(base.starts[index]), self._units(base.ends[index])
        if base.modes[index] not in (NONE, row["running"]):  # a delay too is taken to start in its hours
            was_start = self._units(self._problem.times_of(base.modes[index], base.starts[index, None])[0][0])
        start, end = self._number(soonest, deadline, was_start), self._number(soonest_end, deadline, was_end)
        step, afresh = _Step(start, end, []), list[Any]()
        for mode, setup, length, starts in self._ways(index, soonest, deadline):
            carries_on = mode == row["running"]
            was_used = mode == base.modes[index] and setup == base.setups[index]
            chosen = self._flag(was_used and (carries_on or starts.contains(was_start)))
            step.ways.append(_Way(mode, chosen, setup))
            self.model.add_linear_expression_in_domain(start, starts).only_enforce_if(chosen)
            self.model.add(end == start + length).only_enforce_if([chosen, served] if carries_on else chosen)
            if (agent := int(self._data.modes["agent"][mode])) != NONE:
                self._busy[agent].append(_Use(start, length, chosen, carries_on))
            (self._carried_on if carries_on else afresh).append(chosen)
        self._step_is_done_once(index, step, afresh, served)
        return step

    def _ways(self, step: int, soonest: int, deadline: int) -> Iterator[tuple[int, float, int, Domain]]:
        """Each mode, with a setup, a length and the starts that give it."""
        for mode in self._problem.modes_of(step):
            if mode == self._data.steps["running"][step]:
                yield mode, 0, self._units(self._problem.end_of(mode, 0)), Domain(0, 0)
                continue
            families = self._families if self._data.modes["family"][mode] != NONE else [NONE]
            for setup in sorted({self._problem.setup_of(mode, family) for family in families}):
                for length, starts in self._timings(mode, setup).items():
                    in_time = starts.intersection_with(Domain(soonest, deadline - length))
                    if not in_time.is_empty():
                        yield mode, setup, length, in_time

    def _step_is_done_once(self, index: int, step: _Step, afresh: list[Any], served: Any) -> None:
        """Only work under way can go on for an order that is given up."""
        row = self._data.steps[index]
        if row["running"] == NONE:
            self.model.add_exactly_one([*afresh, ~served])
            return
        self.model.add_at_most_one([*afresh, ~served])
        self.model.add_at_most_one(way.chosen for way in step.ways)
        self.model.add_bool_or(
            [*(way.chosen for way in step.ways), *([~served] if row["mode_count"] else [])]
        )

    def _step_follows_earlier_ones(self, step: int, served: Any) -> None:
        for earlier in self._problem.before(step):
            self.model.add(self._steps[step].start >= self._steps[earlier].end).only_enforce_if(served)

    def _order_earns_by_its_curve(self, order: int, served: Any, deadline: int) -> None:
        row, steps = self._data.orders[order], self._problem.steps_of(order)
        soonest = self._units(self._problem.earliest[1][steps].max(initial=row["ready_at"]))
        was = self._units(self._base.done_at[order]) if self._base.done_at[order] < inf else NONE
        pieces, done = [], []
        possible = row["ready_at"] <= row["deadline"]
        for first, last in self._straight_pieces(order, soonest, deadline) if possible else ():
            inside = first <= was <= last
            piece, beyond = self._flag(inside), self._number(0, last - first, (was - first) * inside)
            self.model.add(beyond <= (last - first) * piece)
            at_first, at_last = (worth_at(row, float(time * self._grain)) for time in (first, last))
            slope = (at_last - at_first) / max(last - first, 1)
            self._terms += [(piece, at_first - row["forfeit"]), (beyond, slope)]
            pieces.append(piece)
            done.append(first * piece + beyond)
        self._constant += row["forfeit"]
        self.model.add_exactly_one([*pieces, ~served])
        ends = [self._steps[step].end for step in steps if self._data.steps["last"][step]]
        finish = self._number(0, deadline, min(soonest, deadline) if was == NONE else was)
        self.model.add(finish == sum(done)).only_enforce_if(served)
        if self._problem.sooner_is_better:
            for end in ends:
                self.model.add(finish >= end).only_enforce_if(served)
        else:
            self._finish_is_exact(order, finish, served)

    def _finish_is_exact(self, order: int, finish: Any, served: Any) -> None:
        """Where waiting pays, an order must not be priced later than its last step ends."""
        lasts = [step for step in self._problem.steps_of(order) if self._data.steps["last"][step]]
        ends = [(self._steps[step].end, self._base.ends[step]) for step in lasts]
        ready_at, equal = self._data.orders["ready_at"][order], []
        for end, was in ends or [(self._units(ready_at), ready_at)]:
            equal.append(self._flag(was == self._base.done_at[order]))
            self.model.add(finish >= end).only_enforce_if(served)
            self.model.add(finish <= end).only_enforce_if(equal[-1])
        self.model.add_bool_or([*equal, ~served])

    def _straight_pieces(self, order: int, soonest: int, deadline: int) -> Iterator[tuple[int, int]]:
        row = self._data.orders[order]
        corners = [self._units(row[date]) + 1 for date in ("earliest_at", "due_at")]
        cuts = sorted(
            {soonest, deadline + 1, *(corner for corner in corners if soonest < corner <= deadline)}
        )
        if soonest <= deadline:
            yield from ((first, beyond - 1) for first, beyond in pairwise(cuts))

    def _agents_do_one_thing_at_a_time(self) -> None:
        base = self._base
        fixed = base.starts <= self._latest * self._grain
        fixed[list(self._steps)] = False
        agents = np.where(fixed, base.agents, NONE)
        carried_on = base.modes == self._data.steps["running"]
        for agent, planned in self._busy.items():
            first, count = self._data.agents[agent].item()
            taken = [(base.starts[s], base.ends[s], carried_on[s]) for s in np.flatnonzero(agents == agent)]
            for opens_at, closes_at, _ in self._data.seats[first : first + count].tolist():
                taken += [(0, opens_at, True), (closes_at, inf, True)]
            uses = planned + [
                _Use(self._units(start), self._units(end) - self._units(start), held=bool(held))
                for start, end, held in taken
            ]
            intervals = [self._interval(use.start, use.length, use) for use in uses if use.length]
            if count == 1:
                self.model.add_no_overlap(intervals)
            else:
                self.model.add_cumulative(intervals, [1] * len(intervals), count)
            self._instant_tasks_find_a_free_seat(uses, count)

    def _instant_tasks_find_a_free_seat(self, uses: list[_Use], seats: int) -> None:
        """Time is counted in halves. Tasks of no length share a seat in the first half of a unit of time,
        and other work starts in the second.
        """
        instants = [self._interval(2 * use.start, 1, use) for use in uses if not use.length and not use.held]
        if not instants:
            return
        lasting = [
            self._interval(2 * use.start + 1 - use.held, 2 * use.length - 1 + use.held, use)
            for use in uses
            if use.length
        ]
        demands = [1] * len(instants) + [len(instants)] * len(lasting)
        self.model.add_cumulative(instants + lasting, demands, seats * len(instants))

    def _interval(self, start: Any, length: int, use: _Use) -> Any:
        return self.model.new_optional_fixed_size_interval_var(start, length, use.chosen, "")

    def _setups_follow_the_sequence(self) -> None:
        """It takes all orders to have been added."""
        modes, by_agent = self._data.modes, defaultdict[int, dict[int, list[_Way]]](dict)
        for index, step in self._steps.items():
            for way in step.ways:
                if modes["family"][way.mode] != NONE:
                    by_agent[modes["agent"][way.mode]].setdefault(index, []).append(way)
        for agent, ways in by_agent.items():
            self._add_circuit(agent, ways)

    def _add_circuit(self, agent: int, ways: dict[int, list[_Way]]) -> None:
        """A tour from the outset, which is `NONE`, through the steps that the agent does, and back."""
        data, nodes = self._data, {step: node for node, step in enumerate([NONE, *ways])}
        families = {step: int(data.modes["family"][own[0].mode]) for step, own in ways.items()}
        families[NONE] = int(data.seats["family"][data.agents["first_seat"][agent]])
        tour = [NONE, *(s for s in self._base.tasks() if s in ways and self._base.agents[s] == agent), NONE]
        was_next, arcs = set(pairwise(tour)), [(0, 0, self._flag(len(tour) == 2))]
        for step, own in ways.items():
            arcs.append((nodes[step], nodes[step], elsewhere := self._flag(step not in tour)))
            self.model.add_exactly_one([elsewhere, *(way.chosen for way in own)])
        for earlier, later in permutations(nodes, 2):
            arcs.append((nodes[earlier], nodes[later], follows := self._flag((earlier, later) in was_next)))
            if later == NONE:
                continue
            setup = self._problem.setup_of(ways[later][0].mode, families[earlier])
            self.model.add_bool_or([~follows, *(way.chosen for way in ways[later] if way.setup == setup)])
            if earlier != NONE:
                self.model.add(self._steps[later].start >= self._steps[earlier].end).only_enforce_if(follows)
        self.model.add_circuit(arcs)

    def _preemptions_are_limited(self) -> None:
        data, base = self._data, self._base
        others = [step for step in data.under_way if step not in self._steps]
        elsewhere = int((base.modes[others] != data.steps["running"][others]).sum())
        self.model.add(len(self._carried_on) - sum(self._carried_on) + elsewhere <= data.most_preemptions)
        self._terms += [(carried_on, data.preemption_penalty) for carried_on in self._carried_on]
        self._constant -= data.preemption_penalty * len(self._carried_on)
