"""Reads what ERPs save as .xls though it is markup: HTML, its MIME archive, and Excel 2003's XML."""

import email
import re

from lxml import etree

from app.core.errors import InvalidInput
from app.formats.files.decoding import as_utf8
from app.formats.files.grids import Grid
from app.formats.files.markup import Element, parse, refuse_entities
from app.formats.tables.sheet import MOST_COLUMNS, check_table_size

_OFFICE = "{urn:schemas-microsoft-com:office:spreadsheet}"


def read_web_tables(text: bytes) -> list[Grid] | None:
    """The tables of a page in UTF-8, or None if the text is of another format."""
    top = text[:4096].lstrip().lower()
    if top.startswith(b"mime-version:"):
        parts = [part for part in email.message_from_bytes(text).walk() if "html" in part.get_content_type()]
        pages = [(part.get_payload(decode=True), part.get_content_charset()) for part in parts]
        return _html(b"".join(as_utf8(page, code)[0] for page, code in pages if isinstance(page, bytes)))
    first = re.match(rb"(?s)(?:<[?!][^>]*>\s*)*<(?:\w+:)?(\w+)", top)
    if first and first[1] == b"workbook":
        return _excel_2003(re.sub(rb"\A\s*<\?xml[^>]*>", b"", text))
    is_page = first and re.fullmatch(rb"html|head|body|meta|style|table|div|h\d|p|title", first[1])
    return _html(text) if is_page else None


def _html(text: bytes) -> list[Grid]:
    refuse_entities(text)
    # The parser forgives everything, so it would pass over the rows that a broken download lost.
    if len(re.findall(rb"(?i)<table\b", text)) > len(re.findall(rb"(?i)</table\b", text)):
        raise InvalidInput("the page is cut off inside a table; export it again")
    parser = etree.HTMLParser(encoding="utf-8", no_network=True)
    page = etree.fromstring(re.sub(rb"(?i)<br\b[^>]*>", b" ", text) + b"<p>", parser)
    # A table that holds another only lays the page out.
    tables = [table for table in page.iter("table") if table.find(".//table") is None]
    return [Grid(f"table {number}", _html_rows(table), "html") for number, table in enumerate(tables, 1)]


def _html_rows(table: Element) -> list[list[str]]:
    rows: list[list[str]] = []
    spanning: dict[int, tuple[int, str]] = {}  # by column: the row at which the span ends, and its text

    def continue_spans(row: list[str]) -> None:
        while spanning.get(len(row), (0, ""))[0] > len(rows):
            row.append(spanning[len(row)][1])

    for line in table.iter("tr"):
        row: list[str] = []
        for cell in line.iter("td", "th"):
            continue_spans(row)
            text = re.sub(r"[ \t\r\n]+", " ", _text(cell))
            spanning[len(row)] = len(rows) + _count(cell.get("rowspan"), 1), text
            row += [text] + [""] * (_count(cell.get("colspan"), 1) - 1)
            check_table_size(len(row), len(rows))
        continue_spans(row)
        rows.append(row)
    return rows


def _excel_2003(text: bytes) -> list[Grid]:
    grids = []
    for page in parse(text).iterfind("{*}Worksheet"):
        rows: list[list[str]] = []
        for line in page.iterfind("{*}Table/{*}Row"):
            row: list[str] = []
            for cell in line.iterfind("{*}Cell"):
                row += [""] * (_count(cell.get(f"{_OFFICE}Index"), 0) - 1 - len(row))
                row.append("".join(map(_text, cell.iterfind("{*}Data"))))
                row += [""] * _count(cell.get(f"{_OFFICE}MergeAcross"), 0)
                check_table_size(len(row), len(rows))
            rows.append(row)
        grids.append(Grid(page.get(f"{_OFFICE}Name", "Sheet"), rows, "xls"))
    return grids


def _text(element: Element) -> str:
    return "".join(map(str, element.itertext()))


def _count(text: str | None, default: int) -> int:
    return min(int(text), MOST_COLUMNS) if text and re.fullmatch("[0-9]{1,9}", text) else default
