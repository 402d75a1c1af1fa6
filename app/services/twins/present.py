"""Lets the jobs that wait together on a live twin share one present, and so one state."""

from datetime import datetime

from app.core.memo import Memo
from app.services.jobs.kinds import Attempt
from app.services.twins.twins import present_of

_newest = Memo[list[tuple[datetime, datetime]]](16)
"""For a revision of a twin: when the job that chose its last present was started, and that present."""


def present_for(attempt: Attempt) -> datetime:
    """An instant between the job's posting and now, so it covers all that was acknowledged before the job.

    Postgres's clock alone says that the job was posted before another chose its present.
    """
    twin = attempt.twin
    if twin.clock == "replay":
        return present_of(twin)
    chosen = _newest.get((attempt.backend, twin), list)
    for started_at, present in chosen[:]:
        if attempt.posted_at < started_at:
            return present
    present = present_of(twin)
    chosen[:] = [(attempt.started_at, present)]
    return present
