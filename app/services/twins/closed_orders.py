"""Caches in the orders table when each order closes, so that an analysis loads only open orders.

This only saves time: an analysis classifies in memory whatever it finds unclassified.
"""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime

import polars as pl
import psycopg
from sqlalchemy import Connection, Engine, exc

from app.process.model import Model
from app.services.backend import Backend
from app.services.twins.context import closures_of
from app.services.twins.models import load_model
from app.store.history import orders
from app.store.history.events import stored_events
from app.store.history.terms import dated_terms
from app.store.twins.twins import Twin, lock_twin, try_lock_twin

_log = logging.getLogger(__name__)
_ORDERS_AT_ONCE, _ORDERS_OF_A_WRITER = 5000, 500


def update_closures(engine: Engine, twin_id: int, version: int) -> None:
    """Classifies orders in batches, so that writers barely wait. Yields to a writer or a newer model."""
    while True:
        with engine.begin() as db:
            twin = try_lock_twin(db, twin_id)
            if twin is None or twin.model_version != version:
                return
            ids = orders.unclassified(db, twin_id, version, limit=_ORDERS_AT_ONCE)
            if ids:
                _classify(db, twin, load_model(engine, twin, version), version, ids)
        if len(ids) < _ORDERS_AT_ONCE:
            return


def update_closures_now(db: Connection, twin_id: int, order_ids: Collection[str]) -> None:
    """Classifies a writer's few orders at once, so that under a steady feed no quote has to."""
    twin = lock_twin(db, twin_id)
    if twin.model_version and len(order_ids) <= _ORDERS_OF_A_WRITER:
        with _logging_model_errors(twin_id):
            _classify(
                db, twin, load_model(db.engine, twin, twin.model_version), twin.model_version, order_ids
            )


def order_ends(db: Connection, twin: Twin, order_ids: Collection[str], as_of: datetime) -> pl.DataFrame:
    """For each order with events: `order_id`, `last_event_at`, and whether it `stopped_short` of the end.

    Events after the one that closed it, such as an invoice after the delivery, do not count.
    """
    spans = orders.spans_of(db, twin.id, order_ids, as_of)
    if not (version := twin.model_version):
        return spans.select("order_id", "last_event_at", stopped_short=False)
    if behind := spans.filter(pl.col("judged_by") != version)["order_id"].to_list():
        closures = _closures(db, twin, load_model(db.engine, twin, version), behind, as_of)
        spans = spans.update(closures, on="order_id", include_nulls=True)
    return spans.select(
        "order_id",
        pl.min_horizontal("last_event_at", "closed_at"),
        stopped_short=pl.col("lead_time").is_null(),
    )


def not_closed(db: Connection, twin: Twin, version: int, as_of: datetime) -> list[str]:
    """The orders that this model takes for open by their events alone."""
    ids = orders.unsettled(db, twin.id, version, as_of, since=None)
    model = load_model(db.engine, twin, version)
    batches = (ids[start : start + _ORDERS_AT_ONCE] for start in range(0, len(ids), _ORDERS_AT_ONCE))
    closures = (_closures(db, twin, model, batch) for batch in batches)
    return [name for found in closures for name in found.filter(pl.col("closed_at") > as_of)["order_id"]]


def _classify(db: Connection, twin: Twin, model: Model, version: int, order_ids: Collection[str]) -> None:
    orders.save_closures(db, twin.id, version, _closures(db, twin, model, order_ids))


def _closures(
    db: Connection, twin: Twin, model: Model, order_ids: Collection[str], as_of: datetime | None = None
) -> pl.DataFrame:
    events, terms = stored_events(db, twin.id, order_ids, as_of), dated_terms(db, twin.id, order_ids, as_of)
    return closures_of(model, events, terms, twin.timezone)


def update_all_closures(backend: Backend) -> None:
    with backend.engine.begin() as db:
        behind = orders.twins_with_unclassified(db)
    for twin_id, version in behind:
        with _logging_model_errors(twin_id):
            update_closures(backend.engine, twin_id, version)


@contextmanager
def _logging_model_errors(twin_id: int) -> Iterator[None]:
    """A model that fails to classify orders must hold up neither other twins nor new events."""
    try:
        yield
    except (exc.SQLAlchemyError, psycopg.Error):
        raise  # the transaction is lost, and the caller must know
    except Exception:
        _log.exception("The orders of twin number %s could not be classified.", twin_id)
