"""The job that imports Tryton's open orders and their history into a twin."""

from datetime import UTC, datetime

from app.core.fields import Document
from app.erp.tryton.extraction import pull
from app.services.erp.links import require_link, session_on
from app.services.erp.turns import wait_for_erp_lock
from app.services.history.events import Recorded, record_log, record_snapshot
from app.services.jobs.kinds import Attempt, JobKind
from app.store.erp import note_pull
from app.store.history.snapshots import snapshot_in_force


class ErpPullRequest(Document):
    full: bool = False
    """Read every closed order again, and not only those that changed since the last pull."""


class ErpPull(Recorded):
    as_of: datetime
    open_orders: int


def pull_orders(attempt: Attempt, request: ErpPullRequest) -> ErpPull:
    """Pull orders from Tryton.

    The open orders become a snapshot, and their steps and those of closed orders become events.
    """
    twin = attempt.twin
    wait_for_erp_lock(attempt, "pull")
    link, as_of = require_link(attempt.db, twin), datetime.now(UTC)
    attempt.report(0, "Reading Tryton")
    with session_on(attempt.backend.settings, link) as session:
        log, snapshot = pull(
            session, as_of, None if request.full else link.pulled_at, twin.timezone, attempt.report
        )
    recorded = record_log(attempt.db, twin, log, exported_at=as_of)
    before = snapshot_in_force(attempt.db, twin.id, as_of)  # Tryton does not know who is available
    record_snapshot(attempt.db, twin, snapshot.model_copy(update={"agents": before.agents if before else ()}))
    note_pull(attempt.db, link, as_of)
    return ErpPull(**dict(recorded), as_of=as_of, open_orders=len(snapshot.orders))


ERP_PULL = JobKind(
    "erp_pull", "erp/pulls", ErpPullRequest, ErpPull, pull_orders, role="ingest", example={"full": False}
)
