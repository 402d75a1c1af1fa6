"""Fits a queue that only shows in aggregate, behind a delay or in dates alone, by indirect inference.

Candidate queues are simulated on the logged arrivals. In each round, statistics of the runs are regressed on
the parameters, and generalised least squares moves those to where the statistics equal the log's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints
from app.discovery.capacity.queue import Delays, Queue, by_time_of_week, gamma, stretch_of, with_delays
from app.discovery.capacity.station import NOBODY, Station, without_weekly_pattern

_ROUNDS, _RUNS = 4, 70
_MOST_LOAD, _MOST_SEATS = 1.1, 12
_TOLERANCE = 0.03  # on each statistic, since no station is quite a textbook queue
MOST_MISFIT = 2.5
_MOST_ERROR = 0.12
"""Of the load. Waits grow so steeply with it that a less certain queue would say nothing."""
_MOST_ERROR_BEHIND_DATES = 0.03  # an order that comes late on a busy day looks like one that queued
_CLEAR_Z = 3.0


class _Fit(NamedTuple):
    queue: Queue
    misfit: float
    """Chi-squared for each statistic."""


def responds_to_load(station: Station) -> bool:
    """Whether sojourns are longer after bursts of arrivals, clearly more than after unrelated bursts."""
    sojourns = station.sojourn - station.by_task(station.sojourn)[station.task]
    sojourns = without_weekly_pattern(np.minimum(sojourns, np.quantile(sojourns, 0.99)), station.arrival)
    spectrum = np.fft.rfft(sojourns - sojourns.mean())
    for backlog in _fluid_backlogs(station):
        shifted = np.fft.irfft(spectrum * np.fft.rfft(backlog).conj(), len(station))
        if shifted[0] > _CLEAR_Z * shifted[len(station) // 10 : -len(station) // 10].std() > 0:
            return True
    return False


def _fluid_backlogs(station: Station) -> list[Floats]:
    """What each arrival would find before steady servers at several loads, standardised."""
    clock = station.clock(station.arrival)
    backlogs = []
    for load in (0.5, 0.75, 0.9):
        surplus = np.arange(len(station)) * load * clock[-1] / len(station) - clock
        backlog = surplus - np.minimum.accumulate(surplus)
        if station.midnights is not None:  # the sequence within a day is not known
            _, day, sizes = np.unique(clock, return_inverse=True, return_counts=True)
            backlog = (np.bincount(day, backlog) / sizes)[day]
        backlogs.append((backlog - backlog.mean()) / max(backlog.std(), 1e-9))
    return backlogs


def queue_in_aggregate(station: Station, likely_load: float | None = None) -> Queue | None:
    """The queue that reproduces the station's statistics, if one does and its load is well determined."""
    statistics = Statistics(station)
    kinds = [(True, False)]
    if station.midnights is not None:
        kinds.append((False, False))
    if station.midnights is None and stretch_of(station, True) > 1.2:
        kinds.append((True, True))
    fits = [_fit(station, statistics, *kind, likely_load) for kind in kinds]
    # A delay has two parameters more to fit with.
    queue, misfit = min(fits, key=lambda fit: fit.misfit + 0.3 * (fit.queue.delays.mean.min() > 0))
    is_doubly_hidden = station.midnights is not None and queue.delays.mean.min() > 0
    if misfit > MOST_MISFIT or queue.error > (_MOST_ERROR_BEHIND_DATES if is_doubly_hidden else _MOST_ERROR):
        return None
    return with_delays(queue, queue.delays.mean > 0.1 * station.by_task(station.sojourn))


def _fit(
    station: Station,
    statistics: "Statistics",
    delayed: bool,
    around_the_clock: bool,
    likely_load: float | None,
) -> _Fit:
    random, sojourns = np.random.default_rng(0), station.by_task(station.sojourn)
    shares = station.by_task(station.logged_work) if station.has_starts else np.ones(len(station.tasks))
    shares = shares[station.task] / shares[station.task].mean()

    def queue_at(load: float, work_cv: float, delay: float, delay_cv: float, seats: float) -> Queue:
        staffed = station
        if not station.has_headcount:
            count = int(np.clip(np.round(np.exp(seats)), 1, _MOST_SEATS))
            staffed = station.with_headcount(count)
        mean, cv = _load(load) / staffed.load(1), float(np.exp(np.clip(work_cv, -2.5, 1)))
        work = gamma(shares, cv, random)
        means = sojourns - sojourns.min() * (1 - delayed / (1 + np.exp(-delay)))
        cvs = np.full(len(means), np.exp(np.clip(delay_cv, -3, 1)))
        delays = Delays(means * stretch_of(station, around_the_clock), cvs, around_the_clock)
        return Queue(staffed, work * mean / work.mean(), delays)

    prior, spread = np.array([0.8, -0.4, 0.0, -0.5, 1.0]), np.array([0.8, 0.5, 1.5, 0.6, 0.7])
    if likely_load:
        likely_load = min(likely_load, 1.0)
        prior[0], spread[0] = np.log(likely_load / (_MOST_LOAD - likely_load)), 0.2
    centre, covariance, misfit = indirect_estimate(
        lambda parameters: statistics.of(*queue_at(*parameters).run(random)),
        statistics.of(station.end, station.agent),
        prior,
        spread,
        random,
    )
    error = float(np.sqrt(covariance[0, 0]) * (1 - _load(centre[0]) / _MOST_LOAD))
    return _Fit(replace(queue_at(*centre), error=error), misfit)


def indirect_estimate(
    simulated: Callable[[Floats], Floats],
    logged: Floats,
    prior: Floats,
    spread: Floats,
    random: np.random.Generator,
    rounds: int = _ROUNDS,
) -> tuple[Floats, Floats, float]:
    """The parameters whose `simulated` statistics are the `logged` ones, their covariance, and the misfit."""
    centre, covariance = prior, np.diag(spread**2) / 2
    for number in range(rounds):
        offsets = random.multivariate_normal(np.zeros(len(prior)), covariance, _RUNS)
        runs = np.array([simulated(centre + offset) for offset in offsets])
        design = np.column_stack([np.ones(_RUNS), offsets])
        coefficients = np.linalg.lstsq(design, runs)[0]
        noise = np.cov((runs - design @ coefficients).T) * 1.2 + _TOLERANCE**2 * np.eye(len(logged))
        slopes, miss, precision = coefficients[1:], logged - coefficients[0], np.linalg.inv(noise)
        posterior = np.linalg.inv(slopes @ precision @ slopes.T + np.diag(spread**-2))
        step = posterior @ (slopes @ precision @ miss + (prior - centre) / spread**2)
        step /= max(1, np.sqrt(step @ np.linalg.solve(covariance, step)) / 4)  # the regression is local
        centre, miss = centre + step, miss - step @ slopes
        covariance, misfit = 1.5 * posterior + 0.15 * covariance, float(miss @ precision @ miss) / len(miss)
        if number and misfit > 4 * MOST_MISFIT:
            break
    return centre, posterior, misfit


def _load(parameter: float) -> float:
    return float(_MOST_LOAD / (1 + np.exp(-parameter)))


class Statistics:
    """What tells queues apart, on scales on which a few hundredths are no notable difference."""

    def __init__(self, station: Station) -> None:
        self._station, self._backlogs = station, np.array(_fluid_backlogs(station))
        self._came = station.clock(station.arrival)
        self._scale = float(station.sojourn.std()) + 1
        if station.midnights is None:
            self._edges = np.linspace(0, self._came[-1], len(station) // 8)
        else:
            self._edges = np.unique(
                station.clock(station.midnights[station.midnights <= station.arrival[-1]])
            )
            self._edges = self._edges[self._edges >= 0] - 1
        self._arrived = np.searchsorted(self._came, self._edges)
        self._mornings = by_time_of_week(station, station.end) * 20 - 1

    def of(self, ends: Floats, agents: Ints) -> Floats:
        left = self._station.clock(ends)
        found = [*self._of_sojourns((left - self._came) / self._scale), *self._of_output(np.sort(left))]
        if self._station.midnights is None:
            found.append(float(by_time_of_week(self._station, ends) @ self._mornings))
            found += _of_gaps(left, agents if len(self._station.agents) > 1 else np.zeros(len(left), int))
        return np.array(found)

    def _of_sojourns(self, sojourns: Floats) -> list[float]:
        """Their level and spread, how long they stay high, and how they follow bursts of arrivals."""
        centred = sojourns - self._station.by_task(sojourns)[self._station.task]
        sizes = (1, 4, 16, 64) if self._station.midnights is None else (1, 32, 96)
        spreads = [_block_means(centred, min(size, len(centred) // 8)).std() for size in sizes]
        slopes = self._backlogs @ centred / len(centred) / (spreads[0] + 0.01)
        return [*np.log(np.array([sojourns.mean(), *spreads]) + 0.01), *2 * slopes]

    def _of_output(self, left: Floats) -> list[float]:
        """The clearing function, and how steady the output is: a queue smooths what a delay scatters."""
        done = np.searchsorted(left, self._edges)
        output, backlog = np.diff(done).astype(float), (self._arrived - done)[:-1]
        if self._station.midnights is not None:
            backlog = self._arrived[1:] - done[:-1]
        ranked = output[np.argsort(backlog, kind="stable")] / max(output.mean(), 1e-9)
        third = len(ranked) // 3
        spreads = np.array(
            [ranked.std(), _block_means(output, 4).std() / max(output.mean(), 1e-9), ranked[-third:].std()]
        )
        return [3 * ranked[-third:].mean(), 3 * ranked[:third].mean(), *np.log(spreads + 0.01)]


def _of_gaps(left: Floats, agents: Ints) -> list[float]:
    """How evenly each agent's completions are spaced: the busier, the more evenly."""
    order = np.lexsort((left, agents))
    gaps = np.diff(left[order])[(np.diff(agents[order]) == 0) & (agents[order][1:] != NOBODY)]
    return [5 * float(np.sqrt(gaps).mean() / np.sqrt(gaps.mean() + 1e-9))]


def _block_means(values: Floats, size: int) -> Floats:
    return np.asarray(values[: len(values) // size * size].reshape(-1, size).mean(axis=1))
