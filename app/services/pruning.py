"""Data retention: deletes the jobs, plans, order dates, snapshots and dead letters that have grown old."""

import logging
from datetime import timedelta

from app.services.backend import Backend
from app.services.twins.twins import present_of
from app.store.live import prune_dead_letters
from app.store.order_dates import prune_entries
from app.store.pruning import prune_jobs, prune_snapshots
from app.store.questions.plans import prune_plans
from app.store.twins.twins import list_twins

_log = logging.getLogger(__name__)
_JOBS_AT_ONCE = 5000


def prune(backend: Backend) -> None:
    settings = backend.settings
    while True:
        with backend.engine.begin() as db:
            if prune_jobs(db, timedelta(days=settings.keep_jobs_days), _JOBS_AT_ONCE) < _JOBS_AT_ONCE:
                break
    with backend.engine.begin() as db:
        prune_plans(db, timedelta(days=settings.keep_jobs_days))
        twins = list_twins(db)
    for twin in twins:
        with backend.engine.begin() as db:
            prune_entries(db, twin.id, timedelta(days=settings.keep_jobs_days))
    _prune_dead_letters(backend)
    if settings.keep_snapshots_days is not None:
        with backend.engine.begin() as db:
            for twin in list_twins(db):
                prune_snapshots(db, twin.id, present_of(twin) - timedelta(days=settings.keep_snapshots_days))


def _prune_dead_letters(backend: Backend) -> None:
    age, most = timedelta(days=backend.settings.keep_dead_letters_days), backend.settings.keep_dead_letters
    with backend.engine.begin() as db:
        for twin in list_twins(db):
            if dropped := prune_dead_letters(db, twin.id, age, most):
                _log.warning(
                    "Pruned %d dead letters of twin %r, which were never stored.", dropped, twin.name
                )
