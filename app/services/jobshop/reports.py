"""Records shop-floor reports and snapshots, and derives the shop's state from them."""

from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection

from app.core.fields import Document, Instant
from app.jobshop.shop import Shop
from app.jobshop.snapshot import (
    REPORT_KINDS,
    FloorReports,
    JobLocation,
    Report,
    ShopSnapshot,
    Tracker,
    replay_reports,
    with_defaults,
)
from app.services.backend import Backend
from app.services.jobshop.shops import require_shop
from app.services.twins.feeds import feed_warnings
from app.services.twins.twins import require_twin
from app.store import jobshop
from app.store.database import repeatable_read
from app.store.jobs.recurring import fire_triggers
from app.store.jobshop import StoredReport
from app.store.twins.twins import Twin


class ShopSnapshotReceipt(Document):
    as_of: Instant
    jobs: int
    """How many are open."""


class ReportsReceipt(Document):
    reports: int
    """How many were new."""
    duplicates: int


class ShopState(ShopSnapshot):
    """A machine or a vehicle that is left out is up."""

    shop_version: int | None = None
    warnings: tuple[str, ...] = ()


def post_shop_snapshot(backend: Backend, twin_name: str, snapshot: ShopSnapshot) -> ShopSnapshotReceipt:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        jobs = with_defaults(require_shop(db, twin)[1], snapshot).jobs
        jobshop.save_snapshot(db, twin.id, snapshot.as_of, snapshot.model_dump_json(exclude_none=True))
        fire_triggers(db, twin.id, ["floor_report"])
    return ShopSnapshotReceipt(as_of=snapshot.as_of, jobs=len(jobs))


def post_reports(backend: Backend, twin_name: str, reports: FloorReports) -> ReportsReceipt:
    now = datetime.now(UTC)
    with backend.engine.begin() as db:
        return record_reports(db, require_twin(db, twin_name), [(entry, now) for entry in reports.entries()])


def record_reports(db: Connection, twin: Twin, reports: Sequence[tuple[Report, datetime]]) -> ReportsReceipt:
    """Stores all reports or none. One without `at` is dated by its arrival."""
    _, shop = require_shop(db, twin)
    tracker, rows = Tracker(shop), []
    for report, arrived_at in reports:
        tracker.check_names(report)
        rows.append(_row(shop, report, arrived_at))
    added = jobshop.add_reports(db, twin.id, rows)
    if added:
        fire_triggers(db, twin.id, ["floor_report"])
    return ReportsReceipt(reports=added, duplicates=len(rows) - added)


def _row(shop: Shop, report: Report, arrived_at: datetime) -> StoredReport:
    kind = next(kind for kind, form in REPORT_KINDS.items() if isinstance(report, form))
    is_final = isinstance(report, JobLocation) and report.location == shop.warehouse.id
    document = report.model_dump_json(exclude={"at"}, exclude_defaults=True)
    return StoredReport(report.at or arrived_at, kind, getattr(report, kind), is_final, document)


def _report(row: StoredReport) -> Report:
    return REPORT_KINDS[row.kind].model_validate_json(row.document).model_copy(update={"at": row.at})


def shop_present(db: Connection, twin: Twin) -> datetime:
    """The instant that a request without `as_of` is about. The shop has a history of its own."""
    return (jobshop.newest_report_at(db, twin.id) if twin.clock == "replay" else None) or datetime.now(UTC)


def state_from(
    shop: Shop, snapshot: ShopSnapshot | None, reports: list[Report], as_of: datetime
) -> ShopState:
    now, warnings = replay_reports(shop, snapshot, reports, as_of)
    return ShopState.model_construct(**dict(now), warnings=tuple(warnings))


def load_shop_state(db: Connection, twin: Twin, shop: Shop, asked: datetime | None) -> ShopState:
    """At the instant that is asked for, by default the present."""
    as_of = asked or shop_present(db, twin)
    document = jobshop.snapshot_in_force(db, twin.id, as_of)
    snapshot = ShopSnapshot.model_validate_json(document) if document else None
    since, jobs = (snapshot.as_of, [seen.job for seen in snapshot.jobs]) if snapshot else (None, [])
    rows = jobshop.significant_reports(db, twin.id, since, as_of, jobs)
    state = state_from(shop, snapshot, [_report(row) for row in rows], as_of)
    return (
        state if asked else state.model_copy(update={"warnings": (*feed_warnings(db, twin), *state.warnings)})
    )


def read_shop_state(backend: Backend, twin_name: str, as_of: datetime | None) -> ShopState:
    with repeatable_read(backend.engine) as db:
        twin = require_twin(db, twin_name)
        version, shop = require_shop(db, twin)
        state = load_shop_state(db, twin, shop, as_of)
    return state.model_copy(update={"shop_version": version})
