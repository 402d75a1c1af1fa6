"""Looks over the sheets of an Excel workbook before calamine builds them.

calamine builds a sheet's whole rectangle, and a copy of a shared text for each cell, with no bound. It also
gives an error as an empty cell, and no formats. The record types are those of [MS-XLS] and [MS-XLSB].
"""

import posixpath
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, takewhile
from struct import iter_unpack, unpack_from
from xml.parsers import expat
from zipfile import ZipFile

from python_calamine import PasswordError

from app.formats.files.grids import Span
from app.formats.files.markup import parse, stream

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_XLS_ROWS, _XLS_COLUMNS = 65_536, 256


@dataclass
class Survey:
    """Of one sheet. Rows and columns count from zero."""

    height: int = 0
    width: int = 0
    shared_text: int = 0
    """The length of the shared texts, each as often as cells refer to it."""
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    digits: dict[tuple[int, int], int] = field(default_factory=dict)
    """The cells whose format shows leading zeros, with its number of digits."""
    merged: list[Span] = field(default_factory=list)

    def reach(self, row: int, column: int) -> None:
        """Notes a cell that has a value."""
        if row >= self.height:
            self.height = row + 1
        if column >= self.width:
            self.width = column + 1


def survey_package(archive: ZipFile) -> tuple[str, list[Survey]]:
    """The format, `xlsx` or `xlsb`, and a survey of each sheet in the workbook's order."""
    names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}

    def part(path: str) -> bytes:
        name = names.get(posixpath.normpath(posixpath.join("/xl", path)).lower().lstrip("/"))
        return archive.read(name) if name else b""

    def sheets(links: str, ids: list[str]) -> Iterator[bytes]:
        paths = {link.get("Id"): link.get("Target", "") for link in parse(part(links))}
        return (part(paths.get(id, "").removeprefix("xl/")) for id in ids)

    if book := part("workbook.xml"):
        listed = parse(book).iterfind("{*}sheets/{*}sheet")
        ids = [next((str(v) for k, v in page.items() if str(k).endswith("}id")), "") for page in listed]
        texts, digits = part("sharedStrings.xml") or b"<sst/>", _padded_styles(part("styles.xml"))
        lengths = [sum(map(len, text.itertext())) for text in stream(texts, "si")]
        pages = sheets("_rels/workbook.xml.rels", ids)
        return "xlsx", [_XmlSheet(lengths, digits).survey(page) for page in pages]
    if book := part("workbook.bin"):
        listed_ids = (data[8:] for kind, data in _xlsb_records(book) if kind == 156)  # BrtBundleSh
        ids = [data[4 : 4 + 2 * unpack_from("<I", data)[0]].decode("utf-16-le") for data in listed_ids]
        lengths = [len(data) // 2 for kind, data in _xlsb_records(part("sharedStrings.bin")) if kind == 19]
        return "xlsb", [_survey_xlsb(page, lengths) for page in sheets("_rels/workbook.bin.rels", ids)]
    raise ValueError("it has no part xl/workbook.xml")


def _padded_styles(content: bytes) -> dict[str | None, int]:
    """The number of digits of each style that has a format such as `00000`."""
    styles = parse(content or b"<styleSheet/>")
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
    used = (codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(number): len(code) for number, code in enumerate(used) if re.fullmatch("0{1,255}", code)}


class _XmlSheet:
    """Surveys with expat, which builds no tree. A row or a cell with no address follows the one before."""

    def __init__(self, lengths: list[int], digits: dict[str | None, int]) -> None:
        self._lengths, self._digits, self._survey = lengths, digits, Survey()
        self._row = self._column = -1
        self._cell: dict[str, str] = {}
        self._awaited: str | None = None  # the type of the cell whose value comes next

    def survey(self, page: bytes) -> Survey:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.CharacterDataHandler = self._start, self._value
        parser.buffer_text = True
        parser.Parse(page.lstrip() or b"<worksheet/>", True)
        return self._survey

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._awaited = None
        match tag.rpartition(":")[2]:
            case "c":
                self._cell, address = attributes, attributes.get("r")
                self._row, self._column = _place(address) if address else (self._row, self._column + 1)
            case "v" | "is":
                self._survey.reach(self._row, self._column)
                self._awaited = self._cell.get("t")
                if digits := self._digits.get(self._cell.get("s")):
                    self._survey.digits[self._row, self._column] = digits
            case "row":
                self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            case "mergeCell" if ":" in attributes.get("ref", ""):
                (top, left), (bottom, right) = map(_place, attributes["ref"].split(":"))
                self._survey.merged.append(Span(top, bottom, left, right))

    def _value(self, text: str) -> None:
        if self._awaited == "s" and text.strip():
            self._survey.shared_text += self._lengths[int(text)]
        elif self._awaited == "e" and text.strip():
            self._survey.errors[self._row, self._column] = text


def _place(address: str) -> tuple[int, int]:
    letters = address.rstrip("0123456789")
    return int(address[len(letters) :]) - 1, _column_number(letters[:8])


@cache
def _column_number(letters: str) -> int:
    if not re.fullmatch(r"\$?[A-Za-z]{1,3}\$?", letters):
        raise ValueError(f"there is no column {letters!r}")
    return sum(26**power * (int(c, 36) - 9) for power, c in enumerate(reversed(letters.strip("$")))) - 1


def _xlsb_records(content: bytes) -> Iterator[tuple[int, bytes]]:
    place = 0

    def number() -> int:
        nonlocal place
        value = 0
        for shift in (0, 7, 14, 21):
            value, place = value | (content[place] & 127) << shift, place + 1
            if content[place - 1] < 128:
                break
        return value

    while place < len(content):
        kind, size = number(), number()
        yield kind, content[place : (place := place + size)]


def _survey_xlsb(page: bytes, lengths: list[int]) -> Survey:
    survey, row = Survey(), 0
    for kind, data in _xlsb_records(page):
        if kind == 0:  # BrtRowHdr
            (row,) = unpack_from("<I", data)
        elif 2 <= kind <= 11:  # a cell with a value
            survey.reach(row, column := unpack_from("<I", data)[0])
            if kind == 7:  # BrtCellIsst
                survey.shared_text += lengths[unpack_from("<I", data, 8)[0]]
            elif kind in (3, 11):  # BrtCellError, BrtFmlaError
                survey.errors[row, column] = _ERRORS.get(data[8], "#N/A")
        elif kind == 176:  # BrtMergeCell
            survey.merged.append(Span(*unpack_from("<4I", data)))
    return survey


def survey_xls(content: bytes) -> Iterator[Survey]:
    """A survey of each sheet, in the workbook's order."""
    book, starts, texts, before = _workbook_stream(content), [], [], 0
    for kind, data in _xls_records(book, 0):
        before = before if kind == 0x3C else kind  # Continue
        if kind == 0x2F:  # FilePass
            raise PasswordError
        if kind == 0x85:  # BoundSheet8
            starts.append(unpack_from("<I", data)[0])
        elif before == 0xFC:  # SST
            texts.append(data)
    if len(set(starts)) < len(starts):
        raise ValueError("two sheets begin at one place")
    lengths = list(_xls_text_lengths(texts))
    return (_survey_xls(book, start, lengths) for start in starts)


def _survey_xls(book: bytes, start: int, lengths: list[int]) -> Survey:
    survey = Survey()
    for kind, data in _xls_records(book, start):
        if kind in (0x06, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E):  # cells with values
            row, column = unpack_from("<2H", data)
            survey.reach(row, column + ((len(data) - 12) // 6 if kind == 0xBD else 0))  # MulRk holds several
            if kind == 0xFD:  # LabelSst
                survey.shared_text += lengths[unpack_from("<I", data, 6)[0]]
            elif kind == 0x205 and data[7]:  # BoolErr
                survey.errors[row, column] = _ERRORS.get(data[6], "#N/A")
            elif kind == 0x06 and data[6] == 2 and data[12:14] == b"\xff\xff":  # Formula
                survey.errors[row, column] = _ERRORS.get(data[8], "#N/A")
        elif kind == 0xE5:  # MergeCells
            survey.merged += map(Span._make, iter_unpack("<4H", data[2:]))
        elif kind == 0x200 and len(data) == 14:  # Dimensions, for which calamine reserves memory
            top, rows, left, columns = unpack_from("<2I2H", data)
            if max(top, rows) > _XLS_ROWS or max(left, columns) > _XLS_COLUMNS + 1:
                survey.reach(rows, columns)
    return survey


def _xls_records(book: bytes, place: int) -> Iterator[tuple[int, bytes]]:
    while place + 4 <= len(book):
        kind, size = unpack_from("<2H", book, place)
        if kind == 0x0A:  # EOF
            return
        yield kind, book[place + 4 : (place := place + 4 + size)]


def _xls_text_lengths(records: list[bytes]) -> Iterator[int]:
    """A text may go on in the next record, which then begins by saying how wide its characters are."""
    data, ends, place = b"".join(records), list(accumulate(map(len, records))), 8
    while place + 3 <= len(data):
        left, flags = unpack_from("<HB", data, place)
        yield left
        runs, phonetics = unpack_from(f"<{2 * bool(flags & 8)}s{4 * bool(flags & 4)}s", data, place + 3)
        place += 3 + len(runs) + len(phonetics)
        while left and place < len(data):
            if (end := ends[bisect_left(ends, place)]) == place:
                flags, place = data[place], place + 1
            else:
                count = min(left, max((end - place) >> (flags & 1), 1))
                left, place = left - count, place + (count << (flags & 1))
        place += 4 * int.from_bytes(runs, "little") + int.from_bytes(phonetics, "little")


def _workbook_stream(content: bytes) -> bytes:
    """From a compound file, which is a small file system of chained sectors ([MS-CFB])."""
    shift, directory, small_table, more = unpack_from("<H16xI8xI4xI", content, 30)
    size = 4096 if shift == 12 else 512

    def numbers(data: bytes) -> list[int]:
        return list(unpack_from(f"<{len(data) // 4}I", data))

    def chain(first: int, table: list[int], data: bytes = content[size:], size: int = size) -> bytes:
        sectors: dict[int, bytes] = {}
        while first < len(table) and first not in sectors:
            sectors[first], first = data[first * size : (first + 1) * size], table[first]
        return b"".join(sectors.values())

    def sector(number: int) -> list[int]:
        return numbers(content[(number + 1) * size : (number + 2) * size])

    places = numbers(content[76:512])
    while len(places) * size < len(content) and (further := sector(more)):
        *_, more = further
        places += further[:-1]
    table = [entry for place in places[: len(content) // size] for entry in sector(place)]
    entries = list(iter_unpack("<64s52xII4x", chain(directory, table)))
    for wanted in ("Workbook", "Book"):
        for name, first, length in entries:
            if "".join(takewhile("\0".__ne__, name.decode("utf-16-le", "replace"))).title() == wanted:
                if length >= 4096:
                    return chain(first, table)[:length]
                small = chain(entries[0][1], table)
                return chain(first, numbers(chain(small_table, table)), small, 64)[:length]
    return b""
