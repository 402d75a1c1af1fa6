"""Keeps the orders table's judgements up to date, so that a question reads only the orders that are open.

This only saves time: a question judges for itself whatever it finds unjudged.
"""

import logging

from sqlalchemy import Engine

from app.services.backend import Backend
from app.services.models import load_model
from app.services.situation import judge
from app.store import orders
from app.store.database import DATABASE_AWAY
from app.store.events import stored_events
from app.store.terms import dated_terms
from app.store.twins import try_lock_twin

_log = logging.getLogger(__name__)
_ORDERS_AT_ONCE = 5000


def judge_orders(engine: Engine, twin_id: int, version: int) -> None:
    """In batches, so that writers wait only briefly. It gives way to a writer, and to a newer model."""
    model = load_model(engine, twin_id, version)
    while True:
        with engine.begin() as db:
            twin = try_lock_twin(db, twin_id)
            if twin is None or twin.model_version != version:
                return
            ids = orders.unjudged(db, twin_id, version, limit=_ORDERS_AT_ONCE)
            if ids:
                events, terms = stored_events(db, twin_id, ids), dated_terms(db, twin_id, ids)
                orders.save_judgements(db, twin_id, version, judge(model, events, terms, twin.timezone))
        if len(ids) < _ORDERS_AT_ONCE:
            return


def judge_all_orders(backend: Backend) -> None:
    with backend.engine.begin() as db:
        behind = orders.twins_with_unjudged(db)
    for twin_id, version in behind:
        try:
            judge_orders(backend.engine, twin_id, version)
        except DATABASE_AWAY:
            raise
        except Exception:  # one twin must not hold up the others
            _log.exception("The orders of twin number %s could not be judged.", twin_id)
