"""The job that pulls a source: it imports the tables, notes how that went, and has the model reviewed."""

import time
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import UUID

from pydantic import Field

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.formats import Reading
from app.formats.stock import read_stock
from app.services.erasure.aliases import Aliases
from app.services.history.imports import Imported, dry_run, read_for, store_reading
from app.services.history.modes import Mode, ModeOptions
from app.services.jobs.kinds import Attempt, JobKind
from app.services.order_dates.refreshes import post_refresh
from app.services.problems import NotYet, Problem
from app.services.sources.documents import ORDERS, STOCK, Source
from app.services.sources.extraction import Bookmark, ChangeMark, Extract, extract
from app.services.sources.relearning import RELEARNING
from app.services.sources.sources import (
    PULL_KIND,
    open_source,
    require_source,
    retry_pause,
    schedule_name,
    schedule_of,
)
from app.services.stock.positions import StockImport, StockRecorded, record_table
from app.services.twins.twins import present_of
from app.settings import Settings
from app.store.history.orders import count_among
from app.store.jobs import jobs, recurring
from app.store.sources import StoredSource, change_source, try_lock_source
from app.store.twins.twins import twin_by_id

_WHOLE_EVERY = timedelta(days=1)
"""That finds the changes which the `changed_column` has missed."""
_REVIEW_EVERY = timedelta(days=1)
"""Of new data. Drift takes days to show."""


class PullOptions(Document):
    dry_run: bool = False
    """Read all the tables, and say how they were understood and what would change, but store nothing."""
    full: bool = False
    """Read everything, and not only the orders or files that have changed."""
    mode: Mode | None = None
    """As for an import. By default the source's, which is `mirror` unless it says otherwise."""
    confirm_removals: bool = False
    """Let `mirror` remove over a tenth of the open orders."""


class PullRequest(PullOptions):
    source: Name


class Pulled(Document):
    dry_run: bool
    orders: Imported | None
    """Null if the source has no orders, or no new file of them."""
    stock: StockRecorded | None
    only_changes: bool = False
    """Only the orders that had changed were read."""
    files: dict[str, str] = Field(default_factory=dict)
    """For `files`, the newest for each table."""
    warnings: tuple[str, ...] = ()
    relearning_job_id: UUID | None = None
    """The job that reviews the twin's model, if that is due."""
    refresh_job_id: UUID | None = None
    """The job that refreshes the open orders' dates, if the twin has a model."""


def pull_source(attempt: Attempt, request: PullRequest) -> Pulled:
    """Pull a source.

    Its tables are read as the files of an import are. All of them are stored, or none.
    """
    while not try_lock_source(attempt.db, attempt.twin.id, request.source):
        attempt.report(0, "Waiting for another pull of this source")
        time.sleep(0.2)
    stored = require_source(attempt.db, attempt.twin, request.source)
    try:
        with TemporaryDirectory(prefix="ordertwin-") as scratch:
            source = open_source(attempt.backend.settings, stored)
            return _Pull(attempt, request, stored, source, Path(scratch)).run()
    except Exception as error:
        if not (request.dry_run or attempt.cancelled.is_set()):
            _note_failure(attempt, stored, error)
        raise


def try_source(settings: Settings, source: Source) -> Pulled:
    """A dry run with no twin, so it cannot count what would change."""
    timezone, limit = source.timezone or "UTC", settings.max_unpacked_bytes
    with TemporaryDirectory(prefix="ordertwin-") as scratch:
        found, orders, stock = extract(settings, source, Path(scratch), Bookmark()), None, None
        if ORDERS in found.tables:
            main, related = found.of_orders()
            orders = dry_run(main, source, related=related, timezone=timezone, max_unpacked_bytes=limit)
        if table := found.tables.get(STOCK):
            options = source.stock_options
            read = read_stock(table, found.counted_at, options, timezone=timezone, max_unpacked_bytes=limit)
            stock = StockRecorded.of(read.position, read.warnings, read.columns)
    return _pulled(found, orders, stock, is_dry=True)


def _pulled(found: Extract, orders: Imported | None, stock: StockRecorded | None, is_dry: bool) -> Pulled:
    return Pulled(
        dry_run=is_dry,
        orders=orders,
        stock=stock,
        only_changes=found.orders_in_all is not None,
        files={name: file.name for name, file in found.files.items()},
        warnings=tuple(found.warnings()),
    )


def _note_failure(attempt: Attempt, stored: StoredSource, error: Exception) -> None:
    """In a transaction of its own, since the job's is rolled back."""
    fault = Problem.of(
        500, f"the pull broke down; the worker's log has the details under job {attempt.job_id}"
    )
    with attempt.backend.engine.begin() as db:
        problem = Problem.refusing(error) if isinstance(error, InvalidInput) else fault
        cause = Aliases(db, attempt.twin).in_document(problem).detail.replace("\0", "")
        if change_source(db, stored, failures=stored.failures + 1, error=cause):
            recurring.run_within(db, stored.twin_id, schedule_name(stored.name), retry_pause(stored.failures))


@dataclass
class _Pull:
    attempt: Attempt
    request: PullRequest
    stored: StoredSource
    source: Source
    scratch: Path

    def run(self) -> Pulled:
        request = self.request
        is_usual = request.mode in (None, self.source.mode)
        is_full = request.full or request.dry_run or not is_usual
        before = Bookmark.model_validate({} if is_full else self.stored.bookmark or {})
        self.attempt.report(0, "Reading the source")
        found, reading = self._changed_orders(before.changes) or self._all_orders(before)
        self.attempt.report(0.5, "Storing the orders")
        orders = self._store_orders(found, reading) if reading else None
        pulled = _pulled(found, orders, self._store_stock(found), request.dry_run)
        if request.dry_run:
            return pulled
        # What another mode has left undone is for the next pull to do.
        self._note_success(self._bookmark(found, reading, before) if is_usual else Bookmark())
        refresh, review = post_refresh(self.attempt), self._review_model() if orders else None
        return pulled.model_copy(update={"refresh_job_id": refresh, "relearning_job_id": review})

    def _changed_orders(self, mark: ChangeMark | None) -> tuple[Extract, Reading] | None:
        """None where they may not tell everything: an order has gone, or they are understood differently."""
        if mark is None or self.attempt.started_at - mark.whole_at > _WHOLE_EVERY:
            return None
        found = self._extract(Bookmark(changes=mark))
        try:
            reading = self._read(found)
        except InvalidInput:
            return None
        ids = reading.log.events["order_id"].unique().to_list()
        new = len(ids) - count_among(self.attempt.db, self.attempt.twin.id, ids)
        is_all = found.orders_in_all == mark.orders + new and _layout(reading) == mark.layout
        return (found, reading) if is_all else None

    def _all_orders(self, before: Bookmark) -> tuple[Extract, Reading | None]:
        found = self._extract(Bookmark(files=before.files))
        return found, self._read(found) if ORDERS in found.tables else None

    def _extract(self, bookmark: Bookmark) -> Extract:
        return extract(self.attempt.backend.settings, self.source, self.scratch, bookmark)

    def _read(self, found: Extract) -> Reading:
        attempt, (main, related) = self.attempt, found.of_orders()
        return read_for(
            attempt.db,
            attempt.twin,
            main,
            self.source,
            self.request.dry_run,
            related=related,
            timezone=self.source.timezone or attempt.twin.timezone,
            max_unpacked_bytes=attempt.backend.settings.max_unpacked_bytes,
        )

    def _store_orders(self, found: Extract, reading: Reading) -> Imported:
        request, mode = self.request, self.request.mode or self.source.mode
        if mode == "mirror" and found.orders_in_all is not None:  # the count has shown that none is gone
            mode = "replace"
        options = ModeOptions(mode=mode, confirm_removals=request.confirm_removals)
        return store_reading(self.attempt.db, self.attempt.twin, reading, options, dry_run=request.dry_run)

    def _store_stock(self, found: Extract) -> StockRecorded | None:
        if not (table := found.tables.get(STOCK)):
            return None
        db = self.attempt.db
        twin = twin_by_id(db, self.attempt.twin.id)  # whose present the orders may have moved
        as_of = min(found.counted_at, present_of(twin))
        request = StockImport(**dict(self.source.stock_options), as_of=as_of, dry_run=self.request.dry_run)
        return record_table(
            self.attempt.backend, db, twin, table, None, request, self.source.timezone, is_pulled=True
        )

    def _bookmark(self, found: Extract, reading: Reading | None, before: Bookmark) -> Bookmark:
        if not (reading and found.next_since and (column := reading.columns.get("order_id"))):
            return Bookmark(files=found.files)
        continued = before.changes if found.orders_in_all is not None else None
        mark = ChangeMark(
            since=found.next_since,
            order_column=column,
            orders=found.count_orders(column),
            layout=_layout(reading),
            whole_at=continued.whole_at if continued else self.attempt.started_at,
        )
        return Bookmark(changes=mark)

    def _note_success(self, bookmark: Bookmark) -> None:
        attempt, name = self.attempt, self.stored.name
        now, schedule = recurring.clock(attempt.db), schedule_of(name, self.source)
        if not change_source(
            attempt.db,
            self.stored,
            bookmark=bookmark.model_dump(mode="json"),
            pulled_at=attempt.started_at,
            due_at=schedule.timer_after(now, now, attempt.twin.timezone) if schedule else None,
            failures=0,
            error=None,
        ):
            raise NotYet(f"source {name!r} was replaced or deleted meanwhile, so nothing was stored")

    def _review_model(self) -> UUID | None:
        """Posts a relearning job, if the twin's data has moved on since the last."""
        attempt, reviewed = self.attempt, self.stored.reviewed_until
        twin = twin_by_id(attempt.db, attempt.twin.id)
        newest, pause = twin.newest_data_at, _REVIEW_EVERY if twin.model_version else timedelta.resolution
        if not (self.source.relearn and newest) or (reviewed and abs(newest - reviewed) < pause):
            return None
        change_source(attempt.db, self.stored, reviewed_until=newest)
        job, _ = jobs.add_job(attempt.db, twin.id, RELEARNING.name, RELEARNING.queue, "{}", None, None)
        attempt.after_commit.append(partial(attempt.backend.wake_worker, job.id, job.queue))
        return job.id


def _layout(reading: Reading) -> str:
    roles = reading.columns, reading.milestones, reading.order_attributes, reading.line_attributes
    return repr((*roles, sorted(reading.later_columns), reading.joins))


SOURCE_PULL = JobKind(
    PULL_KIND,
    "sources/{name}/pulls",
    PullRequest,
    Pulled,
    pull_source,
    role="ingest",
    reads_outside=True,
    example={"dry_run": True},
)
