"""Working time on a model's calendars, up to the instant of a state."""

from math import floor, inf
from typing import NamedTuple

from app.core.compilation import Ints, Rows, shared
from app.process.caching import per_model
from app.process.graph import Delay
from app.process.model import Model
from app.process.timetable import ALWAYS, Timetable, shift_before, working_time


class ClockArrays(NamedTuple):
    """A `Clock` for compiled code. The spans count from `origin`; it and `now` are seconds since 1970."""

    spans: Rows
    bounds: Ints
    origin: float
    now: float


class Clock:
    """Working time up to one instant."""

    def __init__(self, model: Model, now: float, earliest: float, timezone: str) -> None:
        # From a whole second, differences are exact, so a past period is as long on every clock.
        self._now, self._origin = now, floor(now)
        timetable = Timetable(self._origin, min(earliest - now, 0), 0, timezone)
        self._index = {name: timetable.add(calendar) for name, calendar in model.calendars.items()}
        self._runs = {
            node.id: timetable.add(runs)
            for node in model.nodes
            if isinstance(node, Delay) and node.batch and not node.batch.limit
            if (runs := node.batch.runs(model.calendars.get(node.calendar or "")))
        }
        self._spans, self._bounds = timetable.arrays()

    def last_release(self, delay: Delay) -> float:
        """The last time by which an order that was ready must have left the delay's batch."""
        ago = inf if delay.batch is None or delay.batch.max_wait is None else delay.batch.max_wait
        if delay.id in self._runs:
            now = self._now - self._origin
            ago = min(ago, now - shift_before(self._spans, self._bounds, self._runs[delay.id], now))
        return self._now - ago

    def working_time_since(self, since: float, calendar: str | None) -> float:
        start, end = min(since, self._now) - self._origin, self._now - self._origin
        if calendar is None:
            return end - start
        return working_time(self._spans, self._bounds, self._index[calendar], start, end)

    @property
    def arrays(self) -> ClockArrays:
        return ClockArrays(self._spans, self._bounds, float(self._origin), self._now)


@per_model
def calendar_numbers(model: Model) -> dict[str | None, int]:
    """By name, each calendar's index on a `Clock`."""
    return {None: ALWAYS, **{name: number for number, name in enumerate(model.calendars)}}


@shared
def working_time_since(clock: ClockArrays, since: float, calendar: int) -> float:
    """For compiled code, as the method of `Clock`."""
    start, end = min(since, clock.now) - clock.origin, clock.now - clock.origin
    return working_time(clock.spans, clock.bounds, calendar, start, end)
