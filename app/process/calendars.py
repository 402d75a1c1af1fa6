"""Working calendars: shifts and holidays, as users write them. `timetable` turns them into instants."""

from datetime import date
from typing import Annotated, Literal, Self, get_args

import holidays
from pydantic import Field, field_validator, model_validator

from app.core.fields import DAY, HOUR, MINUTE, Document, TimeZone

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)

TimeOfDay = Annotated[str, Field(pattern=r"^(([01][0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9])?|24:00(:00)?)$")]


def _since_midnight(time: str) -> float:
    return sum(int(part) * unit for part, unit in zip(time.split(":"), (HOUR, MINUTE, 1), strict=False))


class Shift(Document):
    """Local wall-clock hours. An `end` at or before `start` falls on the next day."""

    days: Annotated[tuple[Weekday, ...], Field(min_length=1, max_length=7)] = WEEKDAYS[:5]
    start: TimeOfDay
    end: TimeOfDay

    @property
    def span(self) -> tuple[float, float]:
        """Start and end, in seconds after the midnight that begins the shift's day."""
        start, end = _since_midnight(self.start), _since_midnight(self.end)
        return start, end if end > start else end + DAY

    @model_validator(mode="after")
    def _starts_on_its_day(self) -> Self:
        if self.span[0] >= DAY:
            raise ValueError("a shift cannot start at 24:00; use 00:00 on the next day")
        return self


class Calendar(Document):
    shifts: Annotated[tuple[Shift, ...], Field(min_length=1, max_length=500)]
    timezone: TimeZone | None = None
    """By default the twin's."""
    holidays: tuple[date, ...] = ()
    """No shift starts on these days."""
    public_holidays: str | None = None
    """A country, or a country and region, whose public holidays are free too: `US`, `DE-BY`."""

    @field_validator("public_holidays")
    @classmethod
    def _known_region(cls, region: str | None) -> str | None:
        if region is not None:
            _public_holidays(region, range(0))
        return region

    def days_off(self, years: range) -> set[date]:
        public = _public_holidays(self.public_holidays, years) if self.public_holidays else set()
        return public | set(self.holidays)


def _public_holidays(region: str, years: range) -> set[date]:
    country, _, subdivision = region.partition("-")
    if subdivision not in ("", *holidays.list_supported_countries().get(country, ())) or (
        country not in holidays.list_supported_countries()
    ):
        raise ValueError(
            f"no public holidays are known for {region!r}; use ISO codes such as 'US' or 'DE-BY'"
        )
    return set(holidays.country_holidays(country, subdiv=subdivision or None, years=years))
