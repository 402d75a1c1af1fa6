"""Reads workbooks (.xlsx, .xlsb, .xls, .ods) with calamine."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import date, time, timedelta
from io import BytesIO

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from app.core.errors import InvalidInput
from app.formats.files.grids import Grid
from app.formats.files.markup import parse, refuse_entities
from app.formats.files.unpacking import ZIP, unpack
from app.formats.tables.sheet import check_table_size

OLE = b"\xd0\xcf\x11\xe0"
"""How an .xls file begins, and a workbook of any kind that has a password."""

_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"(?:[^>]*? s="(\d+)")?[^>]*(?<!/)>')
_Widths = dict[tuple[int, int], int]


def read_workbook(content: bytes) -> list[Grid]:
    """Each worksheet as text. Formulas give their cached values."""
    with _open(content) as book:
        format, padded = _inspect(content)
        grids = []
        for page in book.sheets_metadata:
            if page.typ == SheetTypeEnum.WorkSheet:
                cells = book.get_sheet_by_name(page.name).to_python(skip_empty_area=False)
                rows = [[_text(value) for value in row] for row in cells]
                for (row, column), width in padded.get(page.name, {}).items():
                    with suppress(IndexError):
                        if rows[row][column].isdigit():
                            rows[row][column] = rows[row][column].zfill(width)
                grids.append(Grid(page.name, rows, format, page.visible == SheetVisibleEnum.Visible))
        return grids


def sheet_titles(content: bytes, limit: int) -> list[str]:
    """A workbook's sheet names. Empty for other files, and for a damaged one, which reading then explains."""
    with suppress(InvalidInput):
        if content.startswith((ZIP, OLE)) and unpack(content, limit) is content:  # a workbook stays packed
            with _open(content) as book:
                return list(book.sheet_names)
    return []


@contextmanager
def _open(content: bytes) -> Iterator[CalamineWorkbook]:
    try:
        if content.startswith(ZIP):
            with zipfile.ZipFile(BytesIO(content)) as archive:
                for entry in archive.infolist():
                    with archive.open(entry) as part:
                        refuse_entities(part.read(2**16))
        yield CalamineWorkbook.from_filelike(BytesIO(content))
    except InvalidInput:
        raise
    except PasswordError:
        raise InvalidInput("the workbook has a password; save it without one") from None
    except BaseException as error:
        # A panic in Rust is no `Exception`, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InvalidInput(
            f"the file is damaged, has a password or is no workbook ({error}); save it as .xlsx or CSV"
        ) from None


def _inspect(content: bytes) -> tuple[str, dict[str, _Widths]]:
    """The format's name and, by sheet, the cells that show leading zeros: calamine reads no formats."""
    if content.startswith(OLE):
        return "xls", {}
    with zipfile.ZipFile(BytesIO(content)) as archive:
        names = set(archive.namelist())
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= names:
            return "ods" if "mimetype" in names else "xlsb", {}
        styles = _padded_styles(archive.read("xl/styles.xml")) if "xl/styles.xml" in names else {}
        pages = _sheet_paths(archive)
        return "xlsx", {t: _padded_cells(archive.read(p), styles) for t, p in pages.items() if p in names}


def _sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    links = parse(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): "xl/" + re.sub("^/?xl/", "", link.get("Target", "")) for link in links}
    return {
        page.get("name", ""): paths.get(str(value), "")
        for page in parse(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
        for key, value in page.items()
        if str(key).endswith("}id")
    }


def _padded_styles(content: bytes) -> dict[bytes, int]:
    """The number of digits of each style that has a format such as `00000`."""
    styles = parse(content)
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
    used = (codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {b"%d" % number: len(code) for number, code in enumerate(used) if re.fullmatch("0+", code)}


def _padded_cells(page: bytes, styles: dict[bytes, int]) -> _Widths:
    letters: set[bytes] = set()
    height, widths = 0, {}
    for cell in _FILLED_CELL.finditer(page):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
        if cell[3] in styles:
            widths[int(cell[2]) - 1, _column_number(cell[1]) - 1] = styles[cell[3]]
    # calamine allocates the whole rectangle, so one stray cell far out would exhaust the memory.
    check_table_size(max(map(_column_number, letters), default=0), height)
    return widths


def _column_number(letters: Collection[int]) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _text(value: object) -> str:
    match value:
        case str():
            return value
        case bool():
            return str(value).lower()
        case int() | float() if value % 1 == 0:
            return str(int(value))
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
