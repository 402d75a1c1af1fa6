"""Compares the orders of a file with the stored ones: by a digest, and row by row where that differs."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import polars as pl
from sqlalchemy import Connection

from app.formats import Reading
from app.formats.shapes.timelines import CANCELLED
from app.process.log import EVENT_SCHEMA, FIRST_SEEN, LAST_SEEN, ORDER_SCHEMA, Log
from app.services.history.exports import END_OF_TIME
from app.store.history import statuses, terms
from app.store.history.events import stored_events

_TERMS = ORDER_SCHEMA.names()[1:]
FACTS = ["order_id", "activity", "agent", "started_at", "completed_at"]
"""Of an event: all but its attributes, which an order table moves to an order's newest event."""


def digests_in(log: Log) -> pl.DataFrame:
    """`order_id` and `digest`, which is the same for the same events, terms and status.

    The order of rows counts only among an order's events of one instant. Another version of Polars may hash
    otherwise, which has each order compared row by row once.
    """
    tie, row = pl.col("tie"), pl.col("row")
    events = log.events.select(
        "order_id",
        tie=pl.col("order_id").hash(1) ^ FIRST_SEEN.hash(2),
        row=log.events.select(*EVENT_SCHEMA).hash_rows(),
    )
    tied = events.filter(tie.is_duplicated()).sort("tie", maintain_order=True)
    successions = tied.with_columns(row=row ^ row.shift().hash(3)).filter(tie == tie.shift())
    others = [
        one.select("order_id", row=one.hash_rows()) for one in (log.orders.select(*ORDER_SCHEMA), log.stopped)
    ]
    rows = pl.concat([events.drop("tie"), successions.drop("tie"), *others])
    return rows.group_by("order_id").agg(digest=row.hash(4).bitwise_xor().reinterpret(signed=True))


def only(log: Log, order_ids: pl.Series) -> Log:
    """The rows of these orders."""
    is_wanted = pl.col("order_id").is_in(order_ids.implode())
    return Log(*(rows.filter(is_wanted) for rows in (log.events, log.orders, log.stopped)))


def stored_log(db: Connection, twin_id: int, order_ids: Collection[str]) -> Log:
    """The orders' events with their `id`, their newest terms, and the statuses that files gave them."""
    if not order_ids:
        return Log()
    return Log(
        stored_events(db, twin_id, order_ids),
        terms.terms_at(terms.dated_terms(db, twin_id, order_ids), END_OF_TIME),
        statuses.imported_statuses(db, twin_id, order_ids),
    )


def differing(ours: pl.DataFrame, theirs: pl.DataFrame) -> pl.DataFrame:
    """Those of `ours` digests that are not among `theirs`."""
    return ours.join(theirs, on=["order_id", "digest"], how="anti")


def with_other_facts(ours: Log, theirs: Log) -> pl.Series:
    """Those of `ours` orders that differ from `theirs` in more than their events' attributes."""
    bare = pl.lit(None, pl.String).alias("attributes")
    digests = (digests_in(replace(log, events=log.events.with_columns(bare))) for log in (ours, theirs))
    return differing(*digests)["order_id"]


def with_new_terms(stored: Log, said: Log) -> pl.Series:
    """The orders of which `said` gives a term that is not the stored one."""
    both = said.orders.join(stored.orders, on="order_id", how="left", suffix="_stored")
    is_new = (pl.col(n).is_not_null() & pl.col(n).ne_missing(pl.col(f"{n}_stored")) for n in _TERMS)
    return both.filter(pl.any_horizontal(is_new))["order_id"]


@dataclass(frozen=True)
class Contradiction:
    """Something that is stored of an order, and that a file which should have it lacks."""

    order_id: str
    what: str


def contradictions(stored: Log, said: Log, reading: Reading) -> list[Contradiction]:
    """One for each order of which merging cannot make what the file says. `said` is a part of `reading`."""
    if stored.events.is_empty() or said.events.is_empty():
        return []
    step, whole = ["order_id", "activity"], reading.log
    if reading.milestones:
        own = stored.events.filter(pl.col("started_at").is_null())
        is_of_table = pl.col("activity").is_in([*reading.milestones, reading.cancellation or CANCELLED])
        lacking = own.filter(is_of_table).join(said.events, on=step, how="anti")
    else:  # a log may hold a period alone, or some activities
        spans = said.events.group_by("order_id").agg(first=FIRST_SEEN.min(), last=LAST_SEEN.max())
        lacking = stored.events.join(spans, on="order_id").filter(
            FIRST_SEEN.is_between("first", "last"),
            pl.col("activity").is_in(whole.events["activity"].unique().implode()),
        )
        for time in ("started_at", "completed_at"):
            lacking = lacking.join(said.events, on=[*step, time], how="anti")
    found = {order: f"its {activity!r}" for order, activity in lacking[step].iter_rows()}
    both = stored.orders.join(said.orders, on="order_id", suffix="_said")
    for term in _TERMS:
        if term in reading.columns:
            cleared = both.filter(pl.col(term).is_not_null(), pl.col(f"{term}_said").is_null())
            found = dict.fromkeys(cleared["order_id"], f"its {term}") | found
    return [Contradiction(*pair) for pair in found.items()]
