"""Estimates weekly shift calendars by penalised maximum likelihood, from the quarter-hours with work."""

from itertools import groupby

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.compilation import Floats, compiled
from app.core.fields import HOUR, WEEK
from app.process.calendars import WEEKDAYS, Calendar, Shift

Week = NDArray[np.bool_]
"""For each quarter-hour from Monday 00:00, whether it is working time."""

SLOT = HOUR / 4
SLOTS = int(WEEK / SLOT)
_SLOTS_A_DAY = SLOTS // 7
_FEWEST_DAYS = 15  # with fewer, a weekday can be empty by chance
_STRAY_SHARE = 0.01  # how busy people are off shift, relative to on shift
_CHANGE_PENALTY = 4.0  # in log-likelihood, for each start or end of a shift
_CALENDAR_PENALTY = 8.0  # the same for a whole calendar; higher, since its changes were picked from many


def work_slots(events: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Each `agent`, `activity` and `slot` of the week with work in it, once for each real `quarter`."""
    brief = pl.col("end") - pl.col("start") < HOUR
    instants = pl.concat(
        [
            events.select("agent", "activity", time=pl.col("start") + 0.001),
            events.select("agent", "activity", time=pl.max_horizontal("start", pl.col("end") - 0.001)),
            events.filter(brief).select("agent", "activity", time=(pl.col("start") + pl.col("end")) / 2),
        ]
    )
    quarters = instants.select("agent", "activity", quarter=(pl.col("time") // SLOT).cast(pl.Int64)).unique()
    return quarters.with_columns(slot=slots_of(pl.col("quarter"), timezone))


def slots_of(quarters: pl.Expr, timezone: str) -> pl.Expr:
    """The slot of the week, for quarter-hours since 1970."""
    local = (quarters * int(SLOT * 1e6)).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(timezone)
    day, hour, minute = (
        part.cast(pl.Int64) for part in (local.dt.weekday(), local.dt.hour(), local.dt.minute())
    )
    return (day - 1) * _SLOTS_A_DAY + hour * 4 + minute // 15


def slot_counts(seen: pl.DataFrame) -> Floats:
    """For each slot of the week, the number of agents' quarter-hours with work in it."""
    return np.bincount(seen.unique(["agent", "quarter"])["slot"].to_numpy(), minlength=SLOTS).astype(float)


def working_week(counts: Floats, covered: Floats, usual: Week | None = None) -> Week:
    """The likeliest shifts, from each slot's work (`counts`) and how often it occurs (`covered`).

    A simpler week, such as the `usual` one, is preferred unless it fits clearly worse.
    """
    free = _likeliest(counts, covered)
    by_day = np.where(free, counts, 0).reshape(7, -1).sum(axis=1)
    is_unseen_weekday = ~covered.reshape(7, -1).any(axis=1) & (np.arange(7) < 5)
    working_days = (by_day > 0.2 * by_day.max()) | is_unseen_weekday
    day = _likeliest(*(slots.reshape(7, -1)[working_days].sum(axis=0) for slots in (counts, covered)))
    candidates = [
        *([] if usual is None else [(usual, 0)]),
        (np.ones(SLOTS, bool), 0 if usual is None else 1),
        (np.outer(working_days, day).ravel(), _changes(day) + _changes(working_days) / 2),
        (free, _changes(free)),
    ]
    week, _ = max(
        (entry for entry in candidates if entry[0].any()),
        key=lambda entry: _likelihood(counts, covered, entry[0]) - _CALENDAR_PENALTY * entry[1],
    )
    return _with_quiet_days(week)


def _with_quiet_days(week: Week) -> Week:
    """A day with work only as the others open is a whole one: the backlog was cleared, and no more came.

    That is every Monday behind a delay of about a day that runs through the weekend.
    """
    days = week.reshape(7, -1).copy()
    longest = days[days.sum(axis=1).argmax()]
    opening = int(longest.argmax())
    if opening and longest[opening : opening + _SLOTS_A_DAY // 8].all():
        days[days[:, opening] & (days.sum(axis=1) <= 2)] = longest
    return days.ravel()


def dated_week(counts: Floats, whole_days: bool) -> Week:
    """The week of an activity with dates alone: all of each day on which it is done, or else its midnight."""
    by_day = counts.reshape(7, -1).sum(axis=1)
    working_days = (by_day > 0.05 * by_day.max()) | (by_day.sum() < _FEWEST_DAYS)
    return np.outer(working_days, whole_days | (np.arange(_SLOTS_A_DAY) == 0)).ravel()


def is_fixed_hour(week: Week) -> bool:
    """Whether the work is done within an hour each day, as by a nightly job or at a daily pickup."""
    return bool(week.reshape(7, -1).sum(axis=1).max() * SLOT <= HOUR)


def _likeliest(counts: Floats, covered: Floats) -> Week:
    """The likeliest working slots of any cycle: a week, or a day."""
    on, size = np.ones(len(counts), bool), len(counts)
    for _ in range(4):
        rate = counts[on].sum() / max(covered[on].sum(), 1)
        evidence = -counts * np.log(_STRAY_SHARE) - rate * covered * (1 - _STRAY_SHARE)
        found = _best_path(np.tile(evidence, 3), _CHANGE_PENALTY)[size : 2 * size]
        on = found if found.any() else on
    return on


def _changes(on: Week) -> float:
    return float((on != np.roll(on, 1)).sum())


def _likelihood(counts: Floats, covered: Floats, week: Week) -> float:
    shape = np.where(week, 1, _STRAY_SHARE)
    return float(counts @ np.log(shape / (shape @ covered)))


@compiled
def _best_path(evidence: Floats, penalty: float) -> Week:
    """Viterbi over two states, where `evidence` is what being on gains over being off."""
    lead = np.empty(len(evidence))
    carried = 0.0
    for slot in range(len(evidence)):
        lead[slot] = carried + evidence[slot]
        carried = min(max(lead[slot], -penalty), penalty)
    on = np.empty(len(evidence), np.bool_)
    state = lead[-1] > 0
    for slot in range(len(evidence) - 1, -1, -1):
        state = lead[slot] > (-penalty if state else penalty)
        on[slot] = state
    return on


def as_calendar(week: Week, timezone: str) -> Calendar | None:
    """The week as a calendar of shifts, or None if it has no break."""
    if week.all():
        return None
    days_of: dict[tuple[int, int], list[str]] = {}
    for day, slots in zip(WEEKDAYS, week.reshape(7, -1), strict=True):
        start = 0
        for on, run in groupby(slots):
            end = start + len(list(run))
            if on:
                days_of.setdefault((start, end), []).append(day)
            start = end
    shifts = [
        Shift.model_validate({"days": days, "start": _clock(start), "end": _clock(end)})
        for (start, end), days in days_of.items()
    ]
    return Calendar(shifts=tuple(shifts), timezone=timezone)


def _clock(slot: int) -> str:
    return f"{slot // 4:02}:{slot % 4 * 15:02}"
