"""Reads delimited text: Polars for a regular file, the `csv` module for the rest and to locate faults."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from io import StringIO
from itertools import islice

import polars as pl

from app.core.errors import InvalidInput
from app.formats.options import TableOptions
from app.formats.tables.sheet import HEADER_WITHIN, BadRow, Sheet, check_table_size, find_header, make_sheet

FORMULA_START = r"[=+\-@\t\r]"

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
_BATCH = 50_000
_BYTES_AT_ONCE = 8 << 20


def read_delimited(text: bytes, options: TableOptions, known: Collection[str]) -> Sheet:
    """Detects the separator and the header row of UTF-8 text, and returns its cells."""
    if text[:200].count(b"\0") > 2:
        raise InvalidInput("the file is neither text nor a known format; save it as CSV or Excel (.xlsx)")
    if b"\r" in text:
        text = re.sub(rb"\r+\n?", b"\n", text) if b"\r\r\n" in text else text.replace(b"\r\n", b"\n")
        text = text if b"\n" in text else text.replace(b"\r", b"\n")
    separator, header, header_end = _layout(text, options, known)
    start, end = _body(text, header_end)
    check_table_size(len(header), text.count(b"\n", start, end))
    header = [re.sub(f"^'('*{FORMULA_START})", r"\1", name) for name in header]
    cells = _regular(_blocks(text, start, end), separator, len(header))
    if cells is None:
        sheet = _irregular(text[start:end].decode(), separator, header, header_end)
    else:
        sheet = make_sheet(header, cells, pl.int_range(cells.height, eager=True) + header_end + 1, "csv")
    if b"'" in text:  # the apostrophe that keeps a spreadsheet from running text as a formula
        sheet.cells = sheet.cells.select(pl.all().str.replace(f"^'('*{FORMULA_START})", "$1"))
    if b'"' in text and b'="' in text:  # how exports keep the zeros of ="007"
        sheet.cells = sheet.cells.select(pl.all().str.replace(r'^="(\d+)"$', "$1"))
    sheet.decimal_point = separator == ","
    return sheet


def _body(text: bytes, line: int) -> tuple[int, int]:
    """Where the rows after that line start and end, without the blank lines at the end."""
    start = 0
    for _ in range(line):
        start = text.find(b"\n", start) + 1 or len(text)
    tail = text[-100:]
    return start, len(text) - len(tail) + len(tail.rstrip(b"\n\x1a"))


def _blocks(text: bytes, start: int, end: int) -> Iterator[bytes]:
    """Whole lines, some at a time: the file may be hundreds of megabytes, too much to copy."""
    while (cut := text.find(b"\n", start + _BYTES_AT_ONCE, end)) >= 0:
        yield text[start:cut]
        start = cut + 1
    yield text[start:end]


def _layout(text: bytes, options: TableOptions, known: Collection[str]) -> tuple[str, list[str], int]:
    """The separator, the header, and the number of the header's last line."""
    top = text[: 2**18].decode(errors="ignore")
    layouts = []
    for separator in [_SEPARATORS[options.separator]] if options.separator else _SEPARATORS.values():
        rows: list[list[str]] = []
        ends: list[int] = []
        reader = csv.reader(StringIO(top), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            for row in islice(reader, HEADER_WITHIN):
                rows.append(row)
                ends.append(reader.line_num)
        header = find_header(rows, known)
        if header.width:
            layouts.append((header[:2], (separator, rows[header.row], ends[header.row])))
    if not layouts:
        raise InvalidInput("the file holds no table; export it again with a header row and data")
    return max(layouts, key=lambda layout: layout[0])[1]


def _regular(blocks: Iterable[bytes], separator: str, width: int) -> pl.DataFrame | None:
    """The cells, if each line is one row with all of its fields."""
    parts = []
    for block in blocks:
        if (cells := _regular_block(block, separator, width)) is None:
            return None
        parts.append(cells)
    return pl.concat(parts)


def _regular_block(body: bytes, separator: str, width: int) -> pl.DataFrame | None:
    if b'"' in body and (body.count(b'"') % 2 or f'{separator} "'.encode() in body):
        return None
    schema = {str(number): pl.String for number in range(width)}
    try:
        cells = pl.read_csv(body, has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    separators = body.count(separator.encode())
    if b'"' in body:
        separators -= sum(cells.select(pl.all().str.count_matches(separator, literal=True).sum()).row(0))
        if any(cells.select(pl.all().str.contains('"', literal=True).any()).row(0)):
            return None  # Polars forgives a stray quote without a word
    is_regular = cells.height == body.count(b"\n") + 1 and separators == cells.height * (width - 1)
    return cells if is_regular else None


def _irregular(body: str, separator: str, header: list[str], offset: int) -> Sheet:
    width = len(header)
    named = max(number for number, name in enumerate(header, 1) if name.strip())
    schema = {str(number): pl.String for number in range(width)}
    batches, lines, short, rejected = [pl.DataFrame(schema=schema)], [], [], []
    numbered = _rows(body, separator, offset)
    while batch := list(islice(numbered, _BATCH)):
        rows = []
        for line, row in batch:
            if len(row) > width and "".join(row[width:]).strip():
                reason = f"{len(row)} fields under a header of {width}; quote text that holds {separator!r}"
                rejected.append(BadRow(line, reason))
                continue
            if len(row) < named and "".join(row).strip(" -=+\t"):
                short.append(line)
            rows.append(row if len(row) == width else (row + [""] * width)[:width])
            lines.append(line)
        batches.append(pl.DataFrame(rows, schema, orient="row"))
    sheet = make_sheet(header, pl.concat(batches), pl.Series(lines, dtype=pl.Int64), "csv")
    sheet.rejected = rejected
    if short:
        sheet.warnings.append(
            f"Rows with fewer fields than the header: {len(short):,}, the first on line {short[0]}. "
            "Their last fields count as empty."
        )
    return sheet


def _rows(body: str, separator: str, offset: int) -> Iterator[tuple[int, list[str]]]:
    mark = re.escape(separator)
    body = re.sub(rf'(?m)((?:^|{mark}) *"[^"\n]*") +(?={mark}|$)', r"\1", body) if '" ' in body else body
    reader = csv.reader(StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
    line = offset + 1
    try:
        for row in reader:
            yield line, row
            line = offset + reader.line_num + 1
    except csv.Error as error:
        # This cannot be skipped as one bad row: there is no telling how many rows the quote swallowed.
        raise InvalidInput(
            f"line {line} is not valid CSV ({error}); close its quote, and double any quote inside a field"
        ) from None
