"""Lets the jobs that wait together on a twin share one present, and so one state."""

from datetime import datetime, timedelta
from typing import NamedTuple

from app.core.memo import Memo
from app.services.jobs.kinds import Attempt
from app.services.twins.twins import present_of
from app.store.twins.twins import Twin

_LONGEST_SHARED = timedelta(seconds=5)
"""Quotes that queue together share a state. This bounds how old their `as_of` can be."""


class Present(NamedTuple):
    twin: Twin
    """At its revision then."""
    instant: datetime


_newest = Memo[list[tuple[datetime, Present]]](16)
"""For a twin: when the job that chose its last present was started, and that present."""


def present_for(attempt: Attempt) -> Present:
    """One from between the job's posting and now, so it covers all that was acknowledged before the job.

    Postgres's clock alone says that the job was posted before another chose its present.
    """
    chosen = _newest.get((attempt.backend, attempt.twin.timeline), list)
    for started_at, present in chosen[:]:
        if attempt.posted_at < started_at and attempt.started_at - started_at <= _LONGEST_SHARED:
            return present
    present = Present(attempt.twin, present_of(attempt.twin))
    chosen[:] = [(attempt.started_at, present)]
    return present
