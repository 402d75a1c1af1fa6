"""The readiness check: whether a quote can be served now."""

from app.services.backend import Backend
from app.store.database import DATABASE_AWAY
from app.store.jobs.notifications import count_workers


def why_not_ready(backend: Backend) -> str | None:
    try:
        with backend.engine.begin() as db:
            workers = count_workers(db, "quotes")
    except DATABASE_AWAY:
        return "Postgres does not answer"
    if not backend.broker_answers():
        return "the broker does not answer"
    return None if workers else "no worker for quotes is ready; one may still be starting"
