"""Fires recurring jobs' triggers. Each function is called just before the new data is stored."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal

import polars as pl
from sqlalchemy import Connection

from app.core.fields import LATEST_YEAR
from app.process.log import Log, order_table
from app.process.snapshot import Availability, Snapshot
from app.store.history import orders, terms
from app.store.history.snapshots import snapshot_in_force
from app.store.jobs import recurring

Trigger = Literal["new_order", "disturbance", "floor_report", "date_change"]

_TERMS_THAT_MATTER = ("class", "segment", "earliest_at", "due_at", "lost_at", "profit")


def trigger_on_log(db: Connection, twin_id: int, log: Log) -> None:
    if recurring.has_triggers(db, twin_id) and (fired := set(_order_triggers(db, twin_id, log))):
        recurring.fire_triggers(db, twin_id, fired)


def trigger_on_snapshot(db: Connection, twin_id: int, snapshot: Snapshot) -> None:
    if not recurring.has_triggers(db, twin_id):
        return
    fired = set(_order_triggers(db, twin_id, Log(orders=order_table(snapshot.orders))))
    before = snapshot_in_force(db, twin_id, snapshot.as_of)
    if _unusual(snapshot) != (_unusual(before) if before else set()):
        fired.add("disturbance")
    if fired:
        recurring.fire_triggers(db, twin_id, fired)


def _unusual(snapshot: Snapshot) -> set[Availability]:
    return {agent for agent in snapshot.agents if not agent.available or agent.count is not None}


def _order_triggers(db: Connection, twin_id: int, log: Log) -> Iterator[Trigger]:
    ids = {*log.events["order_id"].unique(), *log.orders["order_id"]}
    known = terms.terms_at(terms.dated_terms(db, twin_id, ids), datetime(LATEST_YEAR + 1, 1, 1, tzinfo=UTC))
    without_terms = ids - set(known["order_id"])
    if orders.count_among(db, twin_id, without_terms) < len(without_terms):
        yield "new_order"
    # A term that is left out keeps its value.
    moved = (
        pl.col(name).is_not_null() & pl.col(name).ne_missing(pl.col(f"{name}_known"))
        for name in _TERMS_THAT_MATTER
    )
    if len(log.orders.join(known, on="order_id", suffix="_known").filter(pl.any_horizontal(moved))):
        yield "disturbance"
