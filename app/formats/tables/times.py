"""Finds the columns that hold dates or times of day, and which of them belong together."""

import re
from collections.abc import Sequence
from functools import cached_property

import polars as pl

from app.formats.cells.instants import TIME_OF_DAY, InstantColumn, at_time_of_day, placeholders
from app.formats.tables import vocabulary
from app.formats.tables.sheet import header_key, header_words

_SAMPLE = 200
_SPELT_DATE = r"^.{0,24}\d{1,4}\D{1,12}\d{1,4}|^\d{4}"
_NUMBER = r"^[\d]+([.,]\d+)?$"
_COMPACT_DATE = r"^(19|20)\d{6}(\d{6})?$"
_DATE_OR_TIME = re.compile(r"timestamp|datetime|datum|date|day|uhrzeit|zeit|time|heure|hora|fecha|tijd")
_ANY_DAY = ("date", "datum", "day", "eventdate", "workdate", "fecha")
_SAP_DATE_OF = {"erzet": "erdat", "cputm": "cpudt", "isdz": "isdd", "iedz": "iedd", "aezet": "aedat"}


def date_columns(cells: pl.DataFrame) -> list[str]:
    """The columns in which most cells that have a digit are dates."""
    return [column.name for column in cells if _holds_dates(column)]


def _holds_dates(column: pl.Series) -> bool:
    filled = column.drop_nulls()
    sample = filled.gather_every(len(filled) // (10 * _SAMPLE) + 1).unique(maintain_order=True)
    sample = sample.filter(sample.str.contains(r"\d") & ~placeholders(sample)).head(_SAMPLE)
    # 08:15:00 would pass for 15 August 2000.
    may_be_date = sample.str.contains(_SPELT_DATE) & ~sample.str.contains(r"^\d+:")
    if 2 * may_be_date.sum() <= len(sample):
        return False
    is_dated = vocabulary.is_dated(column.name)
    if not is_dated and vocabulary.is_code(column.name):
        return False
    # Excel's serials and Unix times look like any other number.
    is_number = sample.str.contains(_NUMBER) & ~sample.str.contains(_COMPACT_DATE)
    if is_number.all() and (not is_dated or not vocabulary.names_a_date(column.name)):
        return False
    read = rough_instants(sample).count()
    return 2 * read > len(sample) if is_dated else read >= 0.9 * len(sample)


def rough_instants(text: pl.Series) -> pl.Series:
    """The instants under whichever order of day and month reads more of them."""
    column = InstantColumn(text.set(placeholders(text), None))
    first = column.read("day_first", "UTC")["instant"]
    if first.count() == text.count():
        return first
    return max(first, column.read("month_first", "UTC")["instant"], key=pl.Series.count)


class Clocks:
    """A table's times of day. Each has a column of dates of its own, or borrows one that several share."""

    def __init__(self, cells: pl.DataFrame) -> None:
        self._cells = cells

    @cached_property
    def headers(self) -> list[str]:
        """The columns that hold times of day."""
        return [column.name for column in self._cells if _holds_times_of_day(column)]

    def halves(self, header: str) -> tuple[str, ...]:
        """The date and the time of day that `header` is one of, or `header` alone."""
        if header in self.headers:
            day = self._own_days.get(header) or self.shared_day
            return (day, header) if day else (header,)
        own = [clock for clock, day in self._own_days.items() if day == header]
        return (header, own[0]) if own and not self._has_times(header) else (header,)

    def borrows_order_date(self, clock: str) -> bool:
        """Whether a time of day has no other date than that on which its order was placed."""
        day = "" if clock in self._own_days else self.shared_day or ""
        return vocabulary.is_placement(day) and header_key(day) not in _ANY_DAY

    def moments(self, dates: Sequence[str]) -> list[str]:
        """A header for each instant of a row: `dates`, with the times of day that share one in its place."""
        lent = [h for h in self._plain if h not in self._own_days and not vocabulary.is_planned(h)]
        if not lent or self.shared_day not in dates:
            return list(dates)
        if self.shared_day in self._own_days.values():
            return [*dates, *lent]
        if len(lent) == 1 and len(dates) > 1:
            return list(dates)  # nothing says whose time it is
        return [*(header for header in dates if header != self.shared_day), *lent]

    def rough_instants(self, header: str, rows: pl.DataFrame) -> pl.Series:
        """The instants of a moment in some of the table's `rows`."""
        day, *clock = self.halves(header)
        return rough_instants(at_time_of_day(rows[day], rows[clock[0]]) if clock else rows[day])

    @cached_property
    def shared_day(self) -> str | None:
        """The column of dates for the times that have none: the one called `Date`, or the only one."""
        called = [h for h in self._cells.columns if header_key(h) in _ANY_DAY and h not in self.headers]
        called.sort(key=lambda header: header not in self._days)
        days = [h for h in self._days if not vocabulary.is_planned(h) and not vocabulary.is_bookkeeping(h)]
        return called[0] if called else days[0] if len(days) == 1 else None

    @cached_property
    def _days(self) -> list[str]:
        return [header for header in date_columns(self._cells) if not self._has_times(header)]

    @cached_property
    def _plain(self) -> list[str]:
        """Without the durations, which are written alike but mostly stay under a few hours."""
        return [
            header
            for header in self.headers
            if not vocabulary.is_duration(header)
            and not _mostly(self._cells[header].drop_nulls().head(1000).str.contains(r"^0?[0-2]:[^ap]*$"))
        ]

    @cached_property
    def _own_days(self) -> dict[str, str]:
        others = [header for header in self._cells.columns if header not in self.headers]
        by_stem = {_stem(header): header for header in reversed(others)}
        by_key = {header_key(header): header for header in others}
        found = {}
        for clock in self.headers:
            day = by_key.get(_SAP_DATE_OF.get(header_key(clock), "\0")) or by_stem.get(_stem(clock))
            if day not in self._days and clock in self._plain:
                day = next((h for h in self._days if _differ_in_a_word(h, clock)), day)
            if day:
                found[clock] = day
        # Two that claim one date, as `Shift start` and `Shift end` do `Shift day`, share it.
        days = list(found.values())
        return {c: day for c, day in found.items() if days.count(day) == 1 or _stem(c) == _stem(day)}

    def _has_times(self, header: str) -> bool:
        return self._cells[header].drop_nulls().head(100).str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]").any()


def _holds_times_of_day(values: pl.Series) -> bool:
    sample = values.drop_nulls().head(100)
    name = header_key(values.name)
    is_clock = sample.str.contains(TIME_OF_DAY)
    if name in _SAP_DATE_OF or name.endswith(("time", "zeit")):  # elsewhere six digits are likelier an id
        is_clock |= sample.str.contains(r"^([01]\d|2[0-4]|[189])[0-5]\d[0-5]\d$")
    return _mostly(is_clock)


def _mostly(is_so: pl.Series) -> bool:
    return 2 * is_so.sum() > len(is_so)


def _stem(header: str) -> str:
    return _DATE_OR_TIME.sub("", header_key(header))


def _differ_in_a_word(day: str, clock: str) -> bool:
    """As `Data wysyłki` and `Godzina wysyłki` do, in a language whose words we lack."""
    ours, theirs = (set(header_words(header).split()) for header in (day, clock))
    return len(ours - theirs) == len(theirs - ours) == 1 and any(map(_stem, ours & theirs))
