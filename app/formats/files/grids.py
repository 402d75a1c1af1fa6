"""`Grid`, the cells of a worksheet or a web page's table before its header is known, and their bounds."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import NamedTuple

import polars as pl

from app.core.errors import InvalidInput, unknown
from app.formats.tables.sheet import HEADER_WITHIN, Header, Sheet, check_table_size, find_header, make_sheet

CELL_BYTES = 16
"""What a cell takes in a `Sheet`, beside its text."""

# An empty cell takes 32 bytes in calamine, and text is copied about four times on its way. So the least
# bounds keep a tiny file to some 300 MB. A stored cell takes 6 to 40 bytes of its file, so that real
# workbooks, even sparse ones, stay far below what their size adds.
_LEAST_CELLS, _MOST_CELLS = 10_000_000, 50_000_000
_LEAST_TEXT, _MOST_TEXT, _TEXT_A_BYTE = 2**25, 2**30, 5


class Allowance:
    """The cells and the text that a file of `size` bytes, unpacked, may expand to over all of its sheets.

    A few bytes can name a far cell, repeat a row or refer to a long text. So readers spend before they build.
    """

    def __init__(self, size: int) -> None:
        self._most_cells = min(_LEAST_CELLS + size, _MOST_CELLS)
        self._most_text = min(_LEAST_TEXT + _TEXT_A_BYTE * size, _MOST_TEXT)
        self._cells = self._text = 0

    def spend(self, cells: int = 0, text: int = 0) -> None:
        """Refuses the file once it is over either bound."""
        self._cells, self._text = self._cells + cells, self._text + text
        if self._cells > self._most_cells:
            raise InvalidInput(
                f"the sheets expand to over {self._most_cells:,} cells, empty ones included; delete any "
                "stray cell far below or beside the table, or save the table as CSV"
            )
        if self._text > self._most_text:
            raise InvalidInput(
                f"the cells expand to over {self._most_text:,} bytes of text; delete the rows or long texts "
                "that are repeated, or save the table as CSV"
            )


class Span(NamedTuple):
    """The first and last row and column of a merged cell, counted from zero."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Grid:
    """A reader puts in the cells from the top down, and then merges them."""

    title: str
    format: str
    allowance: Allowance
    visible: bool = True
    rows: dict[int, list[str]] = field(default_factory=dict)
    """Those that hold any text, by their number from zero."""
    _wide: list[Span] = field(default_factory=list)

    def put(self, row: int, column: int, text: str) -> None:
        """Sets one cell, within the allowance."""
        if text:
            cells = self.rows.setdefault(row, [])
            check_table_size(column + 1, len(self.rows))
            gap = max(column + 1 - len(cells), 0)
            self.allowance.spend(gap, CELL_BYTES + len(text))
            cells += [""] * gap
            cells[column] = text

    def merge(self, spans: Iterable[Span]) -> None:
        """A merged cell holds for each of its rows, but makes no row of one that is otherwise empty."""
        numbers = list(self.rows)
        for span in spans:
            if text := "".join(self.rows.get(span.top, [])[span.left : span.left + 1]):
                for row in numbers[bisect_left(numbers, span.top) : bisect_right(numbers, span.bottom)]:
                    self.put(row, span.left, text)
                    self._wide += [span._replace(top=row)] if span.right > span.left else []

    def header(self, known: Collection[str]) -> Header:
        """The likeliest header. Its `row` counts only the rows that hold text."""
        return find_header(list(islice(self.rows.values(), HEADER_WITHIN)), known)

    def sheet(self, known: Collection[str]) -> Sheet:
        """The table below the header."""
        header = self.header(known)
        if not header.width:
            raise InvalidInput(f"sheet {self.title!r} holds no table; name another with option sheet")
        first, *numbers = islice(self.rows, header.row, None)
        self._spread(first)
        rows = [self.rows[number] for number in (first, *numbers)]
        self.allowance.spend(cells=len(rows) * max(map(len, rows)) - sum(map(len, rows)))
        cells = pl.DataFrame([pl.Series(column, dtype=pl.String) for column in zip_longest(*rows)])
        names = [name or "" for name in cells.row(0)]
        sheet = make_sheet(names, cells[1:], pl.Series(numbers, dtype=pl.Int64) + 1, self.format)
        sheet.unit, sheet.decimal_point, sheet.name = "row", self.format != "html", self.title
        return sheet

    def _spread(self, header: int) -> None:
        """Below the header, a merged cell holds for each named column. Alone in its row, it is a note."""
        names = self.rows[header]
        for row, _, left, right in self._wide:
            if row > header and sum(map(bool, self.rows[row])) > 1:
                for column, name in enumerate(names[left + 1 : right + 1], left + 1):
                    self.put(row, column, name and self.rows[row][left])


def choose_grid(grids: Sequence[Grid], name: str | None, known: Collection[str]) -> Grid:
    """The grid called `name`, or else the one whose header has most of the `known` names."""
    by_title = {grid.title: grid for grid in grids}
    if not grids:
        raise InvalidInput("the file holds no table; export it again with a header row and data")
    if name in by_title:
        return by_title[name]
    if name is not None and len(grids) > 1:
        raise unknown("sheet", name, by_title)
    names = {grid.title: grid.header(known).known_names for grid in grids}
    best = max(grids, key=lambda grid: (names[grid.title], grid.visible))
    rivals = [title for title, count in names.items() if count >= min(3, names[best.title])]
    if len(rivals) > 1 and names[best.title]:
        raise InvalidInput(f"any of the sheets {rivals} could be meant; name one with option sheet")
    return best
