"""Reads lead times, whose unit stands in the cell, in a column of its own or in the header."""

import re
from itertools import pairwise

import polars as pl

from app.core.fields import DAY, HOUR, MINUTE, WEEK, YEAR
from app.formats.tables.sheet import Sheet, header_key, header_words
from app.formats.tables.typed import Table, means_nothing
from app.process.stock.position import WORKING_DAY

_UNITS = {
    "(?:working|work|business|week)days?|wd|bd|(?:arbeits|werk)tagen?|(?:arbeits|werk)tag|at": WORKING_DAY,
    "(?:calendar)?days?|(?:kalender)?tag(?:en?)?|d": DAY,
    "weeks?|wks?|wochen?|w": WEEK,
    "months?|mos?|mths?|monat(?:en?)?|m": YEAR / 12,
    "years?|yrs?|jahr(?:en?)?|y": YEAR,
    "hours?|hrs?|stunden?|h": HOUR,
    "minutes?|mins?|minuten": MINUTE,
    "seconds?|secs?|sekunden|s": 1.0,
}
_UNIT = "|".join(_UNITS)
_WHOSE = "(?:replenishment|supplier|vendor|purchase|purchasing|procurement|total|average|avg|mean)?"
_STEM = f"{_WHOSE}(?:leadtime|plifz|planneddeliverytime|wiederbeschaffungszeit|(?:plan)?lieferzeit)"

LEAD_TIME = f"{_STEM}(?:(?:in)?(?:{_UNIT}))?"
LEAD_TIME_STD = f"{LEAD_TIME}(?:std|sd|stdev|stddev)(?:(?:in)?(?:{_UNIT}))?"
LEAD_TIME_UNIT = f"{_STEM}(?:units?|uom|einheit)"
"""Patterns for the keys of headers."""

_SPELT = r"^(?:[0-9.,]+\s*(?:-|\x{2013}|to|bis)\s*)?([0-9.,]+)\s*(\p{L}[\p{L} .]*)?$"  # as in 2-3 weeks


def _size_of(unit: str) -> float | None:
    return next((size for words, size in _UNITS.items() if re.fullmatch(words, header_key(unit))), None)


def _sizes(units: pl.Series) -> pl.Series:
    sizes = {unit: _size_of(unit) for unit in units.drop_nulls().unique()}
    return units.replace_strict(sizes, default=None, return_dtype=pl.Float64).cast(pl.Float64)


def _size_in(header: str) -> float | None:
    """Pairs of words are tried first, for `working days`."""
    words = header_words(header).split()
    candidates = [*map("".join, pairwise(words)), *(word for word in words if word != "at")]
    if joined := re.fullmatch(f"{_STEM}(?:in)?({_UNIT})", header_key(header)):
        candidates.insert(0, joined[1])
    return next(filter(None, map(_size_of, candidates)), None)


def take_units(sheet: Sheet, header: str) -> pl.Series:
    """Leaves the number in a cell such as `2 weeks`, and returns each cell's own unit in seconds, if any.

    Of a range, the longer time holds.
    """
    text = sheet.cells[header]
    number, word = text.str.extract_groups(_SPELT).struct.unnest()
    sizes = _sizes(word)
    is_plain = number.is_not_null() & (word.is_null() | sizes.is_not_null())
    sheet.cells = sheet.cells.with_columns(number.zip_with(is_plain, text).alias(header))
    return sizes.set(text.str.contains("^P|:").fill_null(False), 1.0)


def in_seconds(table: Table, own_units: dict[str, pl.Series]) -> None:
    """Converts the lead times of a table, and adds `in_working_days`. `own_units` are by role."""
    named = table.rows["lead_time_unit"]
    listed, usual = _sizes(named), DAY
    is_unknown = pl.lit(named.is_not_null() & ~means_nothing(named) & listed.is_null())
    table.reject(is_unknown & pl.col("lead_time").is_not_null(), "the unit of its lead time is not known")
    table.rows = table.rows.with_columns(in_working_days=False)
    for role, own in own_units.items():
        usual = _size_in(table.columns[role]) or usual
        unit = pl.lit(own.fill_null(listed).fill_null(usual))
        table.rows = table.rows.with_columns(pl.col(role) * unit)
        if role == "lead_time":
            table.rows = table.rows.with_columns(in_working_days=unit == WORKING_DAY)
