"""A pool whose people come and go, as a head count by hour of the week.

The head count is made of agents that stand for places and not for people: the first is there whenever anyone
is, the next whenever more are, and so on.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.core.fields import DAY, HOUR, WEEK
from app.core.statistics import rank_correlation
from app.discovery.capacity.process_times import availability
from app.discovery.capacity.queue import Queue, no_delays
from app.discovery.capacity.station import NOBODY, Station
from app.discovery.capacity.teams import Hours
from app.discovery.resources.attendance import HeadCounts
from app.discovery.resources.shifts import SLOTS, as_calendar
from app.process.calendars import WEEKDAYS
from app.process.capacity.knowledge import RosterShift
from app.process.model import Agent
from app.process.timetable import ALWAYS, SPAN, Timetable, since_monday

FEWEST_PEOPLE, _MOST_REGULAR = 4, 0.75
"""People who are there for more than this share of their own shifts are modelled by name."""
_IDLE_VISITS, _LONGEST_PAUSE = 10, 4 * HOUR
"""Someone who has done nothing for as long as so many visits take has gone."""
_LEAST_AGREEMENT = 0.3
"""Between the real waits and those of a queue that has the real people. Behind a delay it is near zero."""
_SHARES = np.arange(0.6, 1.31, 0.05)
"""Of those present, how many take orders. Pauses lower it, and idle people who were not seen raise it."""
_ERROR = 0.05
"""A head count is rounded, and differs from day to day, which more visits do not make surer."""
_POINTS_AN_HOUR = 12


def comes_and_goes(station: Station) -> bool:
    """Whether its people are away for much of their usual hours, even while orders wait."""
    if (
        not station.has_starts
        or len(station.agents) < FEWEST_PEOPLE
        or (availability(station) or 1) > _MOST_REGULAR
    ):
        return False
    there = station.between(*np.concatenate(_stays(station), axis=1)).sum()
    first, last = (np.full(len(station.agents), at) for at in station.arrival[[0, -1]])
    on_shift = station.between(first, last, station.shifts)
    return bool(there < _MOST_REGULAR * on_shift.sum())


class Roster(NamedTuple):
    queue: Queue
    hours: Hours
    stay: float
    """How long one person stays, on average."""
    head_counts: HeadCounts


def learn_roster(station: Station, timezone: str) -> Roster | None:
    """The station as a head count, if those who were there explain its waits."""
    stays = _stays(station)
    if station.weeks < 1 or replay_agreement(station, stays) < _LEAST_AGREEMENT:
        return None
    starts, ends = np.concatenate(stays, axis=1)

    # For each hour of the log: who was there, and how many people the work that came would keep busy.
    hours = np.arange(station.arrival[0] // HOUR, station.end.max() // HOUR + 1) * HOUR
    came, waits = ((station.arrival - hours[0]) // HOUR).astype(int), station.start - station.arrival
    present = _count_by_hour(hours, starts, ends)
    busy = np.bincount(came, minlength=len(hours)) * station.logged_work.mean() / HOUR
    is_open = (present >= 0.5) | (np.bincount(came, np.where(waits < HOUR / 2, 1, -1), len(hours)) > 0)
    of_week = (since_monday(hours, timezone) // HOUR).astype(int)
    weeks_open, weeks = (np.bincount(of_week, own, 168) for own in (is_open, None))
    usual, usually_busy = (
        np.bincount(of_week, own * is_open, 168) / weeks_open.clip(min=1) for own in (present, busy)
    )
    opens = weeks_open >= np.maximum(weeks / 2, 1)
    is_prompt = bool(np.quantile(waits, 0.99) < HOUR / 2)
    # Where nobody waits overnight, the last person stays for those who came before closing.
    stays_on = np.roll(opens, 1) & ~opens & is_prompt

    def head_count(share: float, present: Floats, busy: Floats) -> Ints:
        """Where nobody waits long, there are always enough for the hour's work."""
        return np.asarray(np.maximum(np.rint(share * present), np.floor(busy * is_prompt) + 1), int)

    def queue_with(share: float) -> tuple[Queue, Hours]:
        counts = np.where(opens, head_count(share, usual, usually_busy), stays_on)
        pool, calendars = with_head_count(station, np.repeat(counts, SLOTS // 168), timezone)
        error = np.hypot(
            station.logged_work.std() / station.logged_work.mean() / np.sqrt(len(station)), _ERROR
        )
        return Queue(pool, station.logged_work, no_delays(station), "observed", float(error)), calendars

    def miss(share: float) -> float:
        """Of the mean wait. On a day of far more orders people were called in, so the longest count less."""
        ends, _ = queue_with(share)[0].served(station.arrival, station.logged_work)
        simulated = ends - station.arrival - station.logged_work
        return abs(float(simulated.clip(max=np.quantile(waits, 0.995)).mean() - waits.mean()))

    share = min(_SHARES, key=miss)
    attended = pl.DataFrame(
        {"since": hours, "count": head_count(share, present, busy) * (is_open | np.roll(is_open, 1))}
    )
    queue, calendars = queue_with(share)
    return Roster(
        queue, calendars, float((ends - starts).mean()), {tuple(a.id for a in queue.station.agents): attended}
    )


def _count_by_hour(hours: Floats, starts: Floats, ends: Floats) -> Floats:
    """How many of the spans are under way in each hour, on average."""
    times = hours[:, None] + (np.arange(_POINTS_AN_HOUR) + 0.5) * (HOUR / _POINTS_AN_HOUR)
    return np.asarray((np.sort(starts).searchsorted(times) - np.sort(ends).searchsorted(times)).mean(axis=1))


def replay_agreement(station: Station, stays: Sequence[Floats]) -> float:
    """The rank correlation of the real waits with those of one queue before the people who were there."""
    spans = np.zeros(sum(own.shape[1] + 1 for own in stays), SPAN)
    # Each one's last span lies after the log, so that every visit is served in the end.
    beyond = np.array([[station.end.max() + DAY], [station.end.max() + 99 * WEEK]])
    spans["start"], spans["end"] = np.concatenate([part for own in stays for part in (own, beyond)], axis=1)
    bounds = np.append(0, np.cumsum([own.shape[1] + 1 for own in stays]))
    people = tuple(Agent(id=agent.id, count=agent.count, overtime=True) for agent in station.agents)
    there = replace(station, agents=people, timetable=(spans, bounds), shifts=np.arange(len(people)))
    lengths = station.end - station.start
    ends, _ = Queue(there, lengths, no_delays(station)).served(station.arrival, lengths)
    return rank_correlation(station.start - station.arrival, ends - lengths - station.arrival)


def _stays(station: Station) -> list[Floats]:
    """For each agent, the starts and the ends of the periods in which they were there, as two rows."""
    pause, stays = min(_IDLE_VISITS * float(station.logged_work.mean()), _LONGEST_PAUSE), []
    for agent in range(len(station.agents)):
        starts, ends = (np.sort(times[station.agent == agent]) for times in (station.start, station.end))
        is_first = starts - np.append(-np.inf, ends)[:-1] > pause
        stays.append(np.array([starts[is_first], ends[np.roll(is_first, -1)]]))
    return stays


def head_count_of(roster: Sequence[RosterShift]) -> Ints:
    """For each quarter of an hour from Monday 00:00. Shifts that overlap add up."""
    counts = np.zeros(SLOTS, int)
    for shift in roster:
        for day in shift.days:
            first, last = (round((WEEKDAYS.index(day) * DAY + time) / WEEK * SLOTS) for time in shift.span)
            counts[np.arange(first, max(last, first + 1)) % SLOTS] += shift.count
    return counts


def with_head_count(station: Station, counts: Ints, timezone: str) -> tuple[Station, Hours]:
    """The station with so many places in each quarter of an hour, in place of its people."""
    levels = np.unique(counts[counts > 0]).tolist()
    names = [f"{station.tasks[0][:400]} staff {level}" for level in levels]
    calendars = [as_calendar(counts >= level, timezone) for level in levels]
    first, last = station.arrival[0], station.end.max()
    timetable = Timetable(0, first - WEEK, 2 * last - first + 2 * WEEK, timezone)
    shifts = np.array([timetable.add(calendar) if calendar else ALWAYS for calendar in calendars])
    # A place that closes lets a short visit end, and hands a long one over to the next day.
    overtime = bool(station.logged_work.mean() < HOUR / 2)
    sizes = np.diff([0, *levels]).tolist()
    pool = replace(
        station,
        agents=tuple(
            Agent(id=name, count=size, overtime=overtime) for name, size in zip(names, sizes, strict=True)
        ),
        has_headcount=True,
        timetable=timetable.arrays(),
        shifts=shifts,
        hours=int(shifts[0]),
        agent=np.full(len(station), NOBODY),
    )
    return pool, {None: calendars[0], **dict(zip(names, calendars, strict=True))}
