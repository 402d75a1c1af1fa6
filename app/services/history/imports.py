"""The jobs that import order tables, event logs and lists of open orders from files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl
from sqlalchemy import Connection

from app.core.fields import Document, Instant, Name
from app.core.limits import ORDERS
from app.formats import BadRow, OrderOptions, Reading, ReadOptions, preview_log, read_log, read_orders
from app.formats.preview import OrderColumns, RejectedRow, order_columns, preview_of
from app.formats.shapes.checks import FAR_APART
from app.process.endings import FINISHING_ACTIVITY, endings_in
from app.process.log import Event, Log
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.history.events import log_until, record_snapshot
from app.services.history.exports import END_OF_TIME
from app.services.history.modes import Changes, Import, ModeOptions
from app.services.jobs.kinds import Attempt, JobKind
from app.services.limits import enforce
from app.services.twins.twins import present_of
from app.store.history.events import event_with_attribute
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.twins import Twin

_REJECTIONS_LISTED, _ORDERS_LISTED = 100, 10


class _Upload(Document):
    filename: Name | None = None
    """Used only in messages: the content decides the format."""
    dry_run: bool = False
    """Read the whole file and say how it was understood, but store nothing."""


class ImportRequest(ModeOptions, ReadOptions, _Upload):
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


class Imported(OrderColumns, _Receipt):
    events: int
    """Events that were new or added to. In a dry run, all that the file holds."""
    orders: int
    """Orders that those events belong to, or that a related table adds to."""
    duplicates: int | None = None
    """Events that were already stored. Null in a dry run."""
    format: str
    attributes: tuple[str, ...]
    """The source columns that are kept as attributes."""
    first_events: tuple[Event, ...] = ()
    """Only in a dry run."""
    changes: Changes | None = None
    """Null only in a dry run with no twin."""
    needs_confirmation: bool = False
    """A dry run has found that the import would be refused without `confirm_removals`."""


class SnapshotImported(_Receipt):
    as_of: datetime
    orders: int
    first_orders: tuple[SnapshotOrder, ...]


@dataclass(frozen=True)
class StoredImports:
    """The twin's history, as the reader's `EarlierImports`."""

    db: Connection
    twin: Twin

    def orders(self) -> pl.DataFrame:
        log = log_until(self.db, self.twin, END_OF_TIME)
        ids = pl.concat([log.orders.select("order_id"), log.events.select("order_id")])
        return ids.unique(maintain_order=True).join(
            log.orders, on="order_id", how="left", maintain_order="left"
        )

    def finishing_activities(self) -> tuple[str, ...]:
        return endings_in(event_with_attribute(self.db, self.twin.id, FINISHING_ACTIVITY)).finishing


def _first(rejected: Sequence[BadRow]) -> tuple[RejectedRow, ...]:
    return tuple(RejectedRow(**row._asdict()) for row in rejected[:_REJECTIONS_LISTED])


def _how_to_read(attempt: Attempt, request: _Upload) -> dict[str, Any]:
    limit = attempt.backend.settings.max_unpacked_bytes
    return {"filename": request.filename, "timezone": attempt.twin.timezone, "max_unpacked_bytes": limit}


def import_log(attempt: Attempt, request: ImportRequest) -> Imported:
    """Import an order table or an event log.

    The body is a CSV, Excel, Parquet, JSON, XES or OCEL file, plain or packed. All of it is stored or none.
    Related tables (lines, customers, products) are joined if they come as further files of a form, in a zip
    or as sheets of a workbook. One that is sent alone adds to the stored orders.
    To follow an ERP, send each export with `mode=mirror`.
    """
    attempt.report(0, "Reading the file")
    reading = read_for(
        attempt.db, attempt.twin, attempt.upload(), request, request.dry_run, **_how_to_read(attempt, request)
    )
    attempt.report(0.3, "Storing the events")
    return store_reading(attempt.db, attempt.twin, reading, request, dry_run=request.dry_run)


def read_for(
    db: Connection, twin: Twin, source: Path | bytes, options: ReadOptions, dry_run: bool, **how: Any
) -> Reading:
    """Reads a file for this twin. A dry run lists the bad rows instead of stopping at them."""
    options = options.model_copy(update={"skip_bad_rows": True}) if dry_run else options
    return read_log(source, options, earlier=StoredImports(db, twin), **how)


def dry_run(source: Path | bytes, options: ReadOptions, **how: Any) -> Imported:
    """How a file would be read, with no twin to compare it with."""
    return Imported(dry_run=True, **dict(preview_log(source, options, **how)))


def store_reading(
    db: Connection,
    twin: Twin,
    reading: Reading,
    options: ModeOptions = ModeOptions(),  # noqa: B008
    *,
    dry_run: bool = False,
) -> Imported:
    """Stores what was read, in the caller's transaction. A dry run only counts what that would change."""
    done = Import(db, twin, reading, options, dry_run)
    done.run()
    log = reading.log
    warnings = (*reading.warnings, *done.warnings, *_leap_warnings(twin, log))
    if dry_run:
        return Imported(
            **dict(preview_of(reading)) | {"warnings": warnings},
            dry_run=True,
            changes=done.changes,
            needs_confirmation=done.needs_confirmation,
        )
    return Imported(
        **order_columns(reading),
        events=done.new_events,
        orders=log.orders.height if log.events.is_empty() else done.orders_with_news,
        duplicates=len(log.events) - done.new_events,
        changes=done.changes,
        dry_run=False,
        format=reading.format,
        columns=reading.columns,
        attributes=tuple(reading.attributes),
        rejected=len(reading.rejected),
        first_rejected=_first(reading.rejected),
        warnings=warnings,
    )


def _leap_warnings(twin: Twin, log: Log) -> Iterator[str]:
    before, after = twin.newest_data_at, log.newest
    if before and after and after - before > FAR_APART:
        yield (
            f"The file moves the twin's newest data from {before:%Y-%m-%d} to {after:%Y-%m-%d}, which a "
            "replay twin takes for the present. If that year is wrong, correct the order's events."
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
    takes_related=True,
    reads_outside=True,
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
    reads_outside=True,
    example="order_id,released_at,due_at\n7,2026-01-05 08:00,2026-01-09 17:00\n",
)
