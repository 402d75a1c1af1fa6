"""Work on one ERP of a twin goes in turns, since each execution depends on those before it."""

import time
from typing import Literal

from app.services.jobs.kinds import Attempt
from app.store.erp import try_lock_erp

Target = Literal["built-in", "tryton"]


def await_turn(run: Attempt, work: Target | Literal["pull"]) -> None:
    """The turn lasts until the job ends. Asking again and again lets a waiting job be cancelled."""
    while not try_lock_erp(run.db, run.twin.id, work):
        run.report(0, "Waiting for another job on this ERP")
        time.sleep(0.2)
