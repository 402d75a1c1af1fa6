"""Serialises the jobs on one ERP of a twin, since each execution depends on those before it."""

import time
from typing import Literal

from app.services.jobs.kinds import Attempt
from app.store.erp import try_lock_erp

Target = Literal["built-in", "tryton"]


def wait_for_erp_lock(attempt: Attempt, work: Target | Literal["pull"]) -> None:
    """Takes the lock until the job ends. It polls, so that a waiting job can be cancelled."""
    while not try_lock_erp(attempt.db, attempt.twin.id, work):
        attempt.report(0, "Waiting for another job on this ERP")
        time.sleep(0.2)
