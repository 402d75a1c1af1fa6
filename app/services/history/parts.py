"""Splits a large log into parts of whole orders, since merging takes several times a log's memory."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from app.process.log import Log

_ROWS_AT_ONCE = 200_000


def parts_of(log: Log) -> Iterator[Log]:
    """The orders come as they first appear, and the rows of a part keep their order."""
    count = -(-max(log.events.height, 4 * log.orders.height) // _ROWS_AT_ONCE)
    if count <= 1:
        yield log
        return
    of_events, of_orders = _part_numbers(log, count)
    for number in range(count):
        yield Log(log.events.filter(of_events == number), log.orders.filter(of_orders == number), log.stopped)


def _part_numbers(log: Log, count: int) -> tuple[pl.Series, pl.Series]:
    # Orders whose hashes collide merely share a part.
    runs = pl.concat(rows["order_id"].hash().rle() for rows in (log.events, log.orders)).struct.unnest()
    distinct = runs["value"].unique(maintain_order=True)
    numbers = (pl.int_range(len(distinct), eager=True) * count // len(distinct)).cast(pl.UInt32)
    found = pl.Series(np.repeat(runs["value"].replace_strict(distinct, numbers).to_numpy(), runs["len"]))
    return found.head(log.events.height), found.slice(log.events.height)
