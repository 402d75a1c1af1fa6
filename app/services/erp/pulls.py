"""The job that imports Tryton's open orders and their history into a twin."""

from datetime import UTC, datetime

from app.core.fields import Document
from app.erp.tryton.extraction import pull
from app.erp.tryton.rpc import Declined, Session
from app.erp.tryton.stock import read_stock
from app.process.orders import MOST_LINES
from app.process.stock.position import StockPosition
from app.services.erp.links import require_link, session_on
from app.services.erp.turns import wait_for_erp_lock
from app.services.history.events import Recorded, record_log, record_snapshot
from app.services.jobs.kinds import Attempt, JobKind
from app.services.stock.positions import record_position
from app.store.erp import note_pull
from app.store.history.snapshots import snapshot_in_force
from app.store.history.stock import position_in_force


class ErpPullRequest(Document):
    full: bool = False
    """Read every closed order again, and not only those that changed since the last pull."""


class ErpPull(Recorded):
    as_of: datetime
    open_orders: int
    products: int = 0
    """How many products the stock position has. With none, no position is stored."""
    warnings: tuple[str, ...] = ()


def pull_orders(attempt: Attempt, request: ErpPullRequest) -> ErpPull:
    """Pull orders from Tryton.

    The open orders become a snapshot, and their steps and those of closed orders become events. The stock
    becomes a stock position.
    """
    twin = attempt.twin
    wait_for_erp_lock(attempt, "pull")
    link, as_of = require_link(attempt.db, twin), datetime.now(UTC)
    attempt.report(0, "Reading Tryton")
    with session_on(attempt.backend.settings, link) as session:
        # Stock goes first: what an order takes meanwhile is then counted twice at worst, and never missed.
        stock, warnings = _stock(session, as_of, twin.timezone, position_in_force(attempt.db, twin.id, as_of))
        log, snapshot = pull(
            session, as_of, None if request.full else link.pulled_at, twin.timezone, attempt.report
        )
    if full := [order.id for order in snapshot.orders if len(order.lines or ()) == MOST_LINES]:
        warnings.append(f"Sales keep at most {MOST_LINES:,} lines, and {full[0]!r} has reached that.")
    recorded = record_log(attempt.db, twin, log, exported_at=as_of)
    before = snapshot_in_force(attempt.db, twin.id, as_of)  # Tryton does not know who is available
    record_snapshot(attempt.db, twin, snapshot.model_copy(update={"agents": before.agents if before else ()}))
    if stock.products:
        record_position(attempt.db, twin, stock)
    note_pull(attempt.db, link, as_of)
    counts = {"open_orders": len(snapshot.orders), "products": len(stock.products)}
    return ErpPull(**dict(recorded), **counts, as_of=as_of, warnings=warnings)


def _stock(
    session: Session, as_of: datetime, timezone: str, before: StockPosition | None
) -> tuple[StockPosition, list[str]]:
    """A user who may read sales but not stock still gets the orders."""
    warnings: list[str] = []
    try:
        return read_stock(session, as_of, timezone, before, warnings.append), warnings
    except Declined as refusal:
        return StockPosition(as_of=as_of, products=()), [f"Tryton did not show its stock: {refusal}"]


ERP_PULL = JobKind(
    "erp_pull", "erp/pulls", ErpPullRequest, ErpPull, pull_orders, role="ingest", example={"full": False}
)
