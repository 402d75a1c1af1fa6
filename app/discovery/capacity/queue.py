"""A station as a delay followed by a multi-server queue, simulated on the arrivals that the log has."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, Rows, compiled
from app.core.fields import DAY, WEEK
from app.discovery.capacity.station import NOBODY, Station
from app.process.capacity.knowledge import Basis
from app.process.timetable import advance, shift_at

_RUNS = 6


class Delays(NamedTuple):
    """By task, the gamma-distributed wait before an order joins the queue."""

    mean: Floats
    cv: Floats
    around_the_clock: bool = False
    """Otherwise they count the station's working time."""


@dataclass(frozen=True)
class Queue:
    station: Station
    work: Floats
    """An effective processing time for each visit."""
    delays: Delays
    basis: Basis = "inferred"
    error: float = 0.0
    """The relative standard error of the mean of `work`."""
    is_pooled: bool = True
    """Otherwise each order waits for the agent who took it in the log."""

    @property
    def load(self) -> float:
        return self.station.load(float(self.work.mean()))

    def run(self, random: np.random.Generator) -> tuple[Floats, Ints]:
        """One simulation: each visit's end as the log would record it, and its agent."""
        station, (mean, cv, around_the_clock) = self.station, self.delays
        ready = station.arrival
        if station.midnights is not None:
            ready = ready + random.uniform(0, DAY, len(station))
        if mean.any():
            waits = gamma(mean[station.task], cv[station.task], random)
            ready = ready + waits if around_the_clock else station.after(ready, waits)
        return self.served(ready, station.shuffled(self.work, random))

    def served(self, ready: Floats, work: Floats) -> tuple[Floats, Ints]:
        """The same, given when each visit joins the queue and how much work it is."""
        station = self.station
        seats = np.repeat(np.arange(len(station.agents)), [agent.count for agent in station.agents])
        ends, agents = _serve(
            *station.timetable,
            seats,
            station.shifts,
            np.array([agent.speed for agent in station.agents], float),
            np.array([agent.overtime for agent in station.agents]),
            ready,
            np.argsort(ready),
            work,
            np.full(len(station), NOBODY) if self.is_pooled else station.agent,
        )
        ends = np.minimum(ends, 2 * station.end.max() - station.arrival[0] + WEEK)
        if station.midnights is not None:
            ends = station.midnights[np.searchsorted(station.midnights, ends, side="right") - 1]
        return ends, agents

    def sojourns(self, runs: int = _RUNS) -> Floats:
        """By run and visit, the time from arrival to end in the station's hours."""
        station, random = self.station, np.random.default_rng(0)
        return np.array([station.between(station.arrival, self.run(random)[0]) for _ in range(runs)])


def no_delays(station: Station) -> Delays:
    return Delays(np.zeros(len(station.tasks)), np.ones(len(station.tasks)))


def gamma(mean: Floats, cv: Floats | float, random: np.random.Generator) -> Floats:
    return np.asarray(mean * cv**2 * random.standard_gamma(cv**-2.0, len(mean)))


def stretch_of(station: Station, around_the_clock: bool) -> float:
    """The length of a delay for each second of the station's working time in it."""
    return WEEK / station.weekly_hours[-1] if around_the_clock else 1.0


def with_delays(queue: Queue, delayed: np.ndarray) -> Queue:
    """Gives the `delayed` tasks the delays that make up the mean and variance of their logged sojourns.

    Delays that run around the clock end at night too, and crowd the mornings. That tells the two kinds apart.
    """
    station = queue.station
    can_differ = station.midnights is None and stretch_of(station, True) > 1.2 and delayed.any()
    candidates = [_matched(queue, delayed, clock) for clock in ((False, True) if can_differ else (False,))]
    return max(candidates, key=_weekly_likelihood) if can_differ else candidates[0]


def _weekly_likelihood(queue: Queue) -> float:
    """How well it predicts how the ends spread over the hours of the week."""
    station, random = queue.station, np.random.default_rng(0)
    ends = np.concatenate([queue.run(random)[0] for _ in range(_RUNS)])
    expected = by_time_of_week(station, ends) + 0.1 / len(station)
    return float(by_time_of_week(station, station.end) @ np.log(expected))


def by_time_of_week(station: Station, ends: Floats, parts: int = 20) -> Floats:
    """The share of `ends` in each part of the working week."""
    phase = station.clock(ends) / station.weekly_hours[-1] % 1
    return np.bincount((phase * parts).astype(int), minlength=parts) / len(ends)


def _matched(queue: Queue, delayed: np.ndarray, around_the_clock: bool) -> Queue:
    station, stretch = queue.station, stretch_of(queue.station, around_the_clock)

    def moments(sojourns: Floats) -> tuple[Floats, Floats]:
        mean = station.by_task(sojourns.mean(axis=0))
        return mean, station.by_task((sojourns**2).mean(axis=0)) - mean**2

    logged_mean, logged_variance = moments(station.sojourn[None])
    mean, variance = np.zeros((2, len(station.tasks)))
    queue = replace(queue, delays=no_delays(station))
    for _ in range(4 if delayed.any() else 0):
        simulated_mean, simulated_variance = moments(queue.sojourns())
        mean = np.maximum(mean + logged_mean - simulated_mean, 0) * delayed
        variance = np.clip(
            variance + logged_variance - simulated_variance, (0.05 * mean) ** 2, (3 * mean) ** 2
        )
        cv = np.maximum(np.sqrt(variance) / np.maximum(mean, 1e-9), 0.05)
        queue = replace(queue, delays=Delays(mean * stretch, cv, around_the_clock))
    return queue


@compiled
def _serve(
    spans: Rows,
    bounds: Ints,
    seats: Ints,
    shifts: Ints,
    speeds: Floats,
    overtime: np.ndarray,
    ready: Floats,
    sequence: Ints,
    work: Floats,
    wanted: Ints,
) -> tuple[Floats, Ints]:
    """First come, first served, each by whoever can start first; of those, by who has been free longest."""
    free, ends, agents = np.zeros(len(seats)), np.empty(len(ready)), np.empty(len(ready), np.int64)
    for visit in sequence:
        chosen, start = 0, np.inf
        for seat, agent in enumerate(seats):
            earliest = max(free[seat], ready[visit])
            if earliest <= start and (wanted[visit] == NOBODY or wanted[visit] == agent):
                earliest = max(earliest, shift_at(spans, bounds, shifts[agent], earliest)[0])
                if earliest < start or (earliest == start and free[seat] < free[chosen]):
                    chosen, start = seat, earliest
        agent = agents[visit] = seats[chosen]
        takes = work[visit] / speeds[agent]
        if overtime[agent] or start == np.inf:
            ends[visit] = free[chosen] = start + takes
        else:
            ends[visit] = free[chosen] = advance(spans, bounds, shifts[agent], start, takes)
    return ends, agents
