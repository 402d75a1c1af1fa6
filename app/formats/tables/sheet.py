"""`Sheet`, the common form of every file: named columns of text, with each row's line number."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median_high
from typing import NamedTuple

import polars as pl

from app.core.errors import InvalidInput, unknown

HEADER_WITHIN = 50
MOST_COLUMNS = 2000

_MOST_CELLS = 200_000_000
_ROWS_AT_ONCE = 100_000
_DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")


class BadRow(NamedTuple):
    line: int
    reason: str


@dataclass
class Sheet:
    cells: pl.DataFrame
    """Trimmed text, null where empty."""
    lines: pl.Series
    format: str
    unit: str = "line"
    """What `lines` counts, in the words of a message."""
    rejected: list[BadRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    """The headers that the format's standard gives to roles. They win over any other."""
    decimal_point: bool = False
    """Whether the format suggests that 1.234 is a little more than one."""
    name: str = ""
    """Its title in a workbook, or its file's name in an archive."""
    joined: set[str] = field(default_factory=set)
    """The headers that related tables gave it."""
    looked_up: set[str] = field(default_factory=set)
    """The headers that a table of customers or products gave it. Their dates are no milestones."""


def make_sheet(header: Sequence[str], cells: pl.DataFrame, lines: pl.Series, format: str) -> Sheet:
    """Without empty rows, ruled lines, repeats of the header, and columns with neither name nor value."""
    check_table_size(len(header), cells.height)
    if not header:
        raise InvalidInput("the file holds no table; export it again with a header row and data")
    header = [name.strip() for name in header]
    cells.columns = [str(number) for number in range(len(header))]
    cells = pl.DataFrame([_trimmed(column.cast(pl.String)) for column in cells])
    blank = pl.all_horizontal(pl.all().str.contains(r"^[-=+]{3,}$").fill_null(True))
    repeat = pl.all_horizontal(pl.nth(n).eq_missing(name or None) for n, name in enumerate(header))
    filled = cells.select(~blank & ~repeat).to_series()
    if not filled.all():
        cells, lines = cells.filter(filled), lines.filter(filled)
    columns: dict[str, pl.Series] = {}
    for number, (name, values) in enumerate(zip(header, cells, strict=True), 1):
        if name or values.count():
            columns[_unused(name or f"column {number}", columns)] = values
    return Sheet(pl.DataFrame(columns), lines.cast(pl.Int64), format)


def _trimmed(column: pl.Series) -> pl.Series:
    """With null for an empty cell. Most columns need no change, and so no copy."""
    own = pl.first().str
    is_clean = own.strip_chars().str.len_bytes().replace(0, None).eq_missing(own.len_bytes()).all()
    if all(part.select(is_clean).item() for part in column.to_frame().iter_slices(_ROWS_AT_ONCE)):
        return column
    column = column.str.strip_chars()
    return column.set((column == "").fill_null(False), None)


def check_table_size(width: int, height: int) -> None:
    """Refuses a table too large to hold. An empty cell takes memory too, though maybe no byte of the file."""
    if width > MOST_COLUMNS or width * height > _MOST_CELLS:
        raise InvalidInput(
            f"the table has over {MOST_COLUMNS:,} columns or {_MOST_CELLS:,} cells; "
            "export only the columns that matter, or split it into parts"
        )


def _unused(name: str, taken: Collection[str]) -> str:
    name = name.replace("\0", "")
    if (name.startswith("^") and name.endswith("$")) or name == "*":  # Polars would take it for a pattern
        name = f"({name})"
    candidates = (name if copy == 1 else f"{name} ({copy})" for copy in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def header_key(name: str) -> str:
    """Normalises a header for matching: drops case, accents, spaces, punctuation and a copy's number."""
    name = re.sub(r" \((\d+|UTC)\)$", "", name)
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def header_words(name: str) -> str:
    """A header as lower-case words without accents: `ShippedDate` becomes `shipped date`."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def find_column(name: str, headers: Collection[str]) -> str | None:
    """The header that a user means by `name`."""
    if name in headers:
        return name
    alike = [header for header in headers if header_key(header) == header_key(name)]
    return alike[0] if len(alike) == 1 else None


def unused_warnings(headers: Sequence[str]) -> list[str]:
    """Names the columns that a reader did not use, if there are any."""
    more = f" and {len(headers) - 30:,} more" if len(headers) > 30 else ""
    listed = ", ".join(repr(header[:60]) for header in headers[:30])
    return [f"Columns that were not read: {listed}{more}."] if headers else []


def split_columns(names: str | None, headers: Collection[str], option: str) -> list[str]:
    """The headers that an option lists with commas. A header may have commas of its own."""
    parts, found = (names or "").split(","), []
    while names and parts:
        joined = (find_column(",".join(parts[:n]).strip(), headers) for n in range(1, len(parts) + 1))
        length, header = next(((n, h) for n, h in enumerate(joined, 1) if h), (1, None))
        if header:
            found.append(header)
        elif parts[0].strip():
            raise InvalidInput(f"option {option}: {unknown('column', parts[0].strip(), headers)}")
        del parts[:length]
    return list(dict.fromkeys(found))


class Header(NamedTuple):
    """Compares so that the likelier of two headers is the greater."""

    known_names: int
    width: int
    row: int


def find_header(rows: Sequence[Sequence[str]], known: Collection[str]) -> Header:
    """The row with the most known names, or else the first that is as full as most: titles are shorter."""
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(widths):
        return Header(0, 0, 0)
    names = [len({header_key(cell) for cell in row[:MOST_COLUMNS]}.intersection(known)) for row in rows]
    usual = median_high(filter(None, widths))
    first_full = next(number for number, width in enumerate(widths) if width >= usual)
    best = names.index(max(names))
    row = best if names[best] > 1 or (best < first_full and names[best]) else first_full
    if any(map(_DATE.match, rows[row])):
        # It is data, which may say `start` and `complete` too, or fill a column that has no header.
        above = (
            n for n in range(row) if widths[n] >= max(usual - 1, 3) and not any(map(_DATE.match, rows[n]))
        )
        row = next(above, row)
    return Header(names[row], min(widths[row], usual), row)
