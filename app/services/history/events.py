"""Writes and reads the event history (the historian): events, order terms and snapshots."""

import json
from datetime import UTC, datetime
from typing import Annotated, Any

import polars as pl
from sqlalchemy import Connection

from app.core.fields import EARLIEST_YEAR, Document, Name
from app.core.limits import EVENTS
from app.process.log import EVENT_SCHEMA, FIRST_SEEN, INSTANT, Event, Log, order_table
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.history.merging import attributes_json, merge_reports
from app.services.jobs.triggers import trigger_on_log, trigger_on_snapshot
from app.services.paging import Page, PageRequest
from app.services.twins.closed_orders import update_closures_now
from app.services.twins.twins import require_twin
from app.store.history import events, orders, terms
from app.store.history.snapshots import save_snapshot
from app.store.twins.twins import Twin, advance_newest_data, lock_twin


class EventBatch(Document):
    events: Annotated[list[Event], EVENTS]


class Recorded(Document):
    events: int
    """Events that were new, or that were completed or otherwise added to."""
    orders: int
    """Orders that those events belong to."""
    duplicates: int
    """Reports that added nothing to the stored events."""


class EventQuery(PageRequest):
    order_id: Name | None = None


class EventPage(Page):
    events: list[Event]


class SnapshotReceipt(Document):
    as_of: datetime
    orders: int
    agents: int


def record_log(db: Connection, twin: Twin, log: Log) -> Recorded:
    """Merges a log into the history. It is idempotent, and independent of the order of reports."""
    has_data = lock_twin(db, twin.id).newest_data_at is not None
    trigger_on_log(db, twin.id, log)
    stored = events.stored_events(db, twin.id, log.events["order_id"].unique().to_list() if has_data else [])
    merged = merge_reports(pl.concat([stored.drop("id"), log.events.select(*EVENT_SCHEMA)]))
    columns = EVENT_SCHEMA.names()
    fresh = merged.join(stored, on=columns, how="anti", nulls_equal=True, maintain_order="left")
    if newest := Log(fresh).newest:
        outdated = stored.join(merged, on=columns, how="anti", nulls_equal=True)
        events.replace_events(db, twin.id, outdated["id"].to_list(), fresh)
        orders.update_spans(db, twin.id, fresh)
        advance_newest_data(db, twin.id, newest)
    if not log.orders.is_empty():
        _record_terms(db, twin, _dated(log))
    duplicates = len(log.events) - len(fresh)
    return Recorded(events=len(fresh), orders=fresh["order_id"].n_unique(), duplicates=duplicates)


def _dated(log: Log) -> pl.DataFrame:
    """A file does not say when an order's terms became known; they count from its first trace there."""
    begun = log.events.group_by("order_id").agg(begun_at=FIRST_SEEN.min())
    always = pl.lit(datetime(EARLIEST_YEAR, 1, 1, tzinfo=UTC), INSTANT)
    known_at = pl.min_horizontal("released_at", "begun_at").fill_null(always)
    return log.orders.join(begun, on="order_id", how="left").with_columns(known_at=known_at)


def _record_terms(db: Connection, twin: Twin, dated: pl.DataFrame) -> None:
    if changed := terms.add_terms(db, twin.id, dated):
        orders.drop_closures(db, twin.id, changed)  # a lead time counts from the release


def record_snapshot(db: Connection, twin: Twin, snapshot: Snapshot) -> None:
    """Stores a snapshot and its orders' terms."""
    lock_twin(db, twin.id)
    trigger_on_snapshot(db, twin.id, snapshot)
    save_snapshot(db, twin.id, snapshot)
    _record_terms(
        db, twin, order_table(snapshot.orders).with_columns(known_at=pl.lit(snapshot.as_of, INSTANT))
    )
    advance_newest_data(db, twin.id, snapshot.as_of)


def in_order(events: pl.DataFrame) -> pl.DataFrame:
    """The same rows always in the same order, so that no answer depends on how they arrived."""
    return events.select(*EVENT_SCHEMA).sort(
        FIRST_SEEN, "completed_at", "order_id", "activity", "agent", nulls_last=True
    )


def log_until(db: Connection, twin: Twin, as_of: datetime) -> Log:
    """The twin's whole history, as it stood at `as_of`."""
    known_terms = terms.terms_at(terms.dated_terms(db, twin.id), as_of)
    log = Log(events.events_begun_by(db, twin.id, as_of), known_terms).until(as_of)
    return Log(in_order(log.events), log.orders)


def record_events(db: Connection, twin: Twin, reports: list[Event]) -> Recorded:
    rows = [
        (e.order_id, e.activity, e.agent, e.started_at, e.completed_at, attributes_json(e.attributes))
        for e in reports
    ]
    return record_log(db, twin, Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row")))


def post_events(backend: Backend, twin_name: str, batch: EventBatch) -> Recorded:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        recorded = record_events(db, twin, batch.events)
        if recorded.events:
            update_closures_now(db, twin.id, {event.order_id for event in batch.events})
    return recorded


def post_snapshot(backend: Backend, twin_name: str, snapshot: Snapshot) -> SnapshotReceipt:
    with backend.engine.begin() as db:
        record_snapshot(db, require_twin(db, twin_name), snapshot)
    return SnapshotReceipt(as_of=snapshot.as_of, orders=len(snapshot.orders), agents=len(snapshot.agents))


def list_events(backend: Backend, twin_name: str, query: EventQuery) -> EventPage:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        found = events.events_after(db, twin.id, query.position, query.limit + 1, query.order_id)
    shown, cursor = query.cut(found.to_dicts(), lambda row: row["id"])
    return EventPage(events=[_event(row) for row in shown], next_cursor=cursor)


def _event(row: dict[str, Any]) -> Event:
    # Not validated again: an attribute from a file may be longer than one that can be posted.
    fields = {name: row[name] for name in EVENT_SCHEMA}
    return Event.model_construct(**fields | {"attributes": json.loads(row["attributes"] or "null")})
