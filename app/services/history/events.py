"""Writes and reads the event history (the historian): events, order terms and snapshots."""

import json
from datetime import datetime
from typing import Annotated, Any

import polars as pl
from sqlalchemy import Connection

from app.core.fields import Document, Name
from app.core.limits import EVENTS
from app.process.log import EVENT_SCHEMA, INSTANT, Event, Log, order_table
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.history.merging import attributes_json, changes_to, ordered_until
from app.services.history.newest_data import advance_to_events, newest_of
from app.services.history.parts import parts_of
from app.services.history.statuses import record_drops, review_drops, statuses_at, stopped_among
from app.services.history.terms import record_terms, record_terms_of_log
from app.services.jobs.triggers import trigger_on_log, trigger_on_snapshot
from app.services.paging import Page, PageRequest
from app.services.twins.closed_orders import update_closures_now
from app.services.twins.twins import require_twin
from app.store.frames import bulk_load
from app.store.history import events, orders, terms
from app.store.history.snapshots import save_snapshot, snapshot_in_force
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


def record_log(db: Connection, twin: Twin, log: Log, exported_at: datetime | None = None) -> Recorded:
    """Merges a log into the history. It is idempotent, and independent of the order of reports.

    A log with newer events than the twin has counts as `exported_at` the newest of them.
    """
    twin = lock_twin(db, twin.id)
    log = Aliases(db, twin).in_log(log)
    exported_at = exported_at or export_time(twin, log)
    new_events, new_orders, newest_events = 0, 0, []
    with bulk_load(db):
        for part in parts_of(log):
            appended, fresh = merge_part(db, twin, part, exported_at)
            new_events, new_orders = new_events + len(fresh), new_orders + fresh["order_id"].n_unique()
            newest_events.append(newest_of(appended))
    advance_to_events(db, twin, Log(pl.concat(newest_events)))
    return Recorded(events=new_events, orders=new_orders, duplicates=len(log.events) - new_events)


def export_time(twin: Twin, log: Log) -> datetime | None:
    """The log's newest event, if it has terms and is newer than the twin's data."""
    if twin.newest_data_at is None or log.orders.is_empty():
        return None
    return newest if (newest := log.present) and newest > twin.newest_data_at else None


def merge_part(
    db: Connection, twin: Twin, part: Log, exported_at: datetime | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Under the twin's lock. Returns the events that were written, and those among them with news."""
    trigger_on_log(db, twin.id, part)
    written = _merge_events(db, twin, part.events)
    if not part.orders.is_empty():
        record_terms_of_log(db, twin, part, exported_at)
    return written


def _merge_events(db: Connection, twin: Twin, reports: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    ids = reports["order_id"].unique().to_list() if twin.newest_data_at else []
    outdated, appended, fresh = changes_to(events.stored_events(db, twin.id, ids), reports)
    if not appended.is_empty():
        events.replace_events(db, twin.id, outdated, appended)
        orders.update_spans(db, twin.id, appended)
        review_drops(db, twin.id, ids)
    return appended, fresh


def record_snapshot(db: Connection, twin: Twin, snapshot: Snapshot) -> None:
    """Stores a snapshot, its orders' terms, and which orders it drops."""
    snapshot = Aliases(db, lock_twin(db, twin.id)).in_document(snapshot).in_zone(twin.timezone)
    trigger_on_snapshot(db, twin.id, snapshot)
    save_snapshot(db, twin.id, snapshot)
    record_terms(
        db, twin, order_table(snapshot.orders).with_columns(known_at=pl.lit(snapshot.as_of, INSTANT))
    )
    record_drops(db, twin.id, snapshot)
    advance_newest_data(db, twin.id, snapshot.as_of)


def log_until(db: Connection, twin: Twin, as_of: datetime) -> Log:
    """The twin's whole history, as it stood at `as_of`."""
    known = terms.known_terms(db, twin.id, None, as_of)
    stopped = stopped_among(statuses_at(db, twin.id, as_of, snapshot_in_force(db, twin.id, as_of)))
    return ordered_until(Log(events.events_begun_by(db, twin.id, as_of), known, stopped), as_of)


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
    return EventPage(events=[event_of(row) for row in shown], next_cursor=cursor)


def event_of(row: dict[str, Any]) -> Event:
    # Not validated again: an attribute from a file may be longer than one that can be posted.
    fields = {name: row[name] for name in EVENT_SCHEMA}
    return Event.model_construct(**fields | {"attributes": json.loads(row["attributes"] or "null")})
