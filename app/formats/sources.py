"""Recognises a file by its content and hands it to the reader of its format."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from app.formats.columns import Column, known_headers
from app.formats.decoding import as_utf8
from app.formats.delimited import read_delimited
from app.formats.options import TableOptions
from app.formats.table import Table
from app.formats.unpacking import unpack
from app.process.errors import InvalidInput


def open_table(
    source: Path | bytes, columns: Sequence[Column], options: TableOptions, timezone: str, limit: int
) -> Table:
    text, warnings = as_utf8(unpack(source, limit, options.sheet), options.encoding)
    sheet = read_delimited(text, options, known_headers(columns, options))
    sheet.warnings += warnings
    return Table(sheet, columns, options, timezone)


@contextmanager
def naming(source: Path | bytes, filename: str | None) -> Iterator[None]:
    """Puts the file's name before the message of a refusal."""
    name = filename or (source.name if isinstance(source, Path) else None)
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{name}: {error}" if name else str(error)) from None
