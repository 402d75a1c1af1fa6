"""Applies what a user has stated about capacity to a station."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from app.discovery.capacity.queue import Queue, gamma, no_delays, with_delays
from app.discovery.capacity.station import Station
from app.discovery.resources.workforce import Workforce
from app.process.capacity.knowledge import StatedCapacity

_UNSEEN_CV = 0.7  # of work that the log does not show: between clockwork and exponential


def concerns(stated: StatedCapacity, tasks: Iterable[str], workforce: Workforce) -> bool:
    """Whether anything is stated about the pace of these tasks."""
    told = {*stated.per_day, *stated.roster}
    return any(task in told or stated.availability.keys() & workforce.pools[task] for task in tasks)


def is_stated(stated: StatedCapacity, task: str, workforce: Workforce) -> bool:
    """Whether the statement settles the task's capacity, and does not merely touch on its team."""
    pool = workforce.pools[task]
    return (
        task in stated.per_day
        or task in stated.roster
        or len(stated.availability.keys() & pool) > len(pool) / 2
    )


def as_stated(station: Station, inferred: Queue | None, stated: StatedCapacity) -> Queue | None:
    """The queue at the stated pace, with delays for the waiting that it leaves unexplained.

    None if nothing says how long the work takes, as with an availability alone and no start times.
    """
    elapsed = station.logged_work / np.array([agent.speed for agent in station.agents])[station.agent]
    if inferred:
        station = inferred.station
    elif not station.has_headcount:
        station = station.with_headcount(1)
    speeds = np.array([agent.speed for agent in station.agents])
    told = np.array([stated.availability.get(agent.id, np.nan) for agent in station.agents])
    new_speeds = np.where(np.isnan(told), speeds, told)
    work = (inferred.work if inferred else station.logged_work).copy()
    if station.has_starts:
        work = np.where(np.isnan(told)[station.agent], work, elapsed)
    else:  # the ends show the pace, so an availability only says how much of that time is this work
        work *= (new_speeds / speeds)[station.agent]
    station = station.at_speeds(new_speeds)
    for number, task in enumerate(station.tasks):
        own = station.task == number
        if task in stated.per_day and own.any():
            if not work[own].any():
                work[own] = gamma(np.ones(own.sum()), _UNSEEN_CV, np.random.default_rng(0))
            work[own] *= station.weekly_supply / station.weekly_days / stated.per_day[task] / work[own].mean()
    if not work.any():
        return None
    is_pace_stated = station.has_starts or not stated.per_day.keys().isdisjoint(station.tasks)
    queue = Queue(station, work, no_delays(station), "stated")
    if inferred and not is_pace_stated:
        queue = replace(inferred, station=station, work=work)
    return with_delays(queue, np.ones(len(station.tasks), bool))
