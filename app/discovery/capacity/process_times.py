"""Effective process times, for a station where orders join the queue at once.

A visit takes its agent from when both the order and the agent were free until it ends, whatever else the
agent did meanwhile. That reading holds only if the clearing function is flat: in a queue, the time between an
agent's completions does not depend on the backlog, while behind a delay it falls in proportion.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.discovery.capacity.queue import Queue, no_delays, with_delays
from app.discovery.capacity.station import NOBODY, Station, seats_needed
from app.discovery.capacity.unlogged import Load, load_beside_unlogged_work
from app.discovery.estimation.covariates import covariates_of, order_features
from app.discovery.resources.setups import learn_setups
from app.discovery.training_log import TrainingLog

_FEWEST_WAITED = 40
_CHANGEOVER = 5.0
_ERROR_OF_UNEVEN_WORK = 0.12
_ERROR_OF_WAITS = 0.2  # relative; they also depend on how regular the work is


class Service(NamedTuple):
    """By visit. Lengths are in the working time of its agent."""

    freed: Floats
    """When its seat finished the visit before."""
    begin: Floats
    """When the order and the seat were both free, and the agent on shift."""
    idle: Floats
    """From `freed` to `begin`."""
    length: Floats
    """From `begin` to its end: the effective process time."""


def queue_without_delay(station: Station, slack: float) -> Queue | None:
    """The station's queue, if some task has no delay before it and the clearing function is flat.

    `slack` is how much working time a visit can gain without a notable change in the lead time.
    """
    service = _service(station, station.end)
    fresh = station.by_task((service.idle > 0).astype(float))
    prompt = fresh >= max(0.02, 0.4 * fresh.max())
    if (
        not prompt.any()
        and len(prompt) == 1
        and seats_needed(station.arrival, station.end)[0] <= station.seats + 1
    ):
        prompt[0] = True  # an overloaded team is never free, but it shows a queue by serving in turn
    if not (prompt.any() and _conserves_work(station, service, prompt) and _clears_flatly(station, prompt)):
        return None
    idle, away = _colleagues(station, service, prompt)
    is_pooled = idle < 0.05 or seats_needed(*_of_tasks(station, prompt))[0] <= station.seats + 1
    has_other_work = is_pooled and (idle > 0.03 or _waits_beside_the_free(station, service, prompt))
    work, error = _work(station, service, prompt, is_pooled, has_other_work)
    presence = np.where(away > 0.03 + idle, np.maximum(1 - away, 0.01).round(2), 1)
    speeds = np.array(
        [own if a.speed == 1 else a.speed for a, own in zip(station.agents, presence, strict=True)]
    )
    work *= (speeds / presence)[station.agent]
    queue = Queue(station.at_speeds(speeds), work, no_delays(station), error=error, is_pooled=is_pooled)
    if has_other_work and prompt.all() and (fitted := load_beside_unlogged_work(queue)):
        return _beside_unlogged_work(queue, fitted, slack)
    queue = _with_pace_of_waits(with_delays(queue, ~prompt), prompt[station.task])
    if has_other_work:
        queue = replace(queue, error=max(queue.error, _ERROR_OF_UNEVEN_WORK))
    return _with_logged_waits(queue, prompt)


def queue_with_setups(station: Station, work: pl.DataFrame, history: TrainingLog) -> Queue | None:
    """The queue of a station with end times alone, if its effective process times show setups.

    Its clearing function is not flat, but only real process times would depend on the order before.
    """
    if station.has_starts or station.midnights is not None or station.seats > len(station.agents):
        return None
    service = _service(station, station.end)
    if not _conserves_work(station, service, np.ones(len(station.tasks), bool)):
        return None
    lengths = pl.DataFrame({"event": station.event, "work": service.length})
    turns = work.drop("work").join(lengths, on="event", maintain_order="left")
    if not learn_setups(turns, station.agents, covariates_of(order_features(history.orders))):
        return None
    error = service.length.std() / service.length.mean() / np.sqrt(len(station))
    return Queue(station, service.length, no_delays(station), error=float(error))


def _beside_unlogged_work(queue: Queue, load: Load, slack: float) -> Queue | None:
    """An effective process time keeps the order during the other work, which really follows its end.

    Taken out of the waits, that time would no longer respond to load or staffing. So it comes on top of them
    as far as the `slack` allows, and the rest widens the range.
    """
    work = queue.work * load.value / queue.load
    unlogged = load.unlogged_share * float(work.mean())
    waits = max(queue.station.sojourn.mean() - work.mean() + unlogged, 1)
    error = np.hypot(load.error, _ERROR_OF_UNEVEN_WORK * np.clip((unlogged - slack) / waits, 0, 1))
    everywhere = np.ones(len(queue.station.tasks), bool)
    return _with_logged_waits(replace(queue, work=work, error=float(error)), everywhere, min(unlogged, slack))


def _waits_beside_the_free(station: Station, service: Service, prompt: np.ndarray) -> bool:
    """The signs of unlogged work that need no names: late starts, or a pace unlike that of a free team."""
    counted = prompt[station.task]
    if station.has_starts:
        is_late = station.between(service.begin, station.start) > 0.1 * station.logged_work.mean()
        return bool(is_late[counted].mean() > 0.1)
    lengths = service.length / np.maximum(station.by_task(service.length), 1e-9)[station.task]
    fresh, waited = (lengths[counted & side] for side in (service.idle > 0, service.idle == 0))
    if min(len(fresh), len(waited)) < _FEWEST_WAITED:
        return False
    error = np.sqrt(fresh.var() / len(fresh) + waited.var() / len(waited))
    return bool(abs(fresh.mean() - waited.mean()) > 2.5 * error or lengths[counted].std() > 1)


def _of_tasks(station: Station, tasks: np.ndarray) -> tuple[Floats, Floats]:
    return station.arrival[tasks[station.task]], station.end[tasks[station.task]]


def _service(station: Station, ends: Floats) -> Service:
    """A visit that a rare helper did, or that is a seat's first, counts as begun on arrival."""
    freed = station.arrival - 1
    for number, agent in enumerate(station.agents):
        own = np.flatnonzero(station.agent == number)
        if agent.count == 1 or (station.has_starts and ends is station.end):
            own = own[np.argsort((ends if agent.count == 1 else station.start)[own], kind="stable")]
        freed[own[agent.count :]] = np.sort(ends[own])[: -agent.count]
    shifts = np.where(station.agent == NOBODY, station.hours, station.shifts[station.agent])
    both_free = np.maximum(station.arrival, freed)
    begin = np.minimum(station.after(both_free, np.full(len(station), 0.001), shifts), ends)
    idle = station.between(freed, both_free, shifts)
    return Service(freed, begin, idle, np.maximum(station.between(begin, ends, shifts), 0))


def _backlog(station: Station, ends: Floats, times: Floats, prompt: np.ndarray) -> Floats:
    """How many orders were at the `prompt` tasks, waiting or in hand, just after each of `times`."""
    counted = prompt[station.task]
    came = np.searchsorted(station.arrival[counted], times, side="right")
    return np.asarray(came - np.searchsorted(np.sort(ends[counted]), times, side="right"), float)


def _conserves_work(station: Station, service: Service, prompt: np.ndarray) -> bool:
    """Whatever the priorities, an agent does not idle while an order waits that they will do later."""
    idled = found_free = 0
    for number, agent in enumerate(station.agents):
        own = (station.agent == number) & prompt[station.task]
        if agent.count == 1:
            fresh = service.idle[own] > 0
            idled += (fresh & (np.maximum.accumulate(station.end[own]) > station.end[own])).sum()
            found_free += fresh.sum()
    return idled <= 0.15 * max(found_free, _FEWEST_WAITED / 2)  # a team that is always behind is rarely free


def _elasticity(station: Station, ends: Floats, prompt: np.ndarray) -> tuple[float, float]:
    """Of the time between completions with respect to the backlog, with its standard error."""
    if station.seats > len(station.agents) == 1:
        ends = np.sort(ends)  # who did which is not known, and only the pace matters
    service = _service(station, ends)
    waited = (service.idle == 0) & prompt[station.task]
    backlog = np.log1p(np.maximum(_backlog(station, ends, service.freed[waited], prompt), 0))
    if waited.sum() < _FEWEST_WAITED or backlog.std() < 0.01:
        return 0.0, np.inf
    lengths = (service.length / np.maximum(station.by_task(service.length, waited), 1e-9)[station.task])[
        waited
    ]
    slope = np.cov(backlog, lengths)[0, 1] / backlog.var()
    return float(slope), float(lengths.std() / backlog.std() / np.sqrt(waited.sum()))


def _clears_flatly(station: Station, prompt: np.ndarray) -> bool:
    """Compares with pure delays of the same lengths, made by shuffling the sojourns."""
    slope, error = _elasticity(station, station.end, prompt)
    random = np.random.default_rng(0)
    shuffles = (station.after(station.arrival, station.shuffled(station.sojourn, random)) for _ in range(4))
    of_delays = np.mean([_elasticity(station, ends, prompt)[0] for ends in shuffles])
    clear = 2.5 if len(station.agents) > 1 else 4  # a named team has already been seen to conserve work
    return bool(slope > 0.25 * of_delays - error and slope - of_delays > clear * error)


def _long_break(station: Station, service: Service) -> float:
    """Beyond this an agent is away; a shorter pause is part of the effective process time."""
    return float(max(2.5 * station.weekly_hours[-1] / station.weekly_days, 20 * service.length.mean()))


def _colleagues(station: Station, service: Service, prompt: np.ndarray) -> tuple[float, Floats]:
    """While orders wait: how often a colleague on shift is idle, and each agent is away for days."""
    waited = (service.idle == 0) & prompt[station.task]
    long_break = _long_break(station, service)
    idle, away = np.zeros((2, len(station.agents)))
    for number, agent in enumerate(station.agents):
        own = np.flatnonzero(station.agent == number)
        times = service.begin[waited] - 1
        on_shift = station.between(times - 1, times, station.shifts[number]) > 0
        if agent.count == 1 and len(own) and on_shift.any():
            own, times = own[np.argsort(station.end[own])], times[on_shift]
            following = np.searchsorted(station.end[own], times)
            begins = np.append(service.begin[own], np.inf)[following]
            ended = np.append(station.arrival[0], station.end[own])[following]
            pause = station.between(ended, np.minimum(begins, station.end.max()), station.shifts[number])
            away[number] = ((begins > times) & (pause > long_break)).mean()
            idle[number] = (begins > times).mean() - away[number]
    return float(idle.mean()), away


def _work(
    station: Station, service: Service, prompt: np.ndarray, is_pooled: bool, has_other_work: bool
) -> tuple[Floats, float]:
    """A processing time for each visit, and the relative error of their mean.

    Capacity is the pace under a backlog. Where a visit that found its agent free took longer or shorter than
    that, as it does behind a delay or unlogged work, one from under a backlog stands in for it.
    """
    waiting = _backlog(station, station.end, service.freed, prompt) - (station.seats - 1)
    gaps, pressed = service.idle + service.length, service.idle == 0
    if is_pooled and (waiting > 0).sum() >= _FEWEST_WAITED:
        pressed = (waiting >= np.quantile(waiting[waiting > 0], 1 / 3)) & (
            service.idle <= _long_break(station, service)
        )
    pressed &= (station.agent != NOBODY) & (service.freed != station.arrival - 1)
    work, variance, random = service.length.copy(), 0.0, np.random.default_rng(0)
    for task in range(len(station.tasks)):
        own = station.task == task
        samples = gaps[own & pressed]
        is_apart = len(samples) >= 10 and (
            abs(samples.mean() - work[own].mean()) > 2 * samples.std() / np.sqrt(len(samples))
            or not prompt[task]
            or has_other_work
        )
        if is_apart:
            work[own & pressed] = samples
            # By rank, so that a large order still takes long.
            others = np.flatnonzero(own & ~pressed)
            work[others[np.argsort(work[others])]] = np.sort(
                np.resize(random.permutation(samples), len(others))
            )
        variance += own.mean() ** 2 * work[own].var() / (len(samples) if is_apart else own.sum())
    return work, float(np.sqrt(variance) / work.mean())


def _with_logged_waits(queue: Queue, prompt: np.ndarray, extra: float = 0.0) -> Queue | None:
    """Makes the queue reproduce the mean sojourn of the `prompt` tasks plus `extra`, if a modest change does.

    Unlogged work that is regular over a day varies less than independent draws of it would, and an order that
    finds everyone at such work waits although there is no queue.
    """
    station, counted = queue.station, prompt[queue.station.task]
    logged = station.sojourn[counted].mean() + extra
    work = queue.work
    for power in (1, 0.85, 0.7, 0.55, 0.4, 0.25):
        queue = replace(queue, work=work**power * _ratio(station, work, work**power))
        means = queue.sojourns()[:, counted].mean(axis=1)
        margin = min(means.std(), 0.1 * logged) + 0.03 * logged
        if means.mean() < logged + margin:
            break
    if not 0.4 * (logged - extra) < means.mean() < 1.5 * logged:
        return None
    if means.mean() < logged - extra - 2 * means.std() - 0.03 * logged:
        return with_delays(queue, np.ones(len(prompt), bool))
    return queue


def _with_pace_of_waits(queue: Queue, counted: np.ndarray) -> Queue:
    """Near capacity, the length of the waits tells of the pace too. Each evidence counts by its precision."""
    logged, error = queue.station.sojourn[counted].mean(), queue.error
    means = queue.sojourns()[:, counted].mean(axis=1)
    if abs(np.log(means.mean() / logged)) > 2 * means.std() / means.mean() + 0.1:
        # The gaps are then no independent draws, and their mean is less sure than their number suggests.
        error = max(error, _ERROR_OF_UNEVEN_WORK)
    means, slower = (
        np.log(replace(queue, work=queue.work * factor).sojourns()[:, counted].mean(axis=1) / logged)
        for factor in (1, 1 + min(error, 0.05))
    )
    response, noise = (slower.mean() - means.mean()) * max(error / 0.05, 1), means.var() + _ERROR_OF_WAITS**2
    shift = np.clip(-means.mean() * response / (response**2 + noise), -2, 2)
    remaining = float(error * np.sqrt(noise / (response**2 + noise)))
    return replace(queue, work=queue.work * np.exp(shift * error), error=remaining)


def _ratio(station: Station, wanted: Floats, given: Floats) -> Floats:
    return np.asarray((station.by_task(wanted) / np.maximum(station.by_task(given), 1e-9))[station.task])


def availability(station: Station) -> float | None:
    """From start times: the share of colleagues on shift who are at logged work when a queue is evident.

    It is evident when someone starts a task straight after another. None if that is too rare to tell.
    """
    at_once = np.zeros(len(station), bool)
    for number in range(len(station.agents)):
        own = station.agent == number
        ends = np.append(-np.inf, np.sort(station.end[own]))
        last_end = ends[np.searchsorted(ends, station.start[own], side="right") - 1]
        at_once[own] = (station.start[own] - last_end <= _CHANGEOVER) & (station.arrival[own] < last_end)
    if at_once.sum() < max(0.05 * len(station), _FEWEST_WAITED):
        return None
    times = station.start[at_once] + _CHANGEOVER
    busy = present = 0.0
    for number, agent in enumerate(station.agents):
        own, on_shift = station.agent == number, station.between(times, times + 1, station.shifts[number]) > 0
        in_hand = np.searchsorted(np.sort(station.start[own]), times) - np.searchsorted(
            np.sort(station.end[own]), times
        )
        itself = station.agent[at_once] == number
        busy += np.clip(in_hand - itself, 0, agent.count)[on_shift].sum()
        present += (agent.count - itself)[on_shift].sum()
    return busy / present if present > _FEWEST_WAITED else None
