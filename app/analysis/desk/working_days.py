"""Rounds a promise up to the end of a working day."""

from collections import Counter
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from app.analysis.runs.roster import shifts_of
from app.process.deadlines import end_of_day
from app.process.model import Model

_DAYS_AHEAD = 60
_SKELETON_STAFF = 0.25
"""A day with less than this share of the busiest day's staff hours is no working day."""


def end_of_working_day(instant: datetime, model: Model, timezone: str) -> datetime:
    """The first closing time that is not before `instant`: when the last shift of a working day ends.

    Agents without a calendar do not count. If none has one, every day is a working day, and ends at midnight.
    """
    zone = ZoneInfo(timezone)
    days = [instant.astimezone(zone).date() + timedelta(days=ahead) for ahead in range(_DAYS_AHEAD + 1)]
    midnights = np.array([datetime.combine(day, time(), zone).timestamp() for day in days])
    midnights -= instant.timestamp()
    staff = Counter[str]()
    for agent in model.agents:
        if agent.calendar and agent.count:
            staff[agent.calendar] += agent.count
    hours, closing = np.zeros(_DAYS_AHEAD), np.full(_DAYS_AHEAD, -np.inf)
    for name, count in staff.items():
        shifts = shifts_of(model.calendars[name], instant, timezone, midnights[0], midnights[-1])
        starts, ends = (times.clip(midnights[:-1, None], midnights[1:, None]) for times in shifts)
        hours += count * (ends - starts).sum(axis=1)
        closing = np.maximum(closing, ends.max(axis=1, where=ends > starts, initial=-np.inf))
    for day, worked, seconds in zip(days, hours.tolist(), closing.tolist(), strict=False):
        if worked and worked >= _SKELETON_STAFF * hours.max():
            last_second = end_of_day(day, timezone)
            closes = datetime.fromtimestamp(round(instant.timestamp() + seconds), instant.tzinfo)
            if (closes := last_second if model.promises_days else min(closes, last_second)) >= instant:
                return closes
    return next(end for day in days if (end := end_of_day(day, timezone)) >= instant)
