"""Operational time: a clock that runs quickly in the hours of the week in which orders finish."""

from collections.abc import Sequence

import numpy as np

from app.core.compilation import Floats
from app.core.fields import HOUR, WEEK
from app.process.timetable import since_monday

_HOURS: Floats = np.arange(169, dtype=float) * HOUR
_PRIOR_ORDERS, _SLOWEST, _FEWEST_WEEKS = 5, 0.03, 4


def mid_hour(ends: Floats, timezone: str) -> Floats:
    """Ends that are mostly on the hour, like dates, move to its middle. At its edge, an error costs a day."""
    finite = np.isfinite(ends)
    is_on_the_hour = since_monday(np.where(finite, ends, 0), timezone) % HOUR == 0
    is_usual = (is_on_the_hour & finite).sum() > finite.sum() / 2
    return np.asarray(ends + HOUR / 2 * (is_on_the_hour & is_usual))


class WeeklyClock:
    """Converts spans that begin at `starts`, in seconds since Monday. A week lasts a week on both clocks."""

    def __init__(self, pace: Sequence[float] | Floats) -> None:
        self._elapsed = np.concatenate([[0], np.cumsum(pace)]) * (WEEK / np.sum(pace))

    def operational(self, starts: Floats, seconds: Floats) -> Floats:
        return _spans(starts, seconds, _HOURS, self._elapsed)

    def real(self, starts: Floats, seconds: Floats) -> Floats:
        return _spans(np.interp(starts, _HOURS, self._elapsed), seconds, self._elapsed, _HOURS)

    def since(self, origin: float, times: Floats, timezone: str) -> Floats:
        """Seconds since 1970 as operational seconds after `origin`. Infinite ones stay."""
        finite = np.isfinite(times)
        known = np.where(finite, times, origin)
        earlier = since_monday(np.minimum(known, origin), timezone)
        return np.where(
            finite, np.sign(known - origin) * self.operational(earlier, abs(known - origin)), times
        )


def _spans(starts: Floats, seconds: Floats, source: Floats, target: Floats) -> Floats:
    weeks, rest = np.divmod(starts + seconds, WEEK)
    return np.maximum(weeks * WEEK + np.interp(rest, source, target) - np.interp(starts, source, target), 0)


def weekly_pace(releases: Floats, untils: Floats, finished: np.ndarray, timezone: str) -> Floats:
    """Completions for each hour of the week, relative to the time for which orders were open in it.

    An hour with little evidence follows its weekday and its hour of the day.
    """
    starts, ends = (since_monday(times, timezone) for times in (releases, untils))

    def covered(times: Floats) -> Floats:
        hours = (times // HOUR).astype(int)
        whole = len(times) - np.cumsum(np.bincount(hours, minlength=168))
        return np.asarray(whole * HOUR + np.bincount(hours, times % HOUR, 168))

    weeks = np.rint((untils - releases - (ends - starts)) / WEEK).sum()
    exposure = np.maximum(weeks * HOUR + covered(ends) - covered(starts), 0)
    seen = np.bincount((ends[finished] // HOUR).astype(int), minlength=168).reshape(7, 24)
    expected = (exposure * seen.sum() / max(exposure.sum(), 1)).reshape(7, 24)

    def ratio(pace: Floats, axis: int | tuple[()]) -> Floats:
        """Empirical Bayes: differences that chance explains are shrunk away."""
        counts, means = (each.sum(axis, keepdims=True) for each in (seen, expected * pace))
        variance = max((((counts - means) ** 2).sum() - 1.5 * means.sum()) / max((means**2).sum(), 1), 1e-6)
        prior = max(1 / variance, 1 if axis != () else _PRIOR_ORDERS)
        return np.asarray((counts + prior) / (means + prior))

    pace = np.ones((7, 24))
    # In a short history the weekdays differ mostly in how old the open orders were.
    has_weeks = finished.any() and np.ptp(untils[finished]) >= _FEWEST_WEEKS * WEEK
    axes: list[int | tuple[()]] = [0, 1, ()] if has_weeks else [0]
    for axis in axes:
        pace = pace * ratio(pace, axis)
    return np.asarray(np.clip(pace.ravel() / pace.mean(), _SLOWEST, 168).round(3))
