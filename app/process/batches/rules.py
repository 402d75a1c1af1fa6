"""Batch rules: orders are held until a set time, until enough have gathered, or until one has waited long."""

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from app.core.fields import DAY, WEEK, Document, Seconds
from app.process.calendars import WEEKDAYS, Calendar, Shift, Weekday

Size = Annotated[int, Field(ge=1, le=1_000_000)]


class SetTime(Document):
    """A local wall-clock time at which a batch leaves."""

    at: Annotated[str, Field(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$")]
    days: Annotated[tuple[Weekday, ...], Field(min_length=1, max_length=7)] = WEEKDAYS

    @model_validator(mode="before")
    @classmethod
    def _every_day_needs_no_object(cls, value: Any) -> Any:
        return {"at": value} if isinstance(value, str) else value

    @property
    def shift(self) -> Shift:
        """The second that it begins."""
        return Shift(days=self.days, start=self.at, end=f"{self.at}:01")


class BatchRule(Document):
    """When the orders that a delay holds go on. Whichever rule is met first releases them."""

    times: Annotated[tuple[SetTime, ...], Field(max_length=500)] = ()
    limit: Size | None = None
    """The most that a set time takes, those held longest first."""
    size: Size | None = None
    """So many leave as soon as they have gathered."""
    max_wait: Seconds | None = None
    """All leave when the first has been held this long."""
    max_gap: Seconds | None = None
    """All leave when none has joined for this long."""
    usual_wait: Seconds | None = None
    """The mean time held. Schedules plan with it where there are no `times`; the simulation does not."""

    @model_validator(mode="after")
    def _releases(self) -> Self:
        if not (self.times or self.size) and self.max_wait is None and self.max_gap is None:
            raise ValueError("a batch needs one of times, size, max_wait and max_gap")
        if self.limit and not self.times:
            raise ValueError("`limit` is the most that a set time takes; add `times`, or use `size`")
        return self

    def runs(self, hours: Calendar | None) -> Calendar | None:
        """The set times as shifts of one second, in the time zone and with the holidays of `hours`."""
        if not self.times:
            return None
        shifts = tuple(time.shift for time in self.times)
        return hours.model_copy(update={"shifts": shifts}) if hours else Calendar(shifts=shifts)

    @property
    def longest_hold(self) -> float | None:
        """Holidays aside. None if only other orders can tell."""
        starts = sorted(WEEKDAYS.index(day) * DAY + t.shift.span[0] for t in self.times for day in t.days)
        gaps = [later - sooner for sooner, later in pairwise([*starts, starts[0] + WEEK])] if starts else []
        bounds = [max(gaps)] if gaps and not self.limit else []
        return min([*bounds, *([] if self.max_wait is None else [self.max_wait])], default=None)
