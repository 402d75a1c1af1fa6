"""A deadline is an instant, or a date, which means the end of that day in the twin's time zone."""

import re
from datetime import UTC, date, datetime, time
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import (
    SerializerFunctionWrapHandler,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapSerializer,
    WrapValidator,
)

from app.core.fields import Instant

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class DayEnd(datetime):
    """A date whose time zone is not yet known. Until it is, it stands for the end of that day in UTC."""


def end_of_day(day: date, timezone: str) -> datetime:
    return datetime.combine(day, time(23, 59, 59), ZoneInfo(timezone)).astimezone(UTC)


def in_zone(deadline: datetime, timezone: str) -> datetime:
    return end_of_day(deadline.date(), timezone) if isinstance(deadline, DayEnd) else deadline


def _validated(value: Any, as_instant: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, DayEnd):
        return value
    if type(value) is date or (isinstance(value, str) and _DATE.fullmatch(value)):
        end = as_instant(f"{value}T23:59:59Z")
        return DayEnd.combine(end.date(), end.timetz())
    return as_instant(value)


def _serialized(value: datetime, as_instant: SerializerFunctionWrapHandler) -> Any:
    return value.date().isoformat() if isinstance(value, DayEnd) else as_instant(value)


Deadline = Annotated[
    Instant,
    WrapValidator(_validated),
    WrapSerializer(_serialized, when_used="json"),
    WithJsonSchema({"anyOf": [{"type": "string", "format": form} for form in ("date-time", "date")]}),
]
