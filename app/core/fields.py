"""The pydantic base class `Document`, and the validated field types that documents share."""

import inspect
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)

MINUTE = 60.0
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365 * DAY

EARLIEST_YEAR, LATEST_YEAR = 1900, 2199
LONGEST_NAME = 500


class Document(BaseModel):
    """An immutable value with a JSON form. Unknown fields, NaN and infinity are refused."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )

    def __init_subclass__(cls, **options: Any) -> None:
        # To read the docstrings, pydantic asks `inspect` for the module, which would search all of them.
        if file := getattr(sys.modules.get(cls.__module__), "__file__", None):
            inspect.modulesbyfile[file] = cls.__module__
        super().__init_subclass__(**options)

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        # `Load[float]` inherits its docstrings, and the search for a source that it lacks slows every start.
        cls.model_config["use_attribute_docstrings"] = not cls.__pydantic_generic_metadata__["parameters"]


_TIMEDELTA = TypeAdapter(timedelta)


def _seconds(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a duration is a number of seconds or ISO 8601 text such as 'PT35M'")
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        try:
            return _TIMEDELTA.validate_python(value).total_seconds()
        except ValidationError:
            raise ValueError(f"{value!r} is no duration; send seconds or ISO 8601 such as 'PT35M'") from None


def at_most_years(years: int) -> BeforeValidator:
    """Reads a duration, and states its limit in a unit that one can picture."""

    def read(value: Any) -> Any:
        seconds = _seconds(value)
        if isinstance(seconds, int | float) and seconds > years * YEAR:
            raise ValueError(f"the limit is {years} years ({years * YEAR:,.0f} seconds); shorten it")
        return seconds

    return BeforeValidator(read, json_schema_input_type=float | str)


def _in_utc(instant: datetime) -> datetime:
    if not EARLIEST_YEAR <= instant.year <= LATEST_YEAR:
        raise ValueError(f"the year must lie between {EARLIEST_YEAR} and {LATEST_YEAR}")
    return instant.astimezone(UTC)


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("text cannot hold a NUL character")
    return text


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}; use an IANA name such as 'Europe/Berlin'") from None
    return name


Seconds = Annotated[float, Field(ge=0, le=100 * YEAR), at_most_years(100)]
Instant = Annotated[AwareDatetime, AfterValidator(_in_utc)]
Name = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME), AfterValidator(_storable)]
TimeZone = Annotated[str, Field(max_length=64), AfterValidator(_known_zone)]
Probability = Annotated[float, Field(ge=0, le=1)]
Weight = Annotated[float, Field(ge=0, le=1e15)]
Money = Annotated[float, Field(ge=-1e15, le=1e15)]
