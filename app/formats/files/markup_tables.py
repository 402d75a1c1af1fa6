"""Reads tables from markup: OpenDocument, and the HTML, MHTML and Excel 2003 XML that ERPs save as .xls."""

import email
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import product

from lxml import etree

from app.core.errors import InvalidInput
from app.formats.files.decoding import as_utf8
from app.formats.files.grids import CELL_BYTES, Allowance, Grid, Span
from app.formats.files.markup import Element, local_name, parse, refuse_entities, stream
from app.formats.tables.sheet import check_table_size

_END = "end-of-the-page"
_LONGEST_CELL = 32_767  # in Excel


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
    # The parser forgives everything, and stops without a word, so it would pass over the rows that are lost.
    if len(re.findall(rb"(?i)<table\b", text)) > len(re.findall(rb"(?i)</table\b", text)):
        raise InvalidInput("the page is cut off inside a table; export it again")
    text = re.sub(rb"(?i)<br\b[^>]*>|</(?:body|html)\s*>", b" ", text) + f'<p id="{_END}">'.encode()
    page = etree.fromstring(text, etree.HTMLParser(encoding="utf-8", no_network=True, huge_tree=True))
    if page is None or page.find(f".//p[@id='{_END}']") is None:
        raise InvalidInput(
            "the page cannot be read to its end: its tags are nested too deeply, or a comment or a quote is "
            "not closed; export it as CSV or Excel (.xlsx)"
        )
    rows, cells = _by_ancestor(page.iter("tr"), "table"), _by_ancestor(page.iter("td", "th"), "tr")
    # A table that holds one with as many rows only lays the page out.
    frames = {
        outer
        for table in page.iter("table")
        for outer in table.iterancestors("table")
        if len(rows[outer]) <= len(rows[table])
    }
    grids, allowance = list[Grid](), Allowance(len(text))
    for number, table in enumerate((table for table in page.iter("table") if table not in frames), 1):
        grids.append(Grid(f"table {number}", "html", allowance))
        _fill_from_html(grids[-1], [cells[row] for row in rows[table]])
    return grids


def _by_ancestor(elements: Iterable[Element], tag: str) -> dict[Element | None, list[Element]]:
    groups = defaultdict(list)
    for element in elements:
        groups[next(element.iterancestors(tag), None)].append(element)
    return groups


def _fill_from_html(grid: Grid, rows: list[list[Element]]) -> None:
    spans, above = [], dict[int, Span]()  # by first column, the last cell that was merged
    for row, cells in enumerate(rows):
        column = 0
        for cell in cells:
            while column in above and above[column].bottom >= row:
                column = above[column].right + 1
            grid.put(row, column, re.sub(r"[ \t\r\n]+", " ", _text(cell)))
            down, across = (max(_count(cell.get(name), 1), 1) for name in ("rowspan", "colspan"))
            if down * across > 1:
                check_table_size(column, row)
                above[column] = Span(row, row + down - 1, column, column + across - 1)
                spans.append(above[column])
            column += across
    grid.merge(spans)


def _excel_2003(text: bytes) -> list[Grid]:
    grids, allowance = list[Grid](), Allowance(len(text))
    for page in parse(text).iterfind("{*}Worksheet"):
        grid, spans, row = Grid(_attributes(page).get("Name", "Sheet"), "xls", allowance), [], 0
        for line in page.iterfind("{*}Table/{*}Row"):
            row, column = max(_count(_attributes(line).get("Index"), 0) - 1, row), 0
            for cell in line.iterfind("{*}Cell"):
                index, down, across = (
                    _count(_attributes(cell).get(name), 0) for name in ("Index", "MergeDown", "MergeAcross")
                )
                column = max(index - 1, column)
                grid.put(row, column, "".join(map(_text, cell.iterfind("{*}Data"))))
                spans += [Span(row, row + down, column, column + across)] if down or across else []
                column += 1 + across
            row += 1
        grid.merge(spans)
        grids.append(grid)
    return grids


def read_open_document(content: bytes) -> list[Grid]:
    """The sheets in the `content.xml` of an .ods. calamine would build every repeat of a cell, unbounded."""
    grids, allowance = list[Grid](), Allowance(len(content))
    grid, spans, row, hidden = Grid("", "ods", allowance), list[Span](), 0, set()
    for element in stream(content, "style", "table", "table-row"):
        own = _attributes(element)
        if local_name(element) == "style":
            if any(_attributes(part).get("display") == "false" for part in element):
                hidden.add(own.get("name"))
        elif next(element.iterancestors("{*}table-cell", "{*}shapes", "{*}dde-link"), None) is not None:
            continue  # the data of a chart or a link
        elif local_name(element) == "table-row":
            rows = range(row, row := row + _count(own.get("number-rows-repeated"), 1))
            spans += _fill_from_open_document(grid, element, rows)
        else:
            grid.title, grid.visible = own.get("name", "Sheet"), own.get("style-name", "") not in hidden
            grid.merge(spans)
            grids.append(grid)
            grid, spans, row = Grid("", "ods", allowance), [], 0
    return grids


def _fill_from_open_document(grid: Grid, line: Element, rows: range) -> list[Span]:
    spans, column = [], 0
    for cell in line.iterchildren("{*}table-cell", "{*}covered-table-cell"):
        own = _attributes(cell)
        columns = range(column, column := column + _count(own.get("number-columns-repeated"), 1))
        if not (rows and columns and (text := _open_document_text(cell, own, grid.allowance))):
            continue
        # Repeats are paid for in advance as well, so that too many are refused at once.
        grid.allowance.spend(text=(len(rows) * len(columns) - 1) * (CELL_BYTES + len(text)))
        down, across = (_count(own.get(f"number-{way}-spanned"), 1) for way in ("rows", "columns"))
        for top, left in product(rows, columns):
            grid.put(top, left, text)
            spans += [Span(top, top + down - 1, left, left + across - 1)] if down * across > 1 else []
    return spans


def _open_document_text(cell: Element, own: dict[str, str], allowance: Allowance) -> str:
    """The cell's value. What it shows tells an error, leading zeros, and midnight from a date alone."""
    for mark in cell.iter("{*}s", "{*}tab", "{*}line-break"):
        spaces = min(_count(_attributes(mark).get("c"), 1), _LONGEST_CELL)
        allowance.spend(text=spaces)
        mark.text = {"tab": "\t", "line-break": "\n"}.get(local_name(mark), " " * spaces)
    shown = "\n".join(map(_text, cell.iterfind("{*}p")))
    if own.get("value-type") == "error" or re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", shown):
        return shown
    if day := own.get("date-value"):
        return f"{day}T00:00:00" if ":" in shown and "T" not in day else day
    if clock := re.fullmatch(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S", own.get("time-value", "")):
        return ":".join(clock.groups())
    if number := re.sub(r"\.0+$", "", own.get("value", "")):
        return shown if shown.lstrip("0") == number else number
    return own.get("boolean-value") or own.get("string-value") or shown or own.get("time-value", "")


def _attributes(element: Element) -> dict[str, str]:
    return {str(name).rpartition("}")[2]: str(value) for name, value in element.items()}


def _text(element: Element) -> str:
    return "".join(map(str, element.itertext()))


def _count(text: str | None, default: int) -> int:
    return int(text) if text and re.fullmatch("[0-9]{1,12}", text) else default
