"""A station: the tasks that share a team, with the times at which orders came to them and left."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.core.compilation import Floats, Ints, Rows, compiled
from app.core.fields import HOUR, WEEK
from app.process.model import Agent
from app.process.timetable import advance, working_times

NOBODY = -1


@dataclass(frozen=True)
class Station:
    """The arrays have an entry for each visit, by arrival. Times are seconds since 1970."""

    tasks: tuple[str, ...]
    agents: tuple[Agent, ...]
    has_headcount: bool
    """Otherwise nobody is named, and the `count` of the one agent is a guess."""
    timetable: tuple[Rows, Ints]
    shifts: Ints
    """Each agent's calendar in the timetable."""
    hours: int
    """The calendar in which the station is open."""
    midnights: Floats | None
    """If its events have dates alone."""
    event: Ints
    task: Ints
    agent: Ints
    arrival: Floats
    start: Floats
    """The end, where the log has no start."""
    end: Floats
    logged_work: Floats

    def __len__(self) -> int:
        return len(self.event)

    @property
    def seats(self) -> int:
        return sum(agent.count for agent in self.agents)

    @cached_property
    def has_starts(self) -> bool:
        return self.midnights is None and bool((self.end > self.start).mean() > 0.5)

    def between(self, starts: Floats, ends: Floats, calendars: Ints | int | None = None) -> Floats:
        """Working time, by default in the station's hours."""
        chosen = np.full(len(starts), self.hours if calendars is None else calendars)
        return working_times(*self.timetable, chosen, starts, ends)

    def after(self, starts: Floats, work: Floats, calendars: Ints | int | None = None) -> Floats:
        """When so much working time has passed, by default in the station's hours."""
        chosen = np.full(len(starts), self.hours if calendars is None else calendars)
        return _advanced(*self.timetable, chosen, starts, work)

    def clock(self, times: Floats) -> Floats:
        """The station's working time since the first arrival."""
        return self.between(np.full(len(times), self.arrival[0]), times)

    @cached_property
    def sojourn(self) -> Floats:
        """From arrival to end, in the station's hours."""
        return self.between(self.arrival, self.end)

    @cached_property
    def weekly_hours(self) -> Floats:
        """Each agent's working seconds in an average week, and last the station's."""
        calendars = np.append(self.shifts, self.hours)
        first, weeks = np.full(len(calendars), self.arrival[0]), max(np.ptp(self.arrival) // WEEK, 1)
        return np.asarray(working_times(*self.timetable, calendars, first, first + weeks * WEEK) / weeks)

    @cached_property
    def weekly_days(self) -> int:
        """On how many days of the week it is open."""
        hours = self.arrival[0] + HOUR * np.arange(7 * 24.0)
        by_hour = self.between(hours, hours + HOUR)
        # Days are cut at the quietest hour. A short one counts in part, and a long one as no more than one.
        by_day = np.roll(by_hour, -by_hour.reshape(7, 24).sum(axis=0).argmin()).reshape(7, 24).sum(axis=1)
        return (
            max(round(np.minimum(by_day / np.median(by_day[by_day > 0]), 1).sum()), 1) if by_day.any() else 1
        )

    @cached_property
    def weeks(self) -> float:
        """The period of the arrivals, in working weeks."""
        return float(max(self.clock(self.arrival[-1:])[0], 1) / max(self.weekly_hours[-1], 1))

    def at_speeds(self, speeds: Floats) -> "Station":
        paces = zip(self.agents, speeds.tolist(), strict=True)
        return replace(
            self, agents=tuple(agent.model_copy(update={"speed": speed}) for agent, speed in paces)
        )

    def with_headcount(self, count: int) -> "Station":
        return replace(self, agents=(self.agents[0].model_copy(update={"count": count}),))

    @cached_property
    def weekly_supply(self) -> float:
        """The seconds of work that its agents can do in a week."""
        return max(float([agent.count * agent.speed for agent in self.agents] @ self.weekly_hours[:-1]), 1)

    def load(self, work: float) -> float:
        """The utilisation at this mean processing time."""
        return work * len(self) / self.weeks / self.weekly_supply

    def by_task(self, values: Floats, chosen: np.ndarray | None = None) -> Floats:
        """The mean of `values` for each task, among the `chosen` visits."""
        weights = np.ones(len(self)) if chosen is None else chosen.astype(float)
        totals, counts = (np.bincount(self.task, w, len(self.tasks)) for w in (values * weights, weights))
        return np.asarray(totals / np.maximum(counts, 1))

    def shuffled(self, values: Floats, random: np.random.Generator) -> Floats:
        """`values` in random order within each task."""
        mixed = values.copy()
        for task in range(len(self.tasks)):
            mixed[self.task == task] = random.permutation(values[self.task == task])
        return mixed


def seats_needed(came: Floats, left: Floats) -> tuple[int, bool]:
    """The fewest servers that allow the overtaking seen, and whether that number is evident.

    First come, first served, an order overtakes at most those with the other servers. So with a queue the
    counts end abruptly, while behind a delay they tail off.
    """
    ends = left[np.argsort(came, kind="stable")]
    overtaken = np.arange(len(ends)) - (np.searchsorted(np.sort(ends), ends, side="right") - 1)
    counts = np.bincount(np.maximum(overtaken, 0))
    beyond = len(ends) - np.cumsum(counts)
    edges = np.flatnonzero((counts >= 8) & (beyond <= 0.02 * counts) & (beyond <= 0.002 * len(ends)))
    if len(edges):
        return int(edges[0]) + 1, True
    return int(np.argmax(beyond <= 0.002 * len(ends))) + 1, False


def without_weekly_pattern(values: Floats, times: Floats) -> Floats:
    """`values` less their mean at the same time of the week."""
    _, part = np.unique(times % WEEK // (2 * HOUR), return_inverse=True)
    return np.asarray(values - (np.bincount(part, values) / np.bincount(part))[part])


@compiled
def _advanced(spans: Rows, bounds: Ints, calendars: Ints, starts: Floats, work: Floats) -> Floats:
    ends = np.empty(len(starts))
    for index in range(len(starts)):
        ends[index] = advance(spans, bounds, calendars[index], starts[index], work[index])
    return ends
