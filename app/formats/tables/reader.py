"""Reads any table, given the columns to look for, from a file of any supported format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from app.formats.files.detection import filename_in_errors, open_table
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.options import TableOptions
from app.formats.tables.columns import Column
from app.formats.tables.sheet import BadRow


@dataclass(frozen=True)
class TableReading:
    rows: pl.DataFrame
    """`line`, and a typed column for each role, all null where the file lacks it."""
    columns: dict[str, str]
    rejected: list[BadRow]
    warnings: list[str]
    unused: list[str]
    """The source columns that have no role."""


def read_table(
    source: Path | bytes,
    columns: Sequence[Column],
    options: TableOptions = TableOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> TableReading:
    """Reads the given columns as typed values, and returns them with the rejected rows and warnings.

    Earlier columns choose their header first. No role may be called `line`.
    """
    with filename_in_errors(source, filename):
        table = open_table(source, columns, options, timezone, max_unpacked_bytes)
        table.drop_bad_rows()
    return TableReading(table.rows, table.columns, table.rejected, table.warnings, table.unused)
