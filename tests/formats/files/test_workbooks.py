"""One table in each kind of workbook, written here byte by byte where no library writes it."""

import re
import subprocess
import sys
from datetime import UTC, datetime
from io import BytesIO
from itertools import groupby
from struct import pack
from zipfile import ZipFile

import openpyxl
import pytest

from app.core.errors import InvalidInput
from app.formats import Column, TableOptions, read_log, read_table
from app.formats.files.detection import open_sheet
from tests.formats.conftest import zipped

ERROR = "#REF!"


def by_row(cells):
    return groupby(sorted(cells.items()), lambda cell: cell[0][0])


def xlsx(cells, merged=(), formats=()):
    book, content = openpyxl.Workbook(), BytesIO()
    for (row, column), value in cells.items():
        book.active.cell(row + 1, column + 1, value)
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    for address, code in formats:
        book.active[address].number_format = code
    book.save(content)
    return content.getvalue()


def edited(content, edit, **more):
    with ZipFile(BytesIO(content)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = edit(parts["xl/worksheets/sheet1.xml"])
    return zipped(parts | {f"xl/{name}.xml": text for name, text in more.items()})


def prefixed(page):
    return re.sub(r"<(/?)(?=\w)", r"<\1x:", page).replace("xmlns=", "xmlns:x=").replace('"', "'")


def xls(cells, merged=()):
    def record(kind, data=b""):
        return pack("<2H", kind, len(data)) + data

    def begin(kind):
        return record(0x809, pack("<2H12x", 0x600, kind))

    texts = list(dict.fromkeys(cells.values()))
    shared = record(0xFC, pack("<2I", len(cells), len(texts)))
    for text in texts:  # each goes on in a second record, with wide characters
        shared += record(0x3C, pack("<HB", len(text), 0) + text[:1].encode())
        shared += record(0x3C, b"\1" + text[1:].encode("utf-16-le")) if text[1:] else b""
    page = b"".join(
        record(0x205, pack("<3H2B", *place, 0, 23, 1))
        if text == ERROR
        else record(0xFD, pack("<3HI", *place, 0, texts.index(text)))
        for place, text in sorted(cells.items())
    )
    page += record(0xE5, pack("<H", len(merged)) + b"".join(pack("<4H", *span) for span in merged))
    listed = record(0x85, pack("<I4B", 20 + 13 + len(shared) + 4, 0, 0, 1, 0) + b"S")
    book = begin(5) + listed + shared + record(0x0A) + begin(16) + page + record(0x0A)
    count = max(len(book) // 4096 + 1, 2)
    end, free = 0xFFFFFFFE, 0xFFFFFFFF
    head = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + pack("<16x5H6x", 0x3E, 4, 0xFFFE, 12, 6)
    head += pack("<10I", 1, 1, 1, 0, 4096, end, 0, end, 0, 0).ljust(472, b"\xff")
    table = pack(f"<{count + 2}I", 0xFFFFFFFD, end, *range(3, count + 2), end).ljust(4096, b"\xff")
    entries = b"".join(
        pack("<64sH2B3I36x2I4x", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, free, free, *rest)
        for name, kind, *rest in (("Root Entry", 5, 1, end, 0), ("Workbook", 2, free, 2, 4096 * count))
    )
    return head.ljust(4096, b"\0") + table + entries.ljust(4096, b"\0") + book.ljust(4096 * count, b"\0")


def xlsb(cells, merged=()):
    def number(value):
        return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)

    def record(kind, data=b""):
        return number(kind) + number(len(data)) + data

    def wide(text):
        return pack("<I", len(text)) + text.encode("utf-16-le")

    texts, page = list(dict.fromkeys(cells.values())), record(129) + record(148, bytes(16)) + record(145)
    for row, own in by_row(cells):
        page += record(0, pack("<I13x", row))
        for (_, column), text in own:
            kind, value = (3, b"\x17") if text == ERROR else (7, pack("<I", texts.index(text)))
            page += record(kind, pack("<2I", column, 0) + value)
    page += record(146) + b"".join(record(176, pack("<4I", *span)) for span in merged)
    shared = record(159, pack("<2I", len(cells), len(texts)))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": link.format("r", f"{kinds}/officeDocument", "xl/workbook.bin"),
            "xl/_rels/workbook.bin.rels": link.format("r", f"{kinds}/worksheet", "worksheets/sheet1.bin"),
            "xl/workbook.bin": record(156, bytes(8) + wide("r") + wide("S")) + record(144) + record(132),
            "xl/sharedStrings.bin": shared + b"".join(record(19, b"\0" + wide(text)) for text in texts),
            "xl/worksheets/sheet1.bin": page,
        }
    )


def marked_up(cells, merged, row_tag, cell_tag, covered):
    """`cell_tag` takes a text and how many rows and columns it spans."""
    spans = {(top, left): (bottom - top + 1, right - left + 1) for top, bottom, left, right in merged}
    hidden = {(t + r, c + n) for (t, c), (h, w) in spans.items() for r in range(h) for n in range(w)}
    height, width = (max(places) + 1 for places in zip(*cells, strict=True))
    return "".join(
        row_tag.format(
            "".join(
                covered
                if (row, column) in hidden - spans.keys()
                else cell_tag(cells.get((row, column), ""), *spans.get((row, column), (1, 1)), column)
                for column in range(width)
            )
        )
        for row in range(height)
    )


def html(cells, merged=()):
    cell = '<td rowspan="{1}" colspan="{2}">{0}</td>'.format
    return f"<table>{marked_up(cells, merged, '<tr>{}</tr>', cell, '')}</table>".encode()


def excel_2003(cells, merged=()):
    def cell(text, down, across, column):
        place = f's:Index="{column + 1}" s:MergeDown="{down - 1}" s:MergeAcross="{across - 1}"'
        return f"<Cell {place}><Data>{text}</Data></Cell>"

    rows = marked_up(cells, merged, "<Row>{}</Row>", cell, "")
    space = 'xmlns:s="urn:schemas-microsoft-com:office:spreadsheet"'
    return f"<Workbook {space}><Worksheet><Table>{rows}</Table></Worksheet></Workbook>".encode()


def ods_of(rows):
    content = f'<d xmlns="urn:table" xmlns:t="urn:table"><table t:name="S">{rows}</table></d>'
    return zipped({"mimetype": "spreadsheet", "META-INF/manifest.xml": "<m/>", "content.xml": content})


def ods(cells, merged=()):
    cell = '<table-cell t:number-rows-spanned="{1}" t:number-columns-spanned="{2}"><p>{0}</p></table-cell>'
    return ods_of(marked_up(cells, merged, "<table-row>{}</table-row>", cell.format, "<covered-table-cell/>"))


def cells_of(*rows):
    return {(r, c): value for r, row in enumerate(rows) for c, value in enumerate(row) if value}


def rows_in(content):
    sheet = open_sheet(content, {"order", "made", "shipped"}, TableOptions(), 2**30)
    return [(line, *row) for line, row in zip(sheet.lines, sheet.cells.rows(), strict=True)]


WRITERS = [xlsx, xls, xlsb, ods, html, excel_2003, lambda *table: edited(xlsx(*table), prefixed)]


@pytest.mark.parametrize("write", WRITERS)
def test_a_merged_cell_holds_for_its_range_and_an_error_is_not_empty(write):
    cells = cells_of(
        ["Orders of March"],
        ["", "Order", "Made", "Shipped"],
        ["", "a", "Mon", "Fri"],
        ["", "b", ERROR],
        ["", "c", "Tue"],
        ["", "d"],
        [],
        ["", "A note"],
    )
    merged = [(0, 0, 0, 3), (2, 3, 3, 3), (4, 6, 2, 3), (7, 7, 1, 3)]
    assert rows_in(write(cells, merged)) == [
        (3, "a", "Mon", "Fri"),
        (4, "b", ERROR, "Fri"),
        (5, "c", "Tue", "Tue"),
        (6, "d", "Tue", "Tue"),
        (8, "A note", None, None),
    ]


def test_an_error_in_place_of_a_date_raises_the_warning_that_it_does_in_csv():
    rows = [["Order", "Order Date", "Ship Date"], *([n, "2024-03-01", "2024-03-08"] for n in "abcdef")]
    rows[2][2] = ERROR
    warnings = read_log("\n".join(map(",".join, rows)).encode()).warnings
    assert ERROR in warnings[0]
    assert read_log(xlsx(cells_of(*rows))).warnings == [w.replace("line", "row") for w in warnings]


@pytest.mark.parametrize("edit", [str, prefixed, lambda page: re.sub(r' r="\w+"', "", page)])
def test_leading_zeros_are_kept_however_the_xml_is_spelt(edit):
    content = xlsx(cells_of(["Made", "Order"], ["Mon", 100]), formats=[("B2", "000000")])
    assert rows_in(edited(content, edit)) == [(2, "Mon", "000100")]


@pytest.mark.parametrize(("other_hour", "clock"), [(17, (0, 0, 0)), (0, (23, 59, 59))])
def test_midnight_is_a_time_where_the_column_has_times(other_hour, clock):
    dates = (datetime(2024, 3, day, hour) for day, hour in ((1, 0), (2, other_hour)))  # noqa: DTZ001
    reading = read_table(xlsx(cells_of(["Due"], *zip(dates))), [Column("due", "instant", day_end=True)])
    assert reading.rows["due"][0] == datetime(2024, 3, 1, *clock, tzinfo=UTC)


@pytest.mark.parametrize(
    ("attributes", "shown", "text"),
    [
        ('t:value="1234.5"', "1.234,50 €", "1234.5"),
        ('t:value="7"', "007", "007"),
        ('t:value="0"', "#DIV/0!", "#DIV/0!"),
        ('t:date-value="2024-03-01"', "01.03.24", "2024-03-01"),
        ('t:date-value="2024-03-01"', "01.03.24 00:00", "2024-03-01T00:00:00"),
        ('t:time-value="PT36H05M00S"', "12:05", "36:05:00"),
        ('t:boolean-value="true"', "WAHR", "true"),
        ("", 'a<s t:c="2"/><span>b</span></p><p>c', "a  b\nc"),
    ],
)
def test_an_open_document_cell_gives_its_value_and_not_its_comment(attributes, shown, text):
    cell = f"<table-cell {attributes}><annotation><p>Why?</p></annotation><p>{shown}</p></table-cell>"
    head = "<table-row><table-cell><p>Order</p></table-cell></table-row>"
    content = ods_of(f'{head}<table-row t:number-rows-repeated="2">{cell}</table-row>')
    assert rows_in(content) == [(2, text), (3, text)]


def page_with(cell):
    return f"<table><tr><td>Order<td>Made<tr><td>a<td>{cell}<tr><td>b<td>Tue</table>".encode()


@pytest.mark.parametrize(
    "cell", ["<b>" * 300 + "Mon" + "</b>" * 300, "<table><tr><td>Mon</table>", "Mon</html>"]
)
def test_a_page_keeps_the_rows_after_an_odd_cell(cell):
    assert rows_in(page_with(cell)) == [(2, "a", "Mon"), (3, "b", "Tue")]


@pytest.mark.parametrize("cell", ["<b>" * 5000, "<!-- ", '<a href="'])
def test_a_page_that_cannot_be_read_to_its_end_is_refused(cell):
    with pytest.raises(InvalidInput, match="cannot be read to its end"):
        rows_in(page_with(cell))


def repeated(rows, columns, text):
    cell = f'<table-cell t:number-columns-repeated="{columns}"><p>{text}</p></table-cell>'
    return f'<table-row t:number-rows-repeated="{rows}">{cell}</table-row>'


CAPPED = """
import re, resource, sys
from pathlib import Path
from app.core.errors import InvalidInput
from app.formats import TableOptions
from app.formats.files.detection import open_sheet

def rows(path):
    try:
        return open_sheet(Path(path), (), TableOptions(), 2**30).cells.height
    except InvalidInput as error:
        return error

rows(sys.argv[1])  # Polars starts its threads, which reserve address space
used = int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
for path in sys.argv[1:]:
    print(rows(path), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_no_small_workbook_expands_beyond_a_memory_cap(tmp_path):
    corner, long = cells_of(["Order"], ["a"]), "x" * 4000
    tall = {(row, 0): "a" for row in range(10_000)}
    shared = '<row><c t="s"><v>0</v></c></row>' * 20_000
    far = xlsx(corner | {(1_000_000, 90): "x"})
    files = [
        (ods(corner), "^1$"),
        (ods_of(repeated(2, 1, "a") + repeated(10**6, 90, "") + repeated(1, 90, "x")), "^1$"),
        (ods_of(repeated(10**6, 90, "x")), "bytes of text"),
        (ods_of(repeated(1, 1, '<s t:c="30000"/>' * 20_000)), "bytes of text"),
        (ods_of(repeated(10**4, 1, "a") + repeated(1, 2000, "x")), "stray cell"),
        (far, "stray cell"),
        (edited(far, prefixed), "stray cell"),
        (xls(corner | {(65_000, 255): "x"}), "stray cell"),
        (xlsb(corner | {(1_000_000, 90): "x"}), "stray cell"),
        (
            edited(
                xlsx(corner),
                lambda _: f"<worksheet><sheetData>{shared}</sheetData></worksheet>",
                sharedStrings=f"<sst><si><t>{long * 8}</t></si></sst>",
            ),
            "bytes of text",
        ),
        *((write(dict.fromkeys(tall, long)), "bytes of text") for write in (xls, xlsb)),
        (f"<table><tr><td rowspan=99999>{long * 8}{'<tr><td>a' * 20_000}</table>".encode(), "bytes of text"),
    ]
    paths = [tmp_path / str(number) for number in range(len(files))]
    for path, (content, _) in zip(paths, files, strict=True):
        path.write_bytes(content)
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    for said, (_, expected) in zip(done.stdout.splitlines(), files, strict=True):
        assert re.search(expected, said)
