"""Reads Excel workbooks (.xlsx) with openpyxl."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import date, time, timedelta
from io import BytesIO
from itertools import islice
from typing import Any

from app.core.errors import InvalidInput, unknown
from app.formats.files.markup import refuse_entities
from app.formats.files.records import from_records
from app.formats.files.unpacking import ZIP, unpack
from app.formats.tables.sheet import HEADER_WITHIN, Sheet, find_header, make_sheet

_MOST_ROWS = 2**20  # Excel's own limit


def read_workbook(content: bytes, name: str | None, known: Collection[str]) -> Sheet:
    """Reads the sheet called `name`, or else the one whose header has most of the `known` names."""
    with _open(content) as book:
        return _read(_choose(book.worksheets, name, known), known)


def sheet_titles(content: bytes, limit: int) -> list[str]:
    """A workbook's sheet names. Empty for other files, and for a damaged one, which reading then explains."""
    with suppress(InvalidInput):
        if content.startswith(ZIP) and unpack(content, limit) is content:  # only a workbook stays packed
            with _open(content) as book:
                return list(book.sheetnames)
    return []


@contextmanager
def _open(content: bytes) -> Iterator[Any]:
    import openpyxl  # a fifth of a second that no other format should pay

    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as part:
                    refuse_entities(part.read(2**16))
        yield openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets any error of its zip, XML and value parsers through
        raise InvalidInput(
            f"the file is damaged or no Excel workbook ({error}); save it as .xlsx or CSV"
        ) from None


def _choose(pages: list[Any], name: str | None, known: Collection[str]) -> Any:
    by_title = {page.title: page for page in pages}
    if name in by_title:
        return by_title[name]
    if name is not None and len(pages) > 1:
        raise unknown("sheet", name, by_title)
    headers = {page: find_header(list(islice(_rows(page), HEADER_WITHIN)), known) for page in pages}
    best = max(pages, key=lambda page: (headers[page].known_names, page.sheet_state == "visible"))
    rivals = [page.title for page in pages if headers[page].known_names >= min(3, headers[best].known_names)]
    if len(rivals) > 1 and headers[best].known_names:
        raise InvalidInput(f"any of the sheets {rivals} could be meant; name one with option sheet")
    return best


def _read(page: Any, known: Collection[str]) -> Sheet:
    top = list(islice(_rows(page), HEADER_WITHIN))
    header = find_header(top, known)
    if not header.width:
        raise InvalidInput(f"sheet {page.title!r} holds no table; name another with option sheet")
    numbered = islice(enumerate(_rows(page), 1), header.row, None)
    # With the header as its first record, the grid has the header's columns in order, then any beyond.
    grid = from_records(((line, {f"#{n}": c for n, c in enumerate(row)}) for line, row in numbered), "xlsx")
    names = top[header.row] + [""] * (grid.cells.width - len(top[header.row]))
    sheet = make_sheet(names, grid.cells, grid.lines, "xlsx")
    sheet.unit, sheet.decimal_point = "row", True
    return sheet


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # many writers declare them wrongly
    for row in islice(page.iter_rows(), _MOST_ROWS):
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case int() | float() if value % 1 == 0:
            shown_with_zeros = re.fullmatch("0+", cell.number_format or "")
            return str(int(value)).zfill(len(cell.number_format) if shown_with_zeros else 0)
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
