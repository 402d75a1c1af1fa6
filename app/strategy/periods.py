"""Parses period labels (days, weeks, months, quarters or numbers), and numbers them consecutively."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import Field, StrictInt

from app.core.errors import InvalidInput
from app.core.fields import EARLIEST_YEAR, LATEST_YEAR
from app.formats.cells.dates import read_date

Unit = Literal["number", "day", "week", "month", "quarter"]
Period = (
    Annotated[StrictInt, Field(ge=0, lt=10**9)]
    | Annotated[str, Field(min_length=1, max_length=40, pattern=r"^[^\x00]+$")]
)

_NUMBER = re.compile(r"(?:p|period|w|week|m|month)? ?([0-9]{1,9})(?:\.0+)?")
_YEAR_AND_PART = re.compile(r"((?:19|20|21)[0-9]{2})([0-9]{2})")
_YEAR = r"(?P<year>[0-9]{4})"
_PARTS: dict[Unit, str] = {
    "week": r"(?:w|cw|kw|wk|week) ?(?P<part>[0-9]{1,2})",
    "quarter": r"q(?P<part>[1-4])",
    "month": r"m?(?P<part>[0-9]{1,2})",
}
_MIDNIGHT = re.compile(r"[t ]0?0:00(:00(\.0+)?)?z?$")
_TIME_OF_DAY = re.compile(r"(?i)(?<=[0-9])(t|,?\s+)[0-9]{1,2}:[0-9]{2}.*$")
_EXAMPLES: dict[Unit, str] = {
    "number": "13",
    "day": "2024-01-31",
    "week": "2024-W05",
    "month": "2024-01",
    "quarter": "2024-Q1",
}


@dataclass(frozen=True)
class Timeline:
    """Numbers the periods of one unit, so that the period after `n` is `n + 1`."""

    unit: Unit

    @property
    def periods_a_year(self) -> int:
        """Numbered periods count as weeks."""
        return {"day": 365, "month": 12, "quarter": 4}.get(self.unit, 52)

    def number(self, label: Period) -> int:
        """A date stands for the period that holds it."""
        return _number(self.unit, str(label))

    def start_of(self, label: Period | None) -> int:
        """For master data, which without a period holds from before all periods."""
        return -1 if label is None else self.number(label)

    def label(self, number: int) -> Period:
        match self.unit:
            case "day":
                return date.fromordinal(number).isoformat()
            case "week":
                return f"{date.fromordinal(7 * number + 1):%G-W%V}"
            case "month":
                return f"{number // 12}-{number % 12 + 1:02}"
            case "quarter":
                return f"{number // 4}-Q{number % 4 + 1}"
        return number

    def first_day(self, number: int) -> date:
        """Numbered periods have none."""
        match self.unit:
            case "day":
                return date.fromordinal(number)
            case "week":
                return date.fromordinal(7 * number + 1)
        year, month = divmod(number * (3 if self.unit == "quarter" else 1), 12)
        return date(year, month + 1, 1)


def infer_unit(labels: Collection[Period]) -> Unit:
    """The unit that the labels show. Where they leave it open, the user is asked."""
    read = {str(label): _require(str(label)) for label in labels}
    units = {unit for unit, _ in read.values()}
    for unit in _PARTS:
        if unit in units:
            return unit
    days = sorted({day for _, day in read.values() if isinstance(day, date)})
    if not days and not all(map(_YEAR_AND_PART.fullmatch, read)):
        return "number"
    if len(days) > 1:
        if all(day.day == 1 for day in days) or all((day + timedelta(1)).day == 1 for day in days):
            return "quarter" if len({day.month % 3 for day in days}) == 1 else "month"
        return "week" if len({day.weekday() for day in days}) == 1 else "day"
    raise InvalidInput(
        f"period {min(read)!r} does not show how long a period is; "
        "set period_unit to day, week, month, quarter or number"
    )


def is_period(text: str) -> bool:
    return _read(text) is not None


@lru_cache(maxsize=2**14)
def day_of(label: Period) -> date | None:
    """The date, if the label is one that leaves no doubt about day and month."""
    unit, day = _read(str(label)) or (None, None)
    return day if unit == "day" and isinstance(day, date) else None


def from_serial(text: str) -> str | None:
    """The date that a spreadsheet's day number such as 45293.4 stands for, from 1982 to 2091."""
    found = re.fullmatch(r"([3-6][0-9]{4})([.,][0-9]+)?", text)
    return str(date(1899, 12, 30) + timedelta(int(found[1]))) if found else None


def without_time(text: str) -> str:
    return _TIME_OF_DAY.sub("", text)


def written_date(text: str) -> str | None:
    """The date in a label, without a time of day."""
    day = without_time(text).strip().lower()
    return day if read_date(day, "day_first") or read_date(day, "month_first") else None


@lru_cache(maxsize=2**14)
def _number(unit: Unit, label: str) -> int:
    value: date | int | None
    if unit in _PARTS and (joined := _YEAR_AND_PART.fullmatch(label)):
        found, value = unit, _start(unit, int(joined[1]), int(joined[2]))
    else:
        found, value = _require(label)
    if isinstance(value, int) and unit == "number":
        return value
    if not isinstance(value, date) or unit == "number" or found not in (unit, "day"):
        raise InvalidInput(f"period {label!r} is no {unit}, as the others are; write it as {_EXAMPLES[unit]}")
    months = 12 * value.year + value.month - 1
    days = value.toordinal()
    return {"day": days, "week": (days - 1) // 7, "month": months, "quarter": months // 3}[unit]


def _require(label: str) -> tuple[Unit, date | int | None]:
    if found := _read(label):
        return found
    raise InvalidInput(f"{label!r} is no period; write it as one of {', '.join(_EXAMPLES.values())}")


def _read(label: str) -> tuple[Unit, date | int] | None:
    text = _MIDNIGHT.sub("", label.strip().lower())
    day = read_date(text, "day_first")
    if day and day == read_date(text, "month_first") and EARLIEST_YEAR <= day.year <= LATEST_YEAR:
        return "day", day
    if number := _NUMBER.fullmatch(text):
        return "number", int(number[1])
    for unit, part in _PARTS.items():
        found = re.fullmatch(f"{_YEAR}[-/. ]?{part}", text) or re.fullmatch(f"{part}[-/. ]{_YEAR}", text)
        if found and (start := _start(unit, int(found["year"]), int(found["part"]))):
            return unit, start
    month = read_date(f"1 {text}", "day_first") if text[:1].isalpha() else None
    return ("month", month) if month and EARLIEST_YEAR <= month.year <= LATEST_YEAR else None


def _start(unit: Unit, year: int, part: int) -> date | None:
    with suppress(ValueError):
        if not EARLIEST_YEAR <= year <= LATEST_YEAR:
            return None
        if unit == "week":
            return date.fromisocalendar(year, part, 1)
        return date(year, 3 * part - 2 if unit == "quarter" else part, 1)
    return None
