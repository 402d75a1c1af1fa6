"""Expands calendars into intervals of real time, and does working-time arithmetic on them."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from math import floor, inf
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from app.core.compilation import NONE, Floats, Ints, Rows, compiled, record, shared
from app.core.fields import DAY, HOUR, WEEK
from app.process.calendars import WEEKDAYS, Calendar

SPAN = record(start=float, end=float, rate=float, before=float)
"""A stretch in which work advances at `rate`. `before` is the work that fits into all earlier stretches."""

ALWAYS = NONE
"""The calendar that never closes."""

_EPOCH = date(1970, 1, 1)
_EPOCH_WEEKDAY = 3
_TICKS = 2.0**20


def since_monday(times: Floats, timezone: str) -> Floats:
    """For seconds since 1970, the seconds since Monday 00:00 in the zone."""
    instants = pl.lit(pl.Series((times * 1e6).astype(np.int64))).cast(pl.Datetime("us", "UTC"))
    on_the_wall = instants.dt.convert_time_zone(timezone).dt.replace_time_zone(None).dt.epoch("us")
    local = pl.select(on_the_wall).to_series().to_numpy()
    return np.asarray((local / 1e6 + 3 * DAY) % WEEK)


class Timetable:
    """Calendars between two times, counted in seconds from `origin`.

    Calendar `c` is `spans[bounds[c]:bounds[c + 1]]`, and is closed outside the period.
    """

    def __init__(self, origin: float, first: float, last: float, timezone: str) -> None:
        self._origin = origin
        self._days = range(floor((origin + first) / DAY) - 2, floor((origin + last) / DAY) + 3)
        self._timezone = timezone
        self._spans: list[Rows] = []

    def add(self, calendar: Calendar | Sequence[float], overtime: tuple[Floats, Floats] | None = None) -> int:
        """Adds a calendar, or a weekly profile of 168 hourly rates whose mean becomes one.

        `overtime` has the starts and ends of further working time for a calendar, in seconds since 1970.
        """
        if isinstance(calendar, Calendar):
            spans = _shifts(calendar, calendar.timezone or self._timezone, self._days).copy()
            if overtime:
                spans = _merged(*np.sort(np.hstack([[spans["start"], spans["end"]], overtime])))
        else:
            spans = _hours(tuple(calendar), self._timezone, self._days).copy()
        for side in ("start", "end"):
            spans[side] = np.rint((spans[side] - self._origin) * _TICKS) / _TICKS
        self._spans.append(spans)
        return len(self._spans) - 1

    def arrays(self) -> tuple[Rows, Ints]:
        # As plain numbers, since NumPy is slow to compare record types.
        spans = np.concatenate([np.empty(0), *(own.view(float) for own in self._spans)]).view(SPAN)
        return spans, np.cumsum([0, *map(len, self._spans)], dtype=np.int64)


@lru_cache(maxsize=512)
def _shifts(calendar: Calendar, timezone: str, days: range) -> Rows:
    years = range((_EPOCH + timedelta(days[0])).year, (_EPOCH + timedelta(days[-1])).year + 1)
    numbers = np.setdiff1d(days, [(day - _EPOCH).days for day in calendar.days_off(years)])
    weekdays = (numbers + _EPOCH_WEEKDAY) % 7
    local = np.concatenate(
        [
            numbers[weekdays == WEEKDAYS.index(day), None] * DAY + shift.span
            for shift in calendar.shifts
            for day in shift.days
        ]
    )
    return _merged(*_to_utc(local[np.argsort(local[:, 0])], timezone, days).T)


def _merged(starts: Floats, ends: Floats) -> Rows:
    ends = np.maximum.accumulate(ends)
    opens = np.concatenate([[True], starts[1:] > ends[:-1]])[: len(starts)]
    return _spans(starts[opens], ends[np.roll(opens, -1)], np.ones(opens.sum()))


@lru_cache(maxsize=16)
def _hours(profile: tuple[float, ...], timezone: str, days: range) -> Rows:
    hours = np.arange(days.start * 24, days.stop * 24 + 1)
    instants = _to_utc(np.asarray(hours * HOUR, float), timezone, days)
    rates = (np.array(profile) / np.mean(profile))[(hours[:-1] + _EPOCH_WEEKDAY * 24) % 168]
    return _spans(instants[:-1], instants[1:], rates)


def _spans(starts: Floats, ends: Floats, rates: Floats) -> Rows:
    work = (ends - starts) * rates
    spans = np.empty(len(work), SPAN)
    spans["start"], spans["end"], spans["rate"], spans["before"] = starts, ends, rates, np.cumsum(work) - work
    return spans[work > 0]


def _to_utc(local: Floats, timezone: str, days: range) -> Floats:
    """A time that the clocks skip is the moment they jump; one that they repeat is its first occurrence."""
    changes, offsets = _clock_changes(timezone, days)
    period = np.searchsorted(changes[1:] + offsets[:-1], local, side="right")
    return np.maximum(local - offsets[period], changes[period])


@lru_cache(maxsize=64)
def _clock_changes(timezone: str, days: range) -> tuple[Floats, Floats]:
    """The instants from which each offset from UTC holds, and those offsets."""
    zone = ZoneInfo(timezone)

    def offset_at(instant: float) -> float:
        return (datetime.fromtimestamp(instant, zone).utcoffset() or timedelta()).total_seconds()

    changes, offsets = [-inf], [offset_at((days.start - 1) * DAY)]
    for day in range(days.start, days.stop + 2):
        if offset_at(day * DAY) != offsets[-1]:
            quarters = np.arange((day - 1) * DAY, day * DAY + 1, HOUR / 4)
            changes.append(next(float(q) for q in quarters if offset_at(q) != offsets[-1]))
            offsets.append(offset_at(day * DAY))
    return np.array(changes), np.array(offsets)


@shared
def on_tick(time: float) -> float:
    """Simulated time moves in steps of 2**-20 s, so that sums are exact and simultaneous means equal."""
    return np.rint(time * _TICKS) * (1 / _TICKS)


@shared
def _span_after(spans: Rows, bounds: Ints, calendar: int, time: float) -> int:
    """The first span that ends after `time`, or the index past the calendar's last."""
    low, high = bounds[calendar], bounds[calendar + 1]
    while low < high:
        middle = (low + high) >> 1
        if spans[middle].end <= time:
            low = middle + 1
        else:
            high = middle
    return low


@shared
def shift_at(spans: Rows, bounds: Ints, calendar: int, time: float) -> tuple[float, float]:
    """The start and end of the shift under way, or else of the next."""
    if calendar == ALWAYS:
        return -inf, inf
    index = _span_after(spans, bounds, calendar, time)
    return (spans[index].start, spans[index].end) if index < bounds[calendar + 1] else (inf, inf)


@shared
def shift_before(spans: Rows, bounds: Ints, calendar: int, time: float) -> float:
    """The start of the last shift that has begun by `time`."""
    index = _span_after(spans, bounds, calendar, time)
    if index == bounds[calendar + 1] or spans[index].start > time:
        index -= 1
    return spans[index].start if index >= bounds[calendar] else -inf


@shared
def _work_by(spans: Rows, bounds: Ints, calendar: int, time: float) -> float:
    if bounds[calendar] == bounds[calendar + 1]:
        return 0.0
    span = spans[min(_span_after(spans, bounds, calendar, time), bounds[calendar + 1] - 1)]
    return span.before + max(min(time, span.end) - span.start, 0.0) * span.rate


@shared
def working_time(spans: Rows, bounds: Ints, calendar: int, start: float, end: float) -> float:
    """The seconds of the calendar's working time between `start` and `end`."""
    if calendar == ALWAYS:
        return end - start
    return _work_by(spans, bounds, calendar, end) - _work_by(spans, bounds, calendar, start)


@shared
def advance(spans: Rows, bounds: Ints, calendar: int, start: float, work: float) -> float:
    """When `work` seconds of working time have passed since `start`; infinity if they never do."""
    if calendar == ALWAYS or work <= 0:
        return on_tick(start + work)
    goal = _work_by(spans, bounds, calendar, start) + work
    low, high = bounds[calendar], bounds[calendar + 1]
    while low < high:
        middle = (low + high) >> 1
        span = spans[middle]
        if span.before + (span.end - span.start) * span.rate < goal - 1 / _TICKS:
            low = middle + 1
        else:
            high = middle
    if low == bounds[calendar + 1]:
        return inf
    span = spans[low]
    return max(start, min(span.end, on_tick(span.start + (goal - span.before) / span.rate)))


@compiled
def working_times(spans: Rows, bounds: Ints, calendars: Ints, starts: Floats, ends: Floats) -> Floats:
    """`working_time` for many periods at once."""
    times = np.empty(len(starts))
    for index in range(len(starts)):
        times[index] = working_time(spans, bounds, calendars[index], starts[index], ends[index])
    return times
