"""Reads workbooks: Excel's (.xlsx, .xlsb, .xls) with calamine once they are surveyed, and .ods."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date, datetime, time, timedelta
from io import BytesIO
from zipfile import ZipFile

from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from app.core.errors import InvalidInput
from app.formats.files.grids import Allowance, Grid
from app.formats.files.markup import refuse_entities
from app.formats.files.markup_tables import read_open_document
from app.formats.files.surveys import Survey, survey_package, survey_xls
from app.formats.files.unpacking import ZIP, unpack
from app.formats.tables.sheet import check_table_size

OLE = b"\xd0\xcf\x11\xe0"
"""How an .xls file begins, and a workbook of any kind that has a password."""

_TIMED_SHARE = 0.2  # fewer times among a column's dates are exceptions, such as that of the export in a title


def read_workbook(content: bytes) -> list[Grid]:
    """Each worksheet as text. Formulas give their cached values, and errors read as they do in a CSV file."""
    with _refusing_damage():
        if content.startswith(OLE):
            return _read_excel(content, "xls", list(survey_xls(content)), len(content))
        with ZipFile(BytesIO(content)) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as part:
                    refuse_entities(part.read(2**16))
            if "mimetype" not in archive.namelist():
                size = sum(entry.file_size for entry in archive.infolist())
                return _read_excel(content, *survey_package(archive), size)
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise PasswordError
            return read_open_document(archive.read("content.xml"))


def sheet_titles(content: bytes, limit: int) -> list[str]:
    """A workbook's sheet names. Empty for other files, and for a damaged one, which reading then explains."""
    with suppress(InvalidInput):
        if content.startswith((ZIP, OLE)) and unpack(content, limit) is content:  # a workbook stays packed
            return [grid.title for grid in read_workbook(content)]
    return []


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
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


def _read_excel(content: bytes, format: str, surveys: list[Survey], size: int) -> list[Grid]:
    allowance, grids = Allowance(size), []
    for survey in surveys:
        allowance.spend(survey.height * survey.width, survey.shared_text)
        check_table_size(survey.width, survey.height)
    book = CalamineWorkbook.from_filelike(BytesIO(content))
    for page, survey in zip(book.sheets_metadata, surveys, strict=True):
        if page.typ == SheetTypeEnum.WorkSheet:
            rows = _rows(book.get_sheet_by_name(page.name), survey)
            grids.append(Grid(page.name, format, allowance, page.visible == SheetVisibleEnum.Visible, rows))
            grids[-1].merge(survey.merged)
    return grids


def _rows(sheet: CalamineSheet, survey: Survey) -> dict[int, list[str]]:
    if sheet.start is None:
        return {}
    margin, faulty = [""] * sheet.start[1], {row for row, _ in survey.errors}
    values = {
        n: margin + row for n, row in enumerate(sheet.iter_rows()) if row.count("") < len(row) or n in faulty
    }
    for column, cells in enumerate(zip(*values.values(), strict=True)):
        # calamine gives midnight as a date alone, which as a deadline would mean the end of that day.
        kinds = Counter(map(type, cells))
        if kinds[date] and kinds[datetime] >= _TIMED_SHARE * (kinds[date] + kinds[datetime]):
            for own, cell in zip(values.values(), cells, strict=True):
                own[column] = datetime.combine(cell, time()) if type(cell) is date else cell
    rows = {number: list(map(_text, values.pop(number))) for number in list(values)}
    for (row, column), digits in survey.digits.items():
        with suppress(LookupError):
            if rows[row][column].isdigit():
                rows[row][column] = rows[row][column].zfill(digits)
    for (row, column), error in survey.errors.items():
        with suppress(LookupError):
            rows[row][column] = error
    return rows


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
