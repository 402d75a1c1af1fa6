"""Simulates a company. Times are hours from a Monday's midnight, and nobody works at weekends.

Each team serves first come, first served, and work that a shift cuts short goes on in the next.
"""

from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from benchmarks.companies.design import NOBODY, OFFICE, Company, Person, Step

Array = NDArray[Any]
WEEK = 168.0
_MOST_REPEATS = 5


Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    return cast(Function, njit(cache=True)(function))


class History(NamedTuple):
    releases: Array
    ends: Array
    visits: Array
    """Rows of order, step, person, start and end."""


def simulate(company: Company, weeks: int, seed: int, more_demand: tuple[int, float] = (0, 1.0)) -> History:
    """Releases orders for so many weeks, and finishes them all. Demand is multiplied from a given week on.

    Runs with one seed share their orders, durations and unlogged work, so that differences are precise.
    """
    random, (week, factor) = np.random.default_rng([company.seed, seed]), more_demand
    days = np.sort(random.uniform(0, 5 * weeks, random.poisson(company.per_day * 5 * weeks)))
    steps = list(company.steps.values())
    draws = _draws(random, company, len(days))
    extra = random.uniform(5 * week, 5 * weeks, int((factor - 1) * company.per_day * 5 * (weeks - week) * 2))
    extra = extra[: random.poisson(len(extra) / 2)]
    days, draws = np.append(days, extra), np.concatenate([draws, _draws(random, company, len(extra))])
    releases = days // 5 * WEEK + days % 5 // 1 * 24 + OFFICE[0] + days % 1 * (OFFICE[1] - OFFICE[0])
    chores = np.array(
        [_chores(person, (company.seed, seed, n), weeks) for n, person in enumerate(company.people)]
    )
    return History(releases, *_run(releases, steps, list(company.people), draws, chores))


def _draws(random: np.random.Generator, company: Company, orders: int) -> Array:
    """By order, step and repeat: the delay, and the work, which is negative if that repeat is not needed."""

    def durations(mean: float, cv: float, size: int) -> Array:
        if company.lognormal:
            variance = np.log1p(cv**2)
            return mean * random.lognormal(-variance / 2, variance**0.5, size)
        return mean * random.gamma(cv**-2, cv**2, size)

    draws = np.zeros((orders, len(company.steps), _MOST_REPEATS + 1, 2))
    draws[..., 1] = -1
    for number, step in enumerate(company.steps.values()):
        draws[:, number, 0, 0], needed = durations(step.delay, step.delay_cv, orders), np.arange(orders)
        for repeat in range(_MOST_REPEATS):
            draws[needed, number, repeat, 1] = durations(step.work, step.work_cv, len(needed))
            needed = needed[random.random(len(needed)) < step.rework]
    return draws


def _chores(person: Person, seed: tuple[int, ...], weeks: int) -> Array:
    """When each piece of unlogged work comes up, in the person's working hours, and how long it takes."""
    chores = np.full((2, 100 * weeks), np.inf)
    if person.unlogged:
        random, count = np.random.default_rng(seed), chores.shape[1] - 1
        if person.chore:
            gaps, lengths = random.exponential([[person.chore / person.unlogged], [person.chore]], (2, count))
            chores[:, :-1] = np.cumsum(gaps), lengths
        else:
            chores[0, :-1] = 8 * (np.arange(count) + random.uniform(0, 1 - person.unlogged, count))
            chores[1] = 8 * person.unlogged
    return chores


@compiled
def _worked_by(person: Person, time: float) -> float:
    length, days = person.shift_end - person.shift_start, int(time / 24)
    today = min(max(time - 24 * days - person.shift_start, 0.0), length) if days % 7 < 5 else 0.0
    return (days // 7 * 5 + min(days % 7, 5)) * length + today


@compiled
def _time_at(person: Person, worked: float) -> float:
    length = person.shift_end - person.shift_start
    days = int(worked / length)
    return days // 5 * WEEK + days % 5 * 24 + person.shift_start + worked - days * length


@compiled
def _next_truck(hour: float, time: float) -> float:
    leaves = np.ceil((time - hour) / 24) * 24 + hour
    return float(leaves if leaves % WEEK < 120 else (leaves // WEEK + 1) * WEEK + hour)


@compiled
def _run(
    releases: Array, steps: list[Step], people: list[Person], draws: Array, chores: Array
) -> tuple[Array, Array]:
    free, next_chore = np.zeros(len(people)), np.zeros(len(people), np.int64)
    ends, visits, count = np.zeros(len(releases)), np.empty(((draws[..., 1] >= 0).sum(), 5)), 0
    ready = sorted([(releases[order], order, 0, 0) for order in range(len(releases))])
    while ready:
        now, order, number, repeat = heappop(ready)
        step, chosen, start, chosen_begins, rested = steps[number], NOBODY, np.inf, 0.0, 0.0
        for n, person in enumerate(people):
            if person.team == step.team:
                begins = max(free[n], _worked_by(person, max(now, person.joins)))
                while chores[n, 0, next_chore[n]] <= begins:
                    free[n] = max(free[n], chores[n, 0, next_chore[n]]) + chores[n, 1, next_chore[n]]
                    begins = max(begins, free[n])
                    next_chore[n] += 1
                time = _time_at(person, begins)
                if time < person.leaves and (time, free[n]) < (start, rested):
                    chosen, start, chosen_begins, rested = n, time, begins, free[n]
        if chosen == NOBODY:
            start = end = now if step.truck_at < 0 else _next_truck(step.truck_at, now)
        else:
            free[chosen] = chosen_begins + draws[order, number, repeat, 1]
            end = _time_at(people[chosen], free[chosen])
        visits[count] = float(order), float(number), float(chosen), start, end
        ends[order], count = end, count + 1
        if draws[order, number, repeat + 1, 1] >= 0:
            heappush(ready, (end, order, number, repeat + 1))
        elif number + 1 < len(steps):
            heappush(ready, (end + draws[order, number + 1, 0, 0], order, number + 1, 0))
    return ends, visits
