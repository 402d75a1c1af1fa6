"""The load of a team that also does work which the log does not show.

The pace under a backlog misjudges it: backlogs build while people are at the other work, and run out before
they are back. So a team with such work is simulated on the logged arrivals until it leaves the same traces.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from app.core.compilation import Floats, Ints, Rows
from app.discovery.capacity.indirect import MOST_MISFIT, Statistics, indirect_estimate
from app.discovery.capacity.queue import Queue, gamma, no_delays
from app.discovery.capacity.station import NOBODY, Station
from app.process.timetable import ALWAYS, SPAN

_ROUNDS, _MOST_SEATS = 5, 12
"""The fit simulates the team many times, and its cost grows with the team's size."""
_MOST_LOAD, _MOST_SHARE = 1.1, 0.9
_LEAST_ERROR = 0.02  # nobody's other work is quite as it is simulated
_ERROR_OF_RETURNS = 0.12
_PROMPT = 30.0  # seconds within which a start follows at once


class UnloggedWork(NamedTuple):
    """It comes in pieces, and goes before any order that has not been begun."""

    share: float
    """Of each person's shifts."""
    length: float
    """Of a piece, on average."""
    cv: float
    """Of the lengths and the intervals: one for interruptions at random, far less for a daily duty."""


class Load(NamedTuple):
    value: float
    """The share that orders take of the time that is left for them."""
    error: float
    """Relative."""
    unlogged_share: float


def load_beside_unlogged_work(queue: Queue) -> Load | None:
    """Starts from the pace of `queue`. None if no such team leaves the traces that the log has."""
    station, random = queue.station, np.random.default_rng(0)
    if station.seats > _MOST_SEATS:
        return None
    statistics, logged_load = Statistics(station), station.load(float(station.logged_work.mean()))
    shares = station.by_task(queue.work)[station.task] / queue.work.mean()

    def load_at(parameters: Floats) -> float:
        if station.has_starts:
            return logged_load / (1 - _MOST_SHARE * float(scipy.special.expit(parameters[0])))
        return _MOST_LOAD * float(scipy.special.expit(parameters[3]))

    def simulated(parameters: Floats) -> Floats:
        share, length, cv, _, work_cv = parameters
        other = UnloggedWork(
            _MOST_SHARE * float(scipy.special.expit(max(share, -5))),
            float(queue.work.mean() * np.exp(np.clip(length, -2.5, 3.5))),
            float(np.exp(np.clip(cv, -2.5, 0.5))),
        )
        work = station.logged_work
        if not station.has_starts:
            work = gamma(shares, float(np.exp(np.clip(work_cv, -2.5, 1))), random)
            work *= load_at(parameters) * (1 - other.share) / station.load(float(work.mean()))
        return _traces(station, statistics, *_run(station, work, other, random))

    share = 1 - logged_load / queue.load if station.has_starts else 0.35
    likely = scipy.special.logit(np.clip([share / _MOST_SHARE, queue.load / _MOST_LOAD], 0.1, 0.9))
    prior, spread = np.array([likely[0], 0.3, -0.4, likely[1], -0.5]), np.array([0.7, 0.9, 0.6, 0.6, 0.4])
    logged = _traces(station, statistics, station.start, station.end, station.agent)
    centre, covariance, misfit = indirect_estimate(simulated, logged, prior, spread, random, _ROUNDS)
    if misfit > MOST_MISFIT:
        return None
    load, deviations = load_at(centre), np.sqrt(np.diag(covariance) * max(misfit, 1))
    error = np.hypot(np.log(load_at(centre + deviations) / load), _LEAST_ERROR)
    # An order that comes back to the team does so as a seat is freed. Simulated on its logged arrival it
    # waits longer, and the fit errs low. So the pace under a backlog counts for that share of the visits.
    returning = float(np.isin(station.arrival, station.end).mean())
    blended = load ** (1 - returning) * queue.load**returning
    error = np.hypot(error, _ERROR_OF_RETURNS * returning)
    return Load(blended, float(error), _MOST_SHARE * float(scipy.special.expit(centre[0])))


def _run(
    station: Station, work: Floats, other: UnloggedWork, random: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """Each visit's start, end and agent.

    Other work that waits for the order in hand frees the person at the same moment as if it had interrupted.
    So it can be cut out of their shifts, which gives the right starts, and each end follows from its start.
    """
    owners = np.repeat(np.arange(len(station.agents)), [agent.count for agent in station.agents])
    left = [_time_left(station, station.shifts[owner], other, random) for owner in owners]
    people = replace(
        station,
        agents=tuple(station.agents[n].model_copy(update={"count": 1, "overtime": False}) for n in owners),
        timetable=(np.concatenate(left), np.cumsum([0, *map(len, left)])),
        shifts=np.arange(len(owners)),
    )
    work = station.shuffled(work, random)
    freed, seats = Queue(people, work, no_delays(station)).served(station.arrival, work)
    takes = work / np.array([agent.speed for agent in people.agents])[seats]
    first = np.full(len(station), station.arrival[0])
    starts = people.after(first, np.maximum(people.between(first, freed, seats) - takes, 0) + 0.01, seats)
    ends = station.after(starts, takes, station.shifts[owners[seats]])
    return np.minimum(starts, freed), np.minimum(ends, freed), owners[seats]


def _time_left(station: Station, calendar: int, other: UnloggedWork, random: np.random.Generator) -> Rows:
    """One person's shifts without a random draw of their other work."""
    spans, bounds = station.timetable
    first, last = station.arrival[0], station.end.max()
    if calendar == ALWAYS:
        shifts = np.array([(first, 3 * last - 2 * first, 1.0, 0.0)], SPAN)
    else:
        shifts = spans[bounds[calendar] : bounds[calendar + 1]]
    worked, interval = np.append(0, np.cumsum(shifts["end"] - shifts["start"])), other.length / other.share
    count = int(worked[np.searchsorted(shifts["start"], last)] / interval) + 2
    due = np.cumsum(gamma(np.full(count, interval), other.cv, random)) - random.uniform(0, interval)
    lengths = gamma(np.full(count, other.length), other.cv, random)
    done = np.cumsum(lengths) + np.maximum.accumulate(due - np.cumsum(lengths) + lengths)
    edges = np.unique(np.clip(np.concatenate([worked, due, done]), 0, worked[-1]))
    is_free = np.searchsorted(due, edges[:-1], "right") == np.searchsorted(done, edges[:-1], "right")
    begins, sizes = edges[:-1][is_free], np.diff(edges)[is_free]
    shift, left = np.searchsorted(worked, begins, "right") - 1, np.ones(len(begins), SPAN)
    left["start"] = shifts["start"][shift] + begins - worked[shift]
    left["end"], left["before"] = left["start"] + sizes, np.cumsum(sizes) - sizes
    return left


def _traces(station: Station, statistics: Statistics, starts: Floats, ends: Floats, agents: Ints) -> Floats:
    """Beside those of any queue: how quick the quick visits are, and how long people go without one."""
    came, begun, left = (station.clock(times) for times in (station.arrival, starts, ends))
    order = np.lexsort((left, agents))
    follows = (np.diff(agents[order]) == 0) & (agents[order][1:] != NOBODY)
    lengths = [
        *np.quantile(left - came, [0.25, 0.5, 0.75]),
        *np.quantile(np.diff(left[order])[follows], [0.5, 0.75, 0.9, 0.98]),
    ]
    found = [*statistics.of(ends, agents), *np.log(np.array(lengths) + 1)]
    if station.has_starts:
        waited, freed = begun - came > _PROMPT, np.append(-np.inf, np.sort(left))
        takes_over = begun - freed[np.searchsorted(freed, begun + 1) - 1] < _PROMPT
        found += [5 * waited.mean(), 5 * (waited & takes_over).mean()]
    return np.array(found)
