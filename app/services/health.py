"""The readiness check: whether a quote can be served now, and whether its data is current."""

from datetime import timedelta

from app.services.backend import Backend
from app.services.twins.feeds import source_trouble
from app.store.database import DATABASE_AWAY
from app.store.jobs.jobs import is_stalled
from app.store.jobs.notifications import count_workers
from app.store.sources import list_sources

_STALLED_AFTER = timedelta(seconds=10)


def why_not_ready(backend: Backend) -> str | None:
    try:
        with backend.engine.begin() as db:
            workers, stalled = count_workers(db, "quotes"), is_stalled(db, "quotes", _STALLED_AFTER)
    except DATABASE_AWAY:
        return "Postgres does not answer"
    if not backend.broker_answers():
        return "the broker does not answer"
    if not workers:
        return "no worker for quotes is ready; one may still be starting"
    if stalled:
        return f"quotes are queued, and no worker has taken one for {_STALLED_AFTER.seconds} seconds"
    return None


def any_source_fails(backend: Backend) -> bool:
    """That leaves the service ready: it still answers, with a warning."""
    with backend.engine.begin() as db:
        return any(map(source_trouble, list_sources(db)))
