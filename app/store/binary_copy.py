"""Encodes frames in the binary format of Postgres's COPY, which the server reads much faster than CSV."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import BigInteger, Boolean, DateTime, Double, Integer, String, Table

from app.process.log import INSTANT

_HEADER, _TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
_ROWS_AT_ONCE = 10_000
_YEAR_2000 = 946_684_800_000_000  # from which Postgres counts microseconds
_NUMBERS = (
    (BigInteger, pl.Int64, ">i8"),  # before `Integer`, of which it is a kind
    (Integer, pl.Int32, ">i4"),
    (Double, pl.Float64, ">f8"),
    (Boolean, pl.UInt8, "u1"),
)

_Piece = tuple[NDArray[np.int64], bytes]
"""Some bytes of each row: how many each has, and all of them end to end."""


def encoded(frame: pl.DataFrame, table: Table) -> Iterator[bytes]:
    """The stream for `COPY table (the frame's columns) FROM STDIN (FORMAT binary)`."""
    yield _HEADER
    for rows in frame.iter_slices(_ROWS_AT_ONCE):
        pieces = [_fixed(np.full(rows.height, rows.width, ">i2"))]
        for column in rows:
            is_given = column.is_not_null().to_numpy()
            sizes = np.zeros(rows.height, np.int64)
            sizes[is_given], content = _values(column.drop_nulls(), table)
            pieces += [_fixed(np.where(is_given, sizes, -1).astype(">i4"))]
            pieces += [(sizes, content)] if content else []
        yield _interleaved(pieces)
    yield _TRAILER


def _fixed(numbers: NDArray[np.generic]) -> _Piece:
    return np.full(len(numbers), numbers.itemsize), numbers.tobytes()


def _values(column: pl.Series, table: Table) -> _Piece:
    """Of a column with no nulls."""
    kind = table.c[column.name].type
    if column.is_empty():
        return np.zeros(0, np.int64), b""
    if isinstance(kind, String):
        return column.str.len_bytes().to_numpy(), column.str.join().item().encode()
    if isinstance(kind, DateTime):
        return _fixed((column.cast(INSTANT).to_physical().to_numpy() - _YEAR_2000).astype(">i8"))
    dtype, layout = next((dtype, layout) for sql, dtype, layout in _NUMBERS if isinstance(kind, sql))
    return _fixed(column.cast(dtype).to_numpy().astype(layout))  # Polars refuses what would overflow


def _interleaved(pieces: list[_Piece]) -> bytes:
    """Labels each byte of the output with its piece, so that no loop runs over the rows."""
    sizes = np.column_stack([sizes for sizes, _ in pieces])
    labels = np.repeat(np.tile(np.arange(len(pieces), dtype=np.uint8), len(sizes)), sizes.ravel())
    output = np.empty(len(labels), np.uint8)
    for label, (_, content) in enumerate(pieces):
        output[labels == label] = np.frombuffer(content, np.uint8)
    return output.tobytes()
