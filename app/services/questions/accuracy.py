"""Monitors the recent past: promise outcomes, drift from the model, and the steps' volumes and waits."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field

from app.analysis.desk.traffic import ProcessMap, process_map
from app.core.fields import DAY, Document, Instant, Seconds
from app.discovery import Drift, drift_of
from app.process.log import Log
from app.services.backend import Backend
from app.services.history.merging import in_order
from app.services.history.statuses import statuses_at, stopped_among
from app.services.questions.promises import Record, record_of
from app.services.twins.context import TwinContext
from app.services.twins.states import StateQuery, load_context
from app.services.twins.twins import require_twin
from app.store.database import repeatable_read
from app.store.history import orders, terms
from app.store.history.events import stored_events
from app.store.history.snapshots import snapshot_in_force
from app.store.twins import models
from app.store.twins.twins import Twin

_MOST_ORDERS = 10_000


class Lookback(Document):
    period: Annotated[Seconds, Field(gt=0)] = 28 * DAY
    """How far back from `as_of` the events are compared with the model."""


class AccuracyQuery(Lookback, StateQuery):
    since: Instant | None = None
    """Count only the promises made from then on. By default all."""


class ProcessMapQuery(StateQuery):
    period: Annotated[Seconds, Field(gt=0)] = 28 * DAY
    """How far back from `as_of` the steps are counted."""


class Accuracy(Document):
    as_of: Instant
    model_version: int | None
    warnings: tuple[str, ...]
    promises: Record
    drift: Drift


def drift_in(context: TwinContext, log: Log, since: datetime) -> Drift:
    state = context.state
    open_ids = [entry.order.id for entry in state.orders]
    return drift_of(
        context.model, log, since=since, as_of=state.as_of, timezone=state.timezone, open_ids=open_ids
    )


def read_accuracy(backend: Backend, twin_name: str, query: AccuracyQuery) -> Accuracy:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    context = load_context(backend, twin, query.as_of)
    state = context.state
    with backend.engine.begin() as db:
        version = models.find_version(db, twin.id, context.model_version or 0)
    if version and not version.learned_until:  # it was put, so it may have been edited
        context = replace(context, model=context.model.replace(learned_until=None))
    return Accuracy(
        as_of=state.as_of,
        model_version=context.model_version,
        warnings=state.warnings,
        promises=record_of(backend, twin, context, query.since),
        drift=drift_in(context, *_recent(backend, twin, context, timedelta(seconds=query.period))),
    )


def read_process_map(backend: Backend, twin_name: str, query: ProcessMapQuery) -> ProcessMap:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    context = load_context(backend, twin, query.as_of)
    log, since = _recent(backend, twin, context, timedelta(seconds=query.period))
    return context.stamp(process_map(context.model, log, since, context.state.as_of, twin.timezone))


def _recent(backend: Backend, twin: Twin, context: TwinContext, period: timedelta) -> tuple[Log, datetime]:
    """The orders that were open in the period, and its start, which is later if they are too many."""
    as_of = context.state.as_of
    with repeatable_read(backend.engine) as db:
        since = max(as_of - period, orders.first_event_at(db, twin.id) or as_of)
        active = orders.active_between(db, twin.id, since, as_of, _MOST_ORDERS)
        ids = {*active, *(entry.order.id for entry in context.state.orders)}
        known = terms.known_terms(db, twin.id, ids, as_of)
        stopped = stopped_among(statuses_at(db, twin.id, as_of, snapshot_in_force(db, twin.id, as_of)))
        log = Log(in_order(stored_events(db, twin.id, ids, as_of)), known, stopped)
    return log, max(since, min(active.values())) if len(active) == _MOST_ORDERS else since
