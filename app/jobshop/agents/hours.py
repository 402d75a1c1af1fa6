"""Working hours on a run's clock, which counts seconds from its start."""

from datetime import datetime
from math import inf

from app.core.fields import YEAR
from app.process.calendars import Calendar
from app.process.timetable import Timetable, advance, shift_at, working_time

INSTANT = 1e-6  # a timeout can fire this much early, by rounding


class Hours:
    """Without a calendar, always open. With one, known from a year before the run until `length`."""

    def __init__(self, calendar: Calendar | None, start: datetime, length: float, timezone: str) -> None:
        self.has_shifts = calendar is not None
        if calendar:
            timetable = Timetable(start.timestamp(), -YEAR, length, timezone)
            timetable.add(calendar)
            self._spans, self._bounds = timetable.arrays()

    def until_open(self, now: float) -> float:
        opens = self._shift_at(now)[0]
        return opens - now if opens > now + INSTANT else 0.0

    def until_close(self, now: float) -> float:
        """To the end of the shift under way, or else of the next."""
        return self._shift_at(now)[1] - now

    def between(self, start: float, end: float) -> float:
        """The working time."""
        return (
            working_time(self._spans, self._bounds, 0, float(start), float(end))
            if self.has_shifts
            else end - start
        )

    def delay(self, now: float, work: float) -> float:
        """The elapsed time in which `work` seconds of working time pass."""
        if not self.has_shifts or work == inf:
            return work
        return max(advance(self._spans, self._bounds, 0, float(now), float(work)) - now, 0.0)

    def _shift_at(self, now: float) -> tuple[float, float]:
        return shift_at(self._spans, self._bounds, 0, now + INSTANT) if self.has_shifts else (-inf, inf)
