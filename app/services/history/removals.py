"""Finds the stored orders that an export should hold and lacks, and tells when they are too many to trust."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl
from sqlalchemy import Connection

from app.formats import Reading
from app.formats.shapes.timelines import CANCELLED
from app.process.log import FIRST_SEEN, LAST_SEEN, Log
from app.services.history.comparison import stored_log
from app.services.history.exports import END_OF_TIME
from app.services.twins.closed_orders import not_closed
from app.services.twins.twins import present_of
from app.store.history import arrivals, orders
from app.store.twins.twins import Twin

_MOST_REMOVED = 0.1
_EVENTS_SAMPLED = 100_000


@dataclass(frozen=True)
class Coverage:
    """What a twin has of the period of an export, which begins with the export's earliest release."""

    start: datetime
    digests: pl.DataFrame
    """Of the stored orders with an event in it."""
    lacking: pl.DataFrame
    """`order_id` and `released_at` of the stored orders released in it that the export lacks."""


def coverage_of(db: Connection, twin: Twin, reading: Reading) -> Coverage:
    """A commit that the ERP has not reported has neither an event nor an arrival, so it is never lacking."""
    log = reading.log
    firsts = log.events.select(at=FIRST_SEEN.min()), log.orders.select(at=pl.min("released_at"))
    start: datetime = pl.concat(firsts).min().item()
    digests = orders.digests_of(db, twin.id, start)
    waiting = arrivals.not_begun(db, twin.id, start - datetime.resolution, END_OF_TIME)
    absent = pl.concat([digests["order_id"], pl.Series(waiting, dtype=pl.String)])
    absent = absent.filter(~absent.is_in(log.orders["order_id"].implode()))
    if len(absent):  # a log need not have terms for its orders
        listed = log.events["order_id"].filter(log.events["order_id"].is_in(absent.implode()))
        absent = absent.filter(~absent.is_in(listed.implode()) & ~absent.is_in(reading.unread_orders))
    released = _releases(stored_log(db, twin.id, absent.to_list()))
    # An export of the last so many days may have only a part of the orders of its first one.
    is_window = len(released) and (orders.first_event_at(db, twin.id) or start) < start
    at = pl.col("released_at")
    return Coverage(start, digests, released.filter(at > start if is_window else at >= start))


def _releases(log: Log) -> pl.DataFrame:
    traces = (
        log.orders.select("order_id", "released_at"),
        log.events.select("order_id", released_at=FIRST_SEEN),
    )
    return pl.concat(traces).group_by("order_id").agg(pl.min("released_at")).sort("order_id")


def doubt_about(db: Connection, twin: Twin, reading: Reading, coverage: Coverage) -> str | None:
    """Why the export seems to be cut off or filtered. One order alone is never a reason."""
    gone = coverage.lacking["order_id"]
    if len(gone) < 2:
        return None
    still_open = {
        *_open_orders(db, twin, reading),
        *arrivals.not_begun(db, twin.id, coverage.start, END_OF_TIME),
    }
    for lacking, among, which in (
        (sorted(still_open.intersection(gone)), len(still_open), "open orders"),
        (gone.to_list(), len(coverage.digests), f"orders since {coverage.start:%Y-%m-%d}"),
    ):
        if len(lacking) > max(1, _MOST_REMOVED * among):
            return (
                f"the file lacks {len(lacking):,} of the twin's {among:,} {which}, such as order "
                f"{lacking[0]!r}, as if it were cut off, filtered or out of date. If they are truly gone, "
                "set option confirm_removals; to keep them, use mode replace"
            )
    return None


def _open_orders(db: Connection, twin: Twin, reading: Reading) -> list[str]:
    if twin.model_version:
        as_of = min(present_of(twin), twin.newest_data_at or END_OF_TIME)
        return not_closed(db, twin, twin.model_version, as_of)
    if reading.milestones:
        return orders.without_activities(
            db, twin.id, [reading.milestones[-1], reading.cancellation or CANCELLED]
        )
    events = reading.log.events.head(_EVENTS_SAMPLED).sort(LAST_SEEN, maintain_order=True)
    ends = (
        events.with_columns(share=pl.col("order_id").is_last_distinct())
        .group_by("activity")
        .agg(pl.mean("share"))
    )
    return orders.without_activities(db, twin.id, ends.filter(pl.col("share") > 0.5)["activity"].to_list())
