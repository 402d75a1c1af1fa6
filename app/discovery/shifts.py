"""Weekly calendars, from the quarter-hours in which people are seen at work."""

from itertools import groupby

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.process.calendars import WEEKDAYS, Calendar, Shift
from app.process.compiled import Floats, compiled
from app.process.fields import HOUR, WEEK

Week = NDArray[np.bool_]
"""For each quarter-hour from Monday 00:00, whether it is working time."""

_SLOT = HOUR / 4
SLOTS = int(WEEK / _SLOT)
_SLOTS_A_DAY = SLOTS // 7
_STRAY_SHARE = 0.01  # how busy people are off shift, relative to on shift
_PRICE_OF_A_CHANGE = 4.0  # in log-likelihood, for each start or end of a shift


def sightings(events: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Each `agent`, `activity` and `slot` of the week with work in it, once for each real `quarter`."""
    brief = pl.col("end") - pl.col("start") < HOUR
    moments = pl.concat(
        [
            events.select("agent", "activity", time=pl.col("start") + 0.001),
            events.select("agent", "activity", time=pl.max_horizontal("start", pl.col("end") - 0.001)),
            events.filter(brief).select("agent", "activity", time=(pl.col("start") + pl.col("end")) / 2),
        ]
    )
    quarters = moments.select("agent", "activity", quarter=(pl.col("time") // _SLOT).cast(pl.Int64)).unique()
    local = (
        (pl.col("quarter") * int(_SLOT * 1e6)).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(timezone)
    )
    day, hour, minute = (
        part.cast(pl.Int64) for part in (local.dt.weekday(), local.dt.hour(), local.dt.minute())
    )
    return quarters.with_columns(slot=(day - 1) * _SLOTS_A_DAY + hour * 4 + minute // 15)


def slot_counts(seen: pl.DataFrame) -> Floats:
    return np.bincount(seen.unique(["agent", "quarter"])["slot"].to_numpy(), minlength=SLOTS).astype(float)


def working_week(counts: Floats, covered: Floats, usual: Week | None = None) -> Week:
    """The likeliest shifts, given how often each slot occurs. `usual` stands unless clearly worse."""
    week = np.ones(SLOTS, bool)
    for _ in range(4):
        rate = counts[week].sum() / max(covered[week].sum(), 1)
        evidence = -counts * np.log(_STRAY_SHARE) - rate * covered * (1 - _STRAY_SHARE)
        found = _best_path(np.tile(evidence, 3), _PRICE_OF_A_CHANGE)[SLOTS : 2 * SLOTS]
        week = found if found.any() else week
    price = _PRICE_OF_A_CHANGE * (week != np.roll(week, 1)).sum()
    if (
        usual is not None
        and _likelihood(counts, covered, usual) >= _likelihood(counts, covered, week) - price
    ):
        return usual
    return week


def _likelihood(counts: Floats, covered: Floats, week: Week) -> float:
    shape = np.where(week, 1, _STRAY_SHARE)
    return float(counts @ np.log(shape / (shape @ covered)))


@compiled
def _best_path(evidence: Floats, price: float) -> Week:
    """Viterbi over two states, where `evidence` is what being on gains over being off."""
    lead = np.empty(len(evidence))
    carried = 0.0
    for slot in range(len(evidence)):
        lead[slot] = carried + evidence[slot]
        carried = min(max(lead[slot], -price), price)
    on = np.empty(len(evidence), np.bool_)
    state = lead[-1] > 0
    for slot in range(len(evidence) - 1, -1, -1):
        state = lead[slot] > (-price if state else price)
        on[slot] = state
    return on


def as_calendar(week: Week, timezone: str) -> Calendar | None:
    """None for a week with no break."""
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
