"""Encodes frames in the binary format of Postgres's COPY, which the server reads much faster than CSV."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import BigInteger, Boolean, DateTime, Double, Integer, String, Table

_HEADER, _TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
_ROWS_AT_ONCE = 10_000
_YEAR_2000 = 946_684_800_000_000  # from which Postgres counts microseconds
_NUMBERS = (
    (BigInteger, pl.Int64, ">i8"),  # before `Integer`, of which it is a kind
    (Integer, pl.Int32, ">i4"),
    (DateTime, pl.Int64, ">i8"),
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
            sizes, content = _values(column, table)
            pieces += [_fixed(sizes.fill_null(-1).to_numpy().astype(">i4"))]
            pieces += [(sizes.fill_null(0).to_numpy(), content)] if content else []
        yield _interleaved(pieces)
    yield _TRAILER


def _fixed(numbers: NDArray[np.generic]) -> _Piece:
    return np.full(len(numbers), numbers.itemsize), numbers.tobytes()


def _values(column: pl.Series, table: Table) -> tuple[pl.Series, bytes]:
    """The size of each value, null for a null, and the values end to end."""
    kind = table.c[column.name].type
    if isinstance(kind, String):
        text = column.cast(pl.String)
        return text.str.len_bytes().cast(pl.Int64), text.str.join().item().encode()
    if isinstance(column.dtype, pl.Datetime):
        column = column.dt.epoch("us") - _YEAR_2000
    dtype, layout = next((dtype, layout) for sql, dtype, layout in _NUMBERS if isinstance(kind, sql))
    numbers = column.drop_nulls().cast(dtype).to_numpy().astype(layout)
    return (column.is_not_null().cast(pl.Int64) * numbers.itemsize).replace(0, None), numbers.tobytes()


def _interleaved(pieces: list[_Piece]) -> bytes:
    """Labels each byte of the output with its piece, so that no loop runs over the rows."""
    sizes = np.column_stack([sizes for sizes, _ in pieces])
    labels = np.repeat(np.tile(np.arange(len(pieces), dtype=np.uint8), len(sizes)), sizes.ravel())
    output = np.empty(len(labels), np.uint8)
    for label, (_, content) in enumerate(pieces):
        output[labels == label] = np.frombuffer(content, np.uint8)
    return output.tobytes()
