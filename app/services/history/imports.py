"""The jobs that import event logs and lists of open orders from files."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from app.core.fields import Document, Instant, Name
from app.core.limits import ORDERS
from app.formats import BadRow, OrderOptions, Reading, ReadOptions, preview_log, read_log, read_orders
from app.formats.preview import RejectedRow
from app.process.log import Event
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.history.events import record_log, record_snapshot
from app.services.jobs.kinds import Attempt, JobKind
from app.services.limits import enforce
from app.services.twins.twins import present_of
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.twins import Twin

_REJECTIONS_LISTED, _ORDERS_LISTED = 100, 10


class _Upload(Document):
    filename: Name | None = None
    """Used only in messages: the content decides the format."""
    dry_run: bool = False
    """Read the whole file and say how it was understood, but store nothing."""


class ImportRequest(ReadOptions, _Upload):
    pass


class SnapshotImportRequest(OrderOptions, _Upload):
    as_of: Instant | None = None
    """When these were the open orders. By default the twin's present."""


class _Receipt(Document):
    dry_run: bool
    columns: dict[str, str]
    """The source column of each role that was found."""
    rejected: int
    """Rows that cannot be read. They refuse the file unless `skip_bad_rows` is set."""
    first_rejected: tuple[RejectedRow, ...]
    warnings: tuple[str, ...]


class Imported(_Receipt):
    events: int
    """Events that were new or added to. In a dry run, all that the file holds."""
    orders: int
    """Orders that those events belong to."""
    duplicates: int | None = None
    """Events that were already stored. Null in a dry run."""
    format: str
    attributes: tuple[str, ...]
    """The source columns that are kept as attributes."""
    first_events: tuple[Event, ...] = ()
    """Only in a dry run."""


class SnapshotImported(_Receipt):
    as_of: datetime
    orders: int
    first_orders: tuple[SnapshotOrder, ...]


def _first(rejected: Sequence[BadRow]) -> tuple[RejectedRow, ...]:
    return tuple(RejectedRow(**row._asdict()) for row in rejected[:_REJECTIONS_LISTED])


def _how_to_read(attempt: Attempt, request: _Upload) -> dict[str, Any]:
    limit = attempt.backend.settings.max_unpacked_bytes
    return {"filename": request.filename, "timezone": attempt.twin.timezone, "max_unpacked_bytes": limit}


def import_log(attempt: Attempt, request: ImportRequest) -> Imported:
    """Import an event log.

    The body is a CSV, Excel, Parquet, JSON, XES or OCEL file, plain or packed. All of it is stored or none.
    """
    attempt.report(0, "Reading the file")
    if request.dry_run:
        return dry_run(attempt.upload(), request, **_how_to_read(attempt, request))
    reading = read_log(attempt.upload(), request, **_how_to_read(attempt, request))
    attempt.report(0.3, "Storing the events")
    return store_reading(attempt.db, attempt.twin, reading)


def dry_run(source: Path | bytes, options: ReadOptions, **how: Any) -> Imported:
    return Imported(dry_run=True, **dict(preview_log(source, options, **how)))


def store_reading(db: Connection, twin: Twin, reading: Reading) -> Imported:
    return Imported(
        **dict(record_log(db, twin, reading.log)),
        dry_run=False,
        format=reading.format,
        columns=reading.columns,
        attributes=tuple(reading.attributes),
        rejected=len(reading.rejected),
        first_rejected=_first(reading.rejected),
        warnings=tuple(reading.warnings),
    )


def import_snapshot(attempt: Attempt, request: SnapshotImportRequest) -> SnapshotImported:
    """Import a list of open orders as a snapshot.

    The body is a table with a row for each open order. Agents stay as available as the snapshot before said.
    """
    options = request.model_copy(update={"skip_bad_rows": True}) if request.dry_run else request
    reading = read_orders(attempt.upload(), options, **_how_to_read(attempt, request))
    enforce(attempt.backend.settings, ORDERS, len(reading.orders))
    as_of = request.as_of or present_of(attempt.twin)
    if not request.dry_run:
        before = snapshot_in_force(attempt.db, attempt.twin.id, as_of)
        snapshot = Snapshot(as_of=as_of, orders=reading.orders, agents=before.agents if before else ())
        record_snapshot(attempt.db, attempt.twin, snapshot)
    return SnapshotImported(
        dry_run=request.dry_run,
        as_of=as_of,
        orders=len(reading.orders),
        first_orders=reading.orders[:_ORDERS_LISTED],
        columns=reading.columns,
        rejected=len(reading.rejected),
        first_rejected=_first(reading.rejected),
        warnings=tuple(reading.warnings),
    )


IMPORT = JobKind(
    "import",
    "imports",
    ImportRequest,
    Imported,
    import_log,
    role="ingest",
    takes_file=True,
    example="order_id,activity,agent,started_at,completed_at\n7,Ship,Ann,2026-01-05 09:00,2026-01-05 09:30\n",
)
SNAPSHOT_IMPORT = JobKind(
    "snapshot_import",
    "snapshots/imports",
    SnapshotImportRequest,
    SnapshotImported,
    import_snapshot,
    role="ingest",
    takes_file=True,
    example="order_id,released_at,due_at\n7,2026-01-05 08:00,2026-01-09 17:00\n",
)
