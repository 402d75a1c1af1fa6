"""`Grid`, the rows of a worksheet or a web page's table, before its header is known."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import polars as pl

from app.core.errors import InvalidInput, unknown
from app.formats.tables.sheet import HEADER_WITHIN, Header, Sheet, check_table_size, find_header, make_sheet


class Grid(NamedTuple):
    title: str
    rows: list[list[str]]
    format: str
    visible: bool = True

    def header(self, known: Collection[str]) -> Header:
        return find_header(self.rows[:HEADER_WITHIN], known)

    def sheet(self, known: Collection[str]) -> Sheet:
        header = self.header(known)
        if not header.width:
            raise InvalidInput(f"sheet {self.title!r} holds no table; name another with option sheet")
        width = max(map(len, self.rows))
        check_table_size(width, len(self.rows))
        names, *body = (row + [""] * (width - len(row)) for row in self.rows[header.row :])
        cells = pl.DataFrame(body, {str(number): pl.String for number in range(width)}, orient="row")
        sheet = make_sheet(names, cells, pl.int_range(len(body), eager=True) + header.row + 2, self.format)
        sheet.unit, sheet.decimal_point, sheet.name = "row", self.format != "html", self.title
        return sheet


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
