"""The state-task network as a sparse matrix.

Rounding is conservative: releases and ends move up to the next point of the grid, and deadlines down.
"""

from collections import defaultdict
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from app.core.compilation import NONE, Floats, Ints
from app.scheduling.problem import Problem, price
from app.scheduling.solution import Solution


class _Starts(NamedTuple):
    """Binary variables that trigger something, with the points at which each would begin and end."""

    columns: Ints
    begins: Ints
    ends: Ints
    modes: Ints


class Network:
    def __init__(self, problem: Problem, time_step: int) -> None:
        self._problem, self._data, self._time_step = problem, problem.shop, time_step
        self._matrix = _Matrix()
        self._starts: list[_Starts] = []
        self._deliveries: list[Ints] = []
        self._carried_on: list[int] = []
        self._beyond = int(problem.horizon // time_step) + 1

    def add_order(self, order: int) -> None:
        row, steps = self._data.orders[order], self._problem.steps_of(order)
        released, deadline = self._point_after(row["ready_at"]), int(row["deadline"] // self._time_step)
        for step in steps:
            earlier = [self._starts[before] for before in self._problem.before(step)]
            self._starts.append(self._add_starts(step, self._soonest(released, earlier), deadline))
            self._matrix.at_most(self._starts[step].columns, 1)
            for source in earlier:
                self._state_is_balanced(source, self._starts[step])
        lasts = [self._starts[step] for step in steps if self._data.steps["last"][step]]
        delivery = self._add_delivery(order, np.arange(self._soonest(released, lasts), deadline + 1))
        for source in lasts:
            self._state_is_balanced(source, delivery)

    def close(self) -> dict[str, Any]:
        """The MIP, as `scip` reads it."""
        self._agents_do_one_thing_at_a_time()
        data, under_way = self._data, len(self._carried_on)
        self._matrix.at_least(np.array(self._carried_on, int), under_way - data.most_preemptions)
        constant = float(data.orders["forfeit"].sum()) - data.preemption_penalty * under_way
        return {**self._matrix.arrays(), "constant": constant}

    def solution(self, values: Floats) -> Solution:
        """Work that the model starts on an order that it never delivers is left out."""
        steps, chosen = self._data.steps, values > 0.5
        delivered = [chosen[columns].any() for columns in self._deliveries]
        modes, starts = np.full(len(steps), NONE), np.zeros(len(steps))
        for step, options in enumerate(self._starts):
            for option in np.flatnonzero(chosen[options.columns]):
                if delivered[steps["order"][step]] or options.modes[option] == steps["running"][step]:
                    modes[step], starts[step] = (
                        options.modes[option],
                        options.begins[option] * self._time_step,
                    )
        return Solution.of(self._problem, modes, starts)

    def _seconds(self, points: Ints) -> Floats:
        return (points * self._time_step).astype(float)

    def _point_after(self, seconds: float) -> int:
        return int(min(np.ceil(seconds / self._time_step), self._beyond))

    def _soonest(self, released: int, earlier: list[_Starts]) -> int:
        return max([released, *(int(starts.ends.min(initial=self._beyond)) for starts in earlier)])

    def _add_starts(self, step: int, soonest: int, deadline: int) -> _Starts:
        row, points = self._data.steps[step], np.arange(soonest, deadline + 1)
        options = [np.empty((4, 0), int)]
        for mode in self._problem.modes_of(step):
            if mode == row["running"]:
                options.append(self._carry_on(mode, forced=row["mode_count"] == 0))
                continue
            begins, ends = (
                times / self._time_step for times in self._problem.times_of(mode, self._seconds(points))
            )
            useful = (begins < points + 1) & (ends <= deadline)
            columns = self._matrix.variables(np.zeros(useful.sum()))
            options.append(
                np.array([columns, points[useful], np.ceil(ends[useful]), [mode] * len(columns)], int)
            )
        return _Starts(*np.hstack(options))

    def _carry_on(self, mode: int, *, forced: bool) -> Ints:
        (column,) = self._matrix.variables([self._data.preemption_penalty], low=forced)
        self._carried_on.append(column)
        return np.array([[column], [0], [self._point_after(self._problem.end_of(mode, 0))], [mode]])

    def _add_delivery(self, order: int, points: Ints) -> _Starts:
        """Each point is priced by the profit curve, which needs none of the paper's disjunctions."""
        rows = self._data.orders[np.full(len(points), order)]
        columns = self._matrix.variables(price(rows, self._seconds(points))[1] - rows["forfeit"])
        self._matrix.at_most(columns, 1)
        self._deliveries.append(columns)
        return _Starts(columns, points, points, np.full(len(points), NONE))

    def _state_is_balanced(self, source: _Starts, sink: _Starts) -> None:
        """The state holds what it held before, plus what ends now, less what begins now."""
        points, matrix = np.unique(sink.begins), self._matrix
        held, rows = (
            matrix.variables(np.zeros(len(points)), binary=False),
            matrix.rows(0, np.zeros(len(points))),
        )
        matrix.put(rows, held, 1)
        matrix.put(rows[1:], held[:-1], -1)
        matrix.put(rows[np.searchsorted(points, sink.begins)], sink.columns, 1)
        arrives = np.searchsorted(points, source.ends)
        matrix.put(rows[arrives[arrives < len(points)]], source.columns[arrives < len(points)], -1)

    def _agents_do_one_thing_at_a_time(self) -> None:
        data, matrix = self._data, self._matrix
        columns, begins, ends, modes = np.hstack([np.empty((4, 0), int), *map(np.array, self._starts)])
        opens, closes = (
            np.ceil(data.seats["opens_at"] / self._time_step),
            np.floor(data.seats["closes_at"] / self._time_step),
        )
        for step in data.steps[data.under_way]:  # it ends before its seat shuts, even if the grid cannot tell
            ends[modes == step["running"]] = np.minimum(ends[modes == step["running"]], closes[step["seat"]])
        agents, under_way = data.modes["agent"][modes], np.isin(modes, data.steps["running"])
        for agent, (first, count) in enumerate(data.agents.tolist()):
            mine, seats = np.flatnonzero(agents == agent), slice(first, first + count)
            # Work can only pile up where some begins, and room only shrinks where a seat shuts.
            points = np.union1d(begins[mine], closes[seats][closes[seats] < inf])
            room = ((opens[seats, None] <= points) & (points < closes[seats, None])).sum(axis=0)
            self._cover(matrix.rows(-inf, room), points, columns[mine], begins[mine], ends[mine])
            instant = mine[(begins[mine] == ends[mine]) & ~under_way[mine]]
            if len(instant):  # tasks of no length share a seat that no work from an earlier point holds
                rows, at = matrix.rows(-inf, room), np.searchsorted(points, begins[instant])
                self._cover(rows, points, columns[mine], begins[mine] + ~under_way[mine], ends[mine])
                matrix.put(rows[at], columns[instant], 1 / np.bincount(at).max())

    def _cover(self, rows: Ints, points: Ints, columns: Ints, begins: Ints, ends: Ints) -> None:
        """Counts each column in the rows of the points from its begin until before its end."""
        high = np.searchsorted(points, ends)
        counts = np.maximum(high - np.searchsorted(points, begins), 0)
        covered = np.arange(counts.sum()) + np.repeat(high - np.cumsum(counts), counts)
        self._matrix.put(rows[covered], np.repeat(columns, counts), 1)


class _Matrix:
    """A model that maximises over variables between zero and one, built many entries at a time."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Any]] = defaultdict(list)
        self._width = self._height = 0

    def variables(self, gains: ArrayLike, *, low: float = 0, binary: bool = True) -> Ints:
        first, self._width = self._width, self._width + self._add(gains=gains, lows=low, binary=binary)
        return np.arange(first, self._width)

    def rows(self, least: float, most: ArrayLike) -> Ints:
        first, self._height = self._height, self._height + self._add(least=least, most=most)
        return np.arange(first, self._height)

    def put(self, rows: Ints, columns: Ints, value: float) -> None:
        self._add(rows=rows, columns=columns, values=value)

    def at_most(self, columns: Ints, limit: float) -> None:
        self.put(self.rows(-inf, [limit]), columns, 1)

    def at_least(self, columns: Ints, limit: float) -> None:
        self.put(self.rows(limit, [inf]), columns, 1)

    def arrays(self) -> dict[str, Floats]:
        return {name: np.concatenate(parts) for name, parts in self._parts.items()}

    def _add(self, **parts: ArrayLike) -> int:
        arrays = np.broadcast_arrays(*parts.values())
        for name, array in zip(parts, arrays, strict=True):
            self._parts[name].append(array)
        return len(arrays[0])
