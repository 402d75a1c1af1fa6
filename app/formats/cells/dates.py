"""Parses dates in many formats and languages. A file has few different days, so this is plain Python."""

import re
from collections.abc import Iterable
from datetime import date

from app.core.errors import InvalidInput
from app.formats.options import DayOrder
from app.formats.tables.sheet import header_key

# English, German, French, Spanish, Italian, Dutch and Portuguese. The start of a name is enough.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_ORDERS: tuple[DayOrder, ...] = ("day_first", "month_first", "year_first")


def read_date(text: str, order: DayOrder) -> date | None:
    """Parses a date, or returns None. `order` matters only where the text is ambiguous."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| de(?= )|[年月日]", " ", _WEEKDAY.sub("", text))
    if re.fullmatch(r"[0-9]{8}", text):
        return _date(text[:4], text[4:6], text[6:])
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    if len(parts) != 3:
        return None
    first, second, third = parts
    if (len(first) == 4 and first.isdigit()) or (
        order == "year_first" and len(third) < 4 and first.isdigit()
    ):
        return _date(first, second, third)
    if not first.isdigit() or (order == "month_first" and second.isdigit()):
        return _date(third, first, second)
    return _date(third, second, first)


def infer_day_order(days: Iterable[tuple[str, str]]) -> tuple[DayOrder, list[str]]:
    """The one order in which a file's dates make sense. Each date comes with its place, for the message."""
    places = dict(days)
    orders = _ORDERS if any(re.fullmatch(r"\d\d-\d\d-\d\d", day) for day in places) else _ORDERS[:2]
    readings = {day: {order: read_date(day, order) for order in orders} for day in places}
    in_doubt = {day: dates for day, dates in readings.items() if len(set(dates.values())) > 1}
    possible = [order for order in orders if all(dates[order] for dates in in_doubt.values())]
    if not in_doubt or len(possible) == 1:
        return possible[0], []
    mend = f"set option day_order to {' or '.join(possible or orders)}"
    if not possible:
        against = {next(day for day, dates in in_doubt.items() if not dates[order]) for order in orders}
        examples = " and ".join(f"{day!r} ({places[day]})" for day in sorted(against))
        raise InvalidInput(f"day and month change places between {examples}; mend the dates, or {mend}")
    day = next(iter(in_doubt))
    if all("." in day for day in in_doubt):  # no country writes the month first with dots
        return "day_first", [f"Dates such as {day!r} were read with the day first. If that is wrong, {mend}."]
    meanings = " or ".join(dict.fromkeys(f"{in_doubt[day][order]:%d %B %Y}" for order in possible))
    raise InvalidInput(
        f"day and month cannot be told apart: {day!r} ({places[day]}) may be {meanings}; {mend}"
    )


def _date(year: str, month: str, day: str) -> date | None:
    try:
        century = {4: 0, 2: 2000 if int(year) < 69 else 1900}[len(year)]
        return date(century + int(year), _month(month), int(day))
    except (ValueError, KeyError, OverflowError):
        return None


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    start = f" {header_key(text)}"
    (number,) = (number for number, names in enumerate(_MONTHS, 1) if start in f" {names}" and len(text) > 2)
    return number
