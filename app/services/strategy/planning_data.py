"""Stores versions of a twin's planning data, and triggers a decision on new snapshots."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from sqlalchemy import Connection

from app.core.fields import Document, Name
from app.services.backend import Backend
from app.services.jobs.kinds import Attempt, JobKind
from app.services.paging import Page, PageRequest
from app.services.strategy.decisions import STRATEGY_DECISION, StrategyDecisionRequest, require_version
from app.services.twins.twins import require_twin
from app.store import strategy
from app.store.jobs import jobs
from app.store.twins.twins import Twin
from app.strategy.columns import PlanningOptions
from app.strategy.data import SECTIONS, PlanningData
from app.strategy.merging import merge
from app.strategy.periods import Unit
from app.strategy.settings import Basis, StrategySettings
from app.strategy.tables import read_planning_data


class GapOptions(Document):
    missing_is_zero: bool = False
    """A product that has no demand row in a period had no demand then. By default that is refused."""


class StoringOptions(GapOptions):
    replace: bool = False
    """Start afresh from these rows, instead of adding them. Earlier versions stay readable."""
    dry_run: bool = False
    """Check everything and say what would change, but store nothing."""


class PlanningImportRequest(PlanningOptions, StoringOptions):
    filename: Name | None = None
    """Used in messages. A name such as `demand.csv` or `forecast.xlsx` also stands for `measure`."""


class PlanningReceipt(Document):
    """The counts are of rows that were new or differed."""

    data_version: int | None
    """The newest version after this request. Null while nothing is stored."""
    period_unit: Unit | None
    products: int
    plants: int
    estimates: int
    snapshots: int
    dry_run: bool
    decision_id: UUID | None
    """The job that the trigger started, if any."""
    warnings: tuple[str, ...]


class PlanningVersion(Document):
    data_version: int
    rows: int
    """How many it added or changed."""
    replaced: bool
    """Whether it started afresh."""
    created_at: datetime


class PlanningVersionPage(Page):
    versions: list[PlanningVersion]


class StrategyTrigger(StrategySettings):
    """The decision that is made whenever snapshots are added or changed."""

    enabled: bool = True
    basis: Basis = "past"
    """Evaluate the strategies on past demand, or on sampled future demand."""


def record_data(
    db: Connection, twin: Twin, sent: PlanningData, options: StoringOptions, warnings: Sequence[str] = ()
) -> PlanningReceipt:
    """Merges rows into a new version. The caller wakes a worker for any triggered job after the commit."""
    strategy.lock_data(db, twin.id)
    version = strategy.find_version(db, twin.id)
    stored = strategy.data_at(db, twin.id, version) if version else PlanningData()
    base = PlanningData() if options.replace else stored
    data, changes, doubts = merge(base, sent, missing_is_zero=options.missing_is_zero)
    decision_id = None
    if _is_same(data, stored):
        changes = PlanningData()
    elif not options.dry_run:
        version = strategy.add_version(db, twin.id, changes, replace=options.replace)
        if set(data.snapshots) != set(stored.snapshots):
            decision_id = _trigger_decision(db, twin, version.version)
    return PlanningReceipt(
        data_version=version.version if version else None,
        period_unit=data.period_unit,
        products=len(changes.products),
        plants=len(changes.plants),
        estimates=len(changes.estimates),
        snapshots=len(changes.snapshots),
        dry_run=options.dry_run,
        decision_id=decision_id,
        warnings=(*doubts, *warnings),
    )


def _is_same(one: PlanningData, other: PlanningData) -> bool:
    return one.period_unit == other.period_unit and all(
        len(one.rows(section)) == len(other.rows(section))
        and set(one.rows(section)) == set(other.rows(section))
        for section in SECTIONS
    )


def _trigger_decision(db: Connection, twin: Twin, version: int) -> UUID | None:
    trigger = _trigger_of(db, twin)
    if not trigger.enabled:
        return None
    request = StrategyDecisionRequest(**trigger.model_dump(exclude={"enabled"}), data_version=version)
    kind = STRATEGY_DECISION
    job, _ = jobs.add_job(db, twin.id, kind.name, kind.queue, request.model_dump_json(), None, None)
    return job.id


def _trigger_of(db: Connection, twin: Twin) -> StrategyTrigger:
    document = strategy.trigger_document(db, twin.id)
    return StrategyTrigger.model_validate_json(document) if document else StrategyTrigger(enabled=False)


def wake_for(backend: Backend, receipt: PlanningReceipt) -> None:
    if receipt.decision_id:
        backend.wake_worker(receipt.decision_id, STRATEGY_DECISION.queue)


def post_data(
    backend: Backend,
    twin_name: str,
    sent: PlanningData,
    options: StoringOptions,
    warnings: Sequence[str] = (),
) -> PlanningReceipt:
    with backend.engine.begin() as db:
        receipt = record_data(db, require_twin(db, twin_name), sent, options, warnings)
    wake_for(backend, receipt)
    return receipt


def import_data(attempt: Attempt, request: PlanningImportRequest) -> PlanningReceipt:
    """Import a planner's table or workbook.

    The headers say what a table holds: products, plants, estimates or snapshots. All is stored or nothing.
    """
    attempt.report(0, "Reading the file")
    reading = read_planning_data(
        attempt.upload(),
        request,
        filename=request.filename,
        max_unpacked_bytes=attempt.backend.settings.max_unpacked_bytes,
    )
    attempt.report(0.4, "Storing the rows")
    receipt = record_data(attempt.db, attempt.twin, reading.data, request, reading.warnings)
    attempt.after_commit.append(lambda: wake_for(attempt.backend, receipt))
    return receipt


def read_data(backend: Backend, twin_name: str, version: int | None) -> tuple[int, PlanningData]:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        found = require_version(db, twin, version)
        return found.version, strategy.data_at(db, twin.id, found)


def list_versions(backend: Backend, twin_name: str, page: PageRequest) -> PlanningVersionPage:
    with backend.engine.begin() as db:
        found = strategy.list_versions(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda row: row.version)
    versions = [
        PlanningVersion(
            data_version=row.version,
            rows=row.rows,
            replaced=row.version == row.base_version > 1,
            created_at=row.created_at,
        )
        for row in shown
    ]
    return PlanningVersionPage(versions=versions, next_cursor=cursor)


def put_trigger(backend: Backend, twin_name: str, trigger: StrategyTrigger) -> StrategyTrigger:
    with backend.engine.begin() as db:
        strategy.save_trigger(db, require_twin(db, twin_name).id, trigger.model_dump_json())
    return trigger


def read_trigger(backend: Backend, twin_name: str) -> StrategyTrigger:
    with backend.engine.begin() as db:
        return _trigger_of(db, require_twin(db, twin_name))


STRATEGY_IMPORT = JobKind(
    "strategy_import",
    "strategy/imports",
    PlanningImportRequest,
    PlanningReceipt,
    import_data,
    role="ingest",
    takes_file=True,
    example="product,price,delivery_cost\nBolt,10,7\n",
)
