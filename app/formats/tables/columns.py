"""Column mapping: matches a file's columns to roles, by an option or else by their headers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from app.core.errors import InvalidInput, UnclearColumns, unknown
from app.formats.options import TableOptions
from app.formats.tables.sheet import Sheet, find_column, header_key
from app.formats.tables.times import Clocks

Kind = Literal["name", "text", "number", "integer", "boolean", "duration", "instant"]

MILESTONE = "milestone:"
"""How the role of an order table's date column begins."""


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

    def ranked(self, headers: Sequence[str]) -> list[list[str]]:
        """Those that could have this role, in ranks from the likeliest down."""
        keys = {header: header_key(header) for header in headers}
        return list(filter(None, ([h for h in headers if keys[h] in rank] for rank in self.ranks)))

    def headers_in(self, headers: Sequence[str]) -> list[str]:
        """Those that could have this role, the likeliest first."""
        return list(dict.fromkeys(header for rank in self.ranked(headers) for header in rank))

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
    cells, clocks = sheet.cells, Clocks(sheet.cells)
    named = {c.role: _named(cells, clocks, c, name) for c in columns if (name := c.named_in(options))}
    taken = {header for headers in named.values() for header in headers}
    standard = {role: h for role, h in sheet.roles.items() if h in cells.columns}
    # A milestone may be the release too; other roles give way to an option.
    standard = {role: h for role, h in standard.items() if h not in taken or role.startswith(MILESTONE)}
    named |= {
        c.role: _named(cells, clocks, c, standard[c.role])
        for c in columns
        if c.role in standard.keys() - named.keys()
    }
    found: dict[str, tuple[str, ...]] = {}
    for column in columns:
        if (headers := named.get(column.role)) is None:
            taken = {header for headers in (named | found).values() for header in headers[-1:]}
            headers = _by_header(cells, clocks, column, [h for h in cells.columns if h not in taken])
        if headers:
            found[column.role] = headers
        elif column.required:
            raise missing(column, cells.columns)
    return found


def missing(column: Column, headers: Sequence[str]) -> InvalidInput:
    listed = ", ".join(repr(header[:60]) for header in headers[:30])
    mend = f"name it with option {column.option}" if column.option else f"head it {column.role!r}"
    return UnclearColumns(f"no column for {column.role} was found among {listed}; {mend}", headers)


def _named(cells: pl.DataFrame, clocks: Clocks, column: Column, name: str) -> tuple[str, ...]:
    is_instant = column.kind == "instant"
    if whole := find_column(name, cells.columns):
        return _with_other_half(cells, clocks, column, whole) if is_instant else (whole,)
    if name.lower() == "none":
        return ()
    halves = tuple(find_column(half, cells.columns) or "" for half in re.split("[,+]", name))
    if is_instant and len(halves) == 2 and all(halves):
        return halves
    raise InvalidInput(f"option {column.option}: {unknown('column', name, cells.columns)}")


def _by_header(cells: pl.DataFrame, clocks: Clocks, column: Column, free: list[str]) -> tuple[str, ...]:
    spellings = {header: {header_key(header)} for header in free}
    for header in free if column.incidental else ():
        spellings[header].add(header_key(re.sub(r"(?i)^\(?case[:)]", "", header)))
    for rank in column.ranks:
        fitting = [header for header in free if spellings[header] & rank]
        choices = [
            _with_other_half(cells, clocks, column, h) if column.kind == "instant" else (h,) for h in fitting
        ]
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


def _with_other_half(cells: pl.DataFrame, clocks: Clocks, column: Column, header: str) -> tuple[str, ...]:
    halves = clocks.halves(header)
    if header not in clocks.headers:
        return halves
    # An order's events may lie days after its own date.
    if len(halves) == 2 and (column.role.startswith(MILESTONE) or not clocks.borrows_order_date(header)):
        return halves
    if column.incidental or not cells[header].str.contains(":", literal=True).any():
        return (header,)
    mend = f"set option {column.option} to 'DATE COLUMN,{header}'" if column.option else "add the dates"
    raise InvalidInput(f"column {header!r} holds times of day, and no column of dates goes with it; {mend}")
