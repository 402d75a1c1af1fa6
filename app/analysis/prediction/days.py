"""Promises by the day, for a model that was learned from dates without times.

Such a log shows a delivery at the start of its day. Simulated times are rounded down in the same way, so
that they compare by day with any date, and an answer names the end of that day.
"""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from app.core.compilation import Floats
from app.core.fields import DAY, HOUR
from app.core.statistics import instant_after
from app.process.model import Model
from app.process.state import State


def as_logged(times: Floats, model: Model, state: State) -> Floats:
    """Simulated seconds after the state's instant, rounded down to their day if the model promises days."""
    # Whole days after a midnight end an hour short of one when the clocks have gone back.
    return day_starts(times + HOUR, state.as_of.timestamp(), state.timezone) if model.promises_days else times


def nearest_midnights(times: Floats, origin: float, timezone: str) -> Floats:
    return day_starts(times + DAY / 2, origin, timezone)


def day_starts(times: Floats, origin: float, timezone: str) -> Floats:
    """For each time in seconds after `origin`, the start of its day. Infinite ones stay."""
    finite, zone = times[np.isfinite(times)], ZoneInfo(timezone)
    days = np.unique((np.unique((finite + origin) // DAY)[:, None] + (-1, 0, 1)).astype(int))
    if not len(days):
        return times
    dates = (date(1970, 1, 1) + timedelta(days=day) for day in days.tolist())
    midnights = np.array([datetime.combine(day, time(), zone).timestamp() for day in dates]) - origin
    return np.where(np.isfinite(times), midnights[np.searchsorted(midnights, times, side="right") - 1], times)


def start_of_day(instant: datetime, timezone: str) -> datetime:
    zone = ZoneInfo(timezone)
    return datetime.combine(instant.astimezone(zone).date(), time(), zone).astimezone(UTC)


def release_as_logged(released_at: datetime, model: Model, timezone: str) -> datetime:
    """From when a lead time counts. A log of dates counts it from the start of the day of release."""
    on_dates = model.promises_days and not any(model.dated_activities.values())
    return start_of_day(released_at, timezone) if on_dates else released_at


def delivery_at(origin: datetime, seconds: float, model: Model, timezone: str) -> datetime | None:
    """The instant to name for a delivery so long after `origin`: by the day, the last second of its day."""
    instant = instant_after(origin, seconds)
    if instant is None or not model.promises_days:
        return instant
    # From the nearest midnight to the middle of the next day, whatever the clocks do in between.
    day = start_of_day(instant + timedelta(hours=12), timezone)
    return start_of_day(day + timedelta(hours=36), timezone) - timedelta(seconds=1)
