"""Column mapping: matches a file's columns to roles, by an option or else by their headers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from app.core.errors import InvalidInput, UnclearColumns, unknown
from app.formats.cells.instants import TIME_OF_DAY
from app.formats.options import TableOptions
from app.formats.tables.sheet import Sheet, find_column, header_key

Kind = Literal["name", "text", "number", "integer", "boolean", "duration", "instant"]

MILESTONE = "milestone:"
"""How the role of an order table's date column begins."""

_DATE_OR_TIME = re.compile(r"timestamp|datetime|datum|date|day|uhrzeit|zeit|time|heure|hora|fecha|tijd")
_SAP_DATE_OF = {"erzet": "erdat", "cputm": "cpudt", "isdz": "isdd", "iedz": "iedd", "aezet": "aedat"}


@dataclass(frozen=True)
class Column:
    """A column that a reader looks for."""

    role: str
    """Its name in the result, and the header that is preferred to all others."""
    kind: Kind = "name"
    """A `name` is text of at most 500 characters. A `duration` comes back in seconds."""
    headers: tuple[str, ...] = ()
    """Other headers, in ranks from the likeliest down. A rank lists its headers with spaces between."""
    required: bool = False
    """The column must exist and every row must fill it."""
    option: str | None = None
    """The field of the options by which a user names the column."""
    incidental: bool = False
    """If the header fits but the values do not, the column means something else and is passed over."""
    day_end: bool = False
    """A date with no time means the end of that day, as a deadline does."""
    may_hold_words: bool = False
    """A cell with no digit, such as `Not captured`, is empty."""

    @property
    def ranks(self) -> list[set[str]]:
        return [set(map(header_key, rank.split())) for rank in (self.role, *self.headers)]

    def headers_in(self, headers: Sequence[str]) -> list[str]:
        """Those that could have this role, the likeliest first."""
        keys = {header: header_key(header) for header in headers}
        return list(dict.fromkeys(h for rank in self.ranks for h in headers if keys[h] in rank))

    def named_in(self, options: TableOptions) -> str | None:
        return getattr(options, self.option) if self.option else None


def known_headers(columns: Iterable[Column], options: TableOptions) -> set[str]:
    return {
        header
        for column in columns
        for header in set.union(*column.ranks, {header_key(column.named_in(options) or column.role)})
    }


def match_columns(
    sheet: Sheet, columns: Sequence[Column], options: TableOptions
) -> dict[str, tuple[str, ...]]:
    """For each role that is found, its header; or two, where a date and a time of day stand apart."""
    cells = sheet.cells
    named = {c.role: _named(cells, c, name) for c in columns if (name := c.named_in(options))}
    taken = {header for headers in named.values() for header in headers}
    standard = {role: h for role, h in sheet.roles.items() if h in cells.columns}
    # A milestone may be the release too; other roles give way to an option.
    standard = {role: h for role, h in standard.items() if h not in taken or role.startswith(MILESTONE)}
    named |= {
        c.role: _named(cells, c, standard[c.role])
        for c in columns
        if c.role in standard.keys() - named.keys()
    }
    found: dict[str, tuple[str, ...]] = {}
    for column in columns:
        taken = {header for headers in (named | found).values() for header in headers[-1:]}
        free = [header for header in cells.columns if header not in taken]
        headers = named[column.role] if column.role in named else _by_header(cells, column, free)
        if headers:
            found[column.role] = headers
        elif column.required:
            raise missing(column, cells.columns)
    return found


def missing(column: Column, headers: Sequence[str]) -> InvalidInput:
    listed = ", ".join(repr(header[:60]) for header in headers[:30])
    mend = f"name it with option {column.option}" if column.option else f"head it {column.role!r}"
    return UnclearColumns(f"no column for {column.role} was found among {listed}; {mend}", headers)


def _named(cells: pl.DataFrame, column: Column, name: str) -> tuple[str, ...]:
    is_instant = column.kind == "instant"
    if whole := find_column(name, cells.columns):
        return _with_other_half(cells, column, whole) if is_instant else (whole,)
    if name.lower() == "none":
        return ()
    halves = tuple(find_column(half, cells.columns) or "" for half in re.split("[,+]", name))
    if is_instant and len(halves) == 2 and all(halves):
        return halves
    raise InvalidInput(f"option {column.option}: {unknown('column', name, cells.columns)}")


def _by_header(cells: pl.DataFrame, column: Column, free: list[str]) -> tuple[str, ...]:
    spellings = {header: {header_key(header)} for header in free}
    for header in free if column.incidental else ():
        spellings[header].add(header_key(re.sub(r"(?i)^\(?case[:)]", "", header)))
    for rank in column.ranks:
        fitting = [header for header in free if spellings[header] & rank]
        choices = [_with_other_half(cells, column, h) if column.kind == "instant" else (h,) for h in fitting]
        if not choices:
            continue
        first, *others = [choice for choice in choices if cells[choice[-1]].count()] or choices
        for other in others:
            if not cells[first[-1]].equals(cells[other[-1]]):
                mend = f"name one with option {column.option}" if column.option else "remove or rename one"
                doubt = f"both {first[-1]!r} and {other[-1]!r} could be {column.role}"
                raise UnclearColumns(f"{doubt}; {mend}", cells.columns)
        return first
    return ()


def _with_other_half(cells: pl.DataFrame, column: Column, header: str) -> tuple[str, ...]:
    clocks = [name for name in cells.columns if _holds_times_of_day(cells[name])]
    if header not in clocks:
        if cells[header].drop_nulls().head(100).str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]").any():
            return (header,)
        return next(((header, clock) for clock in clocks if _belong_together(header, clock)), (header,))
    others = [name for name in cells.columns if name not in clocks]
    own = [name for name in others if _belong_together(name, header)]
    shared = [
        name for name in others if header_key(name) in ("date", "datum", "day", "eventdate", "workdate")
    ]
    if dates := own or shared:
        return dates[0], header
    if column.incidental or not cells[header].str.contains(":", literal=True).any():
        return (header,)
    mend = f"set option {column.option} to 'DATE COLUMN,{header}'" if column.option else "add the dates"
    raise InvalidInput(f"column {header!r} holds times of day, and no column of dates goes with it; {mend}")


def _holds_times_of_day(values: pl.Series) -> bool:
    sample = values.drop_nulls().head(100)
    name = header_key(values.name)
    is_clock = sample.str.contains(TIME_OF_DAY)
    if name in _SAP_DATE_OF or name.endswith(("time", "zeit")):  # elsewhere six digits are likelier an id
        is_clock |= sample.str.contains(r"^([01]\d|2[0-4]|[189])[0-5]\d[0-5]\d$")
    return 2 * is_clock.sum() > len(sample)


def _belong_together(day: str, clock: str) -> bool:
    day, clock = header_key(day), header_key(clock)
    same_stem = _DATE_OR_TIME.sub("", day) == _DATE_OR_TIME.sub("", clock)
    return same_stem or _SAP_DATE_OF.get(clock) == day
