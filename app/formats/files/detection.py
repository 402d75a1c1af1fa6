"""Recognises a file by its content and hands it to the reader of its format."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from app.core.errors import InvalidInput
from app.formats.files.decoding import as_utf8
from app.formats.files.delimited import read_delimited
from app.formats.files.grids import CELL_BYTES, Grid, choose_grid
from app.formats.files.markup import declared_encoding
from app.formats.files.markup_tables import read_web_tables
from app.formats.files.ocel import ObjectLog, is_ocel, ocel_from_json, ocel_from_sqlite, ocel_from_xml
from app.formats.files.ocel_csv import ocel_from_table
from app.formats.files.records import parse_json, read_json, read_json_lines, read_parquet
from app.formats.files.unpacking import ZIP, SeveralFiles, require_within, unpack
from app.formats.files.workbook import OLE, read_workbook
from app.formats.files.xes import read_xes
from app.formats.options import ReadOptions, TableOptions
from app.formats.tables.columns import Column, known_headers
from app.formats.tables.sheet import Sheet
from app.formats.tables.typed import Table

_UNREAD = {
    b"%PDF-": "a PDF; export the data as CSV or Excel (.xlsx)",
    b"7z\xbc\xaf": "a 7z archive; pack it with zip or gzip",
    b"Rar!\x1a": "a RAR archive; pack it with zip or gzip",
    b"\xfd7zXZ": "an xz archive; pack it with zip or gzip",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive; pack it with zip or gzip",
}


def open_table(
    source: Path | bytes, columns: Sequence[Column], options: TableOptions, timezone: str, limit: int
) -> Table:
    """Unpacks and parses a file of any supported format, and matches its headers to `columns`."""
    sheet = open_sheet(source, known_headers(columns, options), options, limit)
    return Table(sheet, columns, options, timezone)


def open_sheet(source: Path | bytes, known: Collection[str], options: TableOptions, limit: int) -> Sheet:
    """The one table of a file that the options name, or whose header has most of the `known` names."""
    found = _read(unpack(source, limit, options.sheet), options, known, limit)
    return choose_grid(found, options.sheet, known).sheet(known) if isinstance(found, list) else found


def open_sheets(
    source: Path | bytes, known: Collection[str], options: TableOptions, limit: int
) -> tuple[list[Sheet], InvalidInput | None]:
    """Every table of a workbook or an archive. For an archive, also its refusal should none be related."""
    try:
        found = _read(unpack(source, limit), options, known, limit)
    except SeveralFiles as several:
        sheets, size = [], 0
        for name, content in several.files(limit).items():
            with filename_in_errors(content, name):
                inner = _sheets(_read(unpack(content, limit), options, known, limit), known)
            sheets += [replace(s, name=name if len(inner) == 1 else s.name) for s in inner]
            # Each workbook has an allowance of its own, and an archive may hold thousands.
            expanded = [s.cells for s in inner if s.format in ("xlsx", "xlsb", "xls", "ods", "html")]
            size += sum(int(c.estimated_size()) + CELL_BYTES * c.width * c.height for c in expanded)
            require_within(size, limit)
        return sheets, several
    return _sheets(found, known), None


def _sheets(found: Sheet | list[Grid], known: Collection[str]) -> list[Sheet]:
    if isinstance(found, Sheet):
        return [found]
    filled = [grid for grid in found if grid.header(known).width]
    return [grid.sheet(known) for grid in filled or [choose_grid(found, None, known)]]


@contextmanager
def filename_in_errors(source: Path | bytes, filename: str | None) -> Iterator[None]:
    """Puts the file's name before the message of a refusal."""
    name = filename or (source.name if isinstance(source, Path) else None)
    try:
        yield
    except InvalidInput as error:
        error.args = (f"{name}: {error}" if name else str(error),)
        raise


def _read(content: bytes, options: TableOptions, known: Collection[str], limit: int) -> Sheet | list[Grid]:
    found = _parse(content, options, known, limit)
    if isinstance(found, Sheet):
        found = ocel_from_table(found) or found
    if isinstance(found, ObjectLog):
        return found.flatten(options.object_type if isinstance(options, ReadOptions) else None)
    return found


def _parse(
    content: bytes, options: TableOptions, known: Collection[str], limit: int
) -> Sheet | ObjectLog | list[Grid]:
    if content.startswith((ZIP, OLE)):
        return read_workbook(content)
    if content.startswith(b"PAR1") and not content[4:5].isalnum():
        return read_parquet(content, limit)
    if content.startswith(b"SQLite format 3\0"):
        return ocel_from_sqlite(content)
    for mark, what in _UNREAD.items():
        if content.startswith(mark):
            raise InvalidInput(f"the file is {what}")
    text, warnings = as_utf8(content, options.encoding or declared_encoding(content))
    if (grids := read_web_tables(text)) is not None:
        return grids
    if re.match(rb"\s*<(\?xml|!|(\w+:)?(log|definitions)\b)", text):
        found = _from_xml(text)
    elif re.match(rb'\s*((//|#|```)[^\n]*\s+)?(\{\s*["}]|\[\s*[\[{\]])', text):
        found = _from_json(text)
    else:
        found = read_delimited(text, options, known)
    found.warnings += warnings
    return found


def _from_xml(text: bytes) -> Sheet | ObjectLog:
    mark = re.search(rb"<(?:\w+:)?(trace|events|objects|definitions)[\s>/]", text)
    if mark is None:
        raise InvalidInput("the XML holds neither XES traces nor OCEL events; export it as XES, OCEL or CSV")
    if mark[1] == b"definitions":
        raise InvalidInput("the file is a BPMN model and holds no events; send it as the twin's model")
    return read_xes(text) if mark[1] == b"trace" else ocel_from_xml(text)


def _first_of_several(text: bytes) -> list[bytes]:
    lines = text[: 2**20].strip().splitlines()[:5]
    return lines if len(lines) > 1 else []


def _from_json(text: bytes) -> Sheet | ObjectLog:
    try:
        document = parse_json(text.decode())
    except json.JSONDecodeError as error:
        if any(line.startswith(b"{") and line.rstrip().endswith(b"}") for line in _first_of_several(text)):
            return read_json_lines(text)
        raise InvalidInput(
            f"the file is not valid JSON ({error.msg} at line {error.lineno}, column {error.colno}); mend it"
        ) from None
    return ocel_from_json(document) if is_ocel(document) else read_json(document)
