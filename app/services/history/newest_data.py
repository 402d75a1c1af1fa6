"""Keeps a twin's `newest_data_at`, which is a replay twin's present, clear of stray events."""

from datetime import timedelta

import polars as pl
from sqlalchemy import Connection

from app.process.log import EVENT_SCHEMA, EVENTS_FOR_STRAYS, LAST_SEEN, Log
from app.store.history.commits import backdate_decisions
from app.store.history.events import newest_events
from app.store.history.search import newest_report_at
from app.store.twins.twins import Twin, advance_newest_data, change_twin

_USUAL_STEP = timedelta(days=365)


def newest_of(events: pl.DataFrame) -> pl.DataFrame:
    """As many of them as `advance_to_events` needs."""
    return events.select(*EVENT_SCHEMA).top_k(EVENTS_FOR_STRAYS, by=LAST_SEEN)


def advance_to_events(db: Connection, twin: Twin, stored: Log) -> None:
    """For events that have just been stored. Only a leap in time has all the twin's events looked at."""
    if (newest := stored.newest) is None:
        return
    if twin.newest_data_at is None:
        _settle(db, twin, stored)
    elif newest - twin.newest_data_at < _USUAL_STEP:
        advance_newest_data(db, twin.id, newest)
    else:
        find_newest_data(db, twin)


def find_newest_data(db: Connection, twin: Twin) -> None:
    """From all that is stored, so it may move back."""
    _settle(db, twin, Log(newest_events(db, twin.id, EVENTS_FOR_STRAYS)))


def _settle(db: Connection, twin: Twin, log: Log) -> None:
    reported = twin.newest_data_at and newest_report_at(db, twin.id, twin.newest_data_at)
    newest = max(filter(None, [log.present, reported]), default=None)
    order_id, at = next(log.strays.iter_rows(), (None, None))
    change_twin(db, twin.id, newest_data_at=newest, stray_order_id=order_id, stray_event_at=at)
    if twin.clock == "replay" and newest and twin.newest_data_at and newest < twin.newest_data_at:
        backdate_decisions(db, twin.id, twin.newest_data_at, newest)
