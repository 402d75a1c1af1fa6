"""Records and reads a twin's stock positions, and puts the one in force into its context."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Self
from zoneinfo import ZoneInfo

import polars as pl
from sqlalchemy import Connection

from app.core.fields import Document, Instant
from app.discovery.state.stock import NO_STOCK_STEP, with_stock
from app.formats.stock import StockOptions, read_stock
from app.process.log import STOPPED_SCHEMA, Log
from app.process.snapshot import Snapshot
from app.process.stock.allocation import stock_tasks
from app.process.stock.position import StockPosition
from app.services.backend import Backend
from app.services.history.commits import terms_known
from app.services.history.statuses import last_drops
from app.services.problems import NotFound
from app.services.twins.context import TwinContext
from app.services.twins.models import load_model
from app.services.twins.twins import present_of, require_twin
from app.store.history import claims, commits, stock
from app.store.history.events import stored_events
from app.store.history.snapshots import snapshot_after, snapshot_in_force
from app.store.jobs import recurring
from app.store.twins.twins import Twin, advance_newest_data, lock_twin

_POSITIONS_TO_LEARN_FROM = 26
"""One a week for half a year. Each must be read whole, and older shortages say little about today's."""


class StockImport(StockOptions):
    as_of: Instant | None = None
    """When the stock was counted. By default the twin's present."""
    dry_run: bool = False
    """Say what the file holds, but store nothing."""


class StockRecorded(Document):
    as_of: Instant
    products: int
    receipts: int
    columns: dict[str, str] | None = None
    """For a file, the header of each role that was found."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, position: StockPosition, warnings: Iterable[str], columns: dict[str, str] | None = None
    ) -> Self:
        """The counts of a position."""
        return cls(
            as_of=position.as_of,
            products=len(position.products),
            receipts=sum(len(entry.receipts) for entry in position.products),
            columns=columns,
            warnings=tuple(warnings),
        )


def record_position(db: Connection, twin: Twin, position: StockPosition, is_pulled: bool = False) -> None:
    """Stores a position. If it differs from the one before, the `disturbance` trigger fires.

    Pulls may come every few minutes, so they store no repetition.
    """
    lock_twin(db, twin.id)
    position = position.in_zone(twin.timezone)
    if recurring.has_triggers(db, twin.id):
        before = stock.position_in_force(db, twin.id, position.as_of)
        if before is None or before.products != position.products:
            recurring.fire_triggers(db, twin.id, ["disturbance"])
    if not (is_pulled and _is_repetition(db, twin, position)):
        stock.save_position(db, twin.id, position)
    advance_newest_data(db, twin.id, position.as_of)


def _is_repetition(db: Connection, twin: Twin, position: StockPosition) -> bool:
    """Equal counts are news if an order may have taken stock between them, and so is a day's first."""
    before = stock.position_in_force(db, twin.id, position.as_of)
    return (
        before is not None
        and _day_of(before.as_of, twin) == _day_of(position.as_of, twin)
        and before.model_dump(exclude={"as_of"}) == position.model_dump(exclude={"as_of"})
        and not stock.orders_active_since(db, twin.id, before.as_of, position.as_of)
    )


def _day_of(instant: datetime, twin: Twin) -> tuple[object, ...]:
    """The twin's day, which is cut in two where a week begins in UTC."""
    return instant.astimezone(ZoneInfo(twin.timezone)).date(), instant.astimezone(UTC).isocalendar().week


def post_position(
    backend: Backend, twin_name: str, position: StockPosition, dry_run: bool = False
) -> StockRecorded:
    with backend.engine.begin() as db:
        return _recorded(backend, db, require_twin(db, twin_name), position, dry_run)


def _recorded(
    backend: Backend,
    db: Connection,
    twin: Twin,
    position: StockPosition,
    dry_run: bool,
    is_pulled: bool = False,
) -> StockRecorded:
    before = stock.position_in_force(db, twin.id, position.as_of)
    recorded = StockRecorded.of(position, _warnings(backend, twin, position, before))
    if not dry_run:
        record_position(db, twin, position, is_pulled)
    return recorded


def import_position(
    backend: Backend, twin_name: str, content: bytes, filename: str | None, request: StockImport
) -> StockRecorded:
    with backend.engine.begin() as db:
        return record_table(backend, db, require_twin(db, twin_name), content, filename, request)


def record_table(
    backend: Backend,
    db: Connection,
    twin: Twin,
    table: Path | bytes,
    filename: str | None,
    request: StockImport,
    timezone: str | None = None,
    is_pulled: bool = False,
) -> StockRecorded:
    """A table cannot say how late receipts come, so that stays as in the position before."""
    as_of, limit = request.as_of or present_of(twin), backend.settings.max_unpacked_bytes
    reading = read_stock(
        table, as_of, request, filename=filename, timezone=timezone or twin.timezone, max_unpacked_bytes=limit
    )
    before = stock.position_in_force(db, twin.id, as_of)
    position = reading.position.with_delays_of(before) if before else reading.position
    recorded = _recorded(backend, db, twin, position, request.dry_run, is_pulled)
    skipped = [f"Line {line} is left out: {reason}." for line, reason in reading.rejected[:10]]
    warnings = (*reading.warnings, *skipped, *recorded.warnings)
    return recorded.model_copy(update={"columns": reading.columns, "warnings": warnings})


def _warnings(
    backend: Backend, twin: Twin, position: StockPosition, before: StockPosition | None
) -> Iterator[str]:
    if twin.model_version and not stock_tasks(load_model(backend.engine, twin, twin.model_version)):
        yield NO_STOCK_STEP
    if twin.clock == "live" and position.as_of > present_of(twin):
        yield "The position is dated in the future, so no answer uses it until then."
    if before and (dropped := before.product.keys() - position.product.keys()):
        yield (
            f"Products of the position before are missing, and no longer tracked: {len(dropped):,}, such as "
            f"{min(dropped)!r}. List a product that has run out with 0 on hand."
        )
    if endless := [entry.product for entry in position.products if entry.lead_time is None]:
        yield (
            f"Products with no lead time: {len(endless):,}, such as {endless[0]!r}. An order that stock "
            "and receipts do not cover gets no date."
        )


def no_stock(twin: Twin) -> NotFound:
    route = f"POST /v1/twins/{twin.name}/stock"
    return NotFound(f"twin {twin.name!r} has no stock position by then; send one with {route}")


def read_position(backend: Backend, twin_name: str, as_of: datetime | None) -> StockPosition:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        position = stock.position_in_force(db, twin.id, as_of or present_of(twin))
    if position is None:
        raise no_stock(twin)
    return position


def past_positions(db: Connection, twin: Twin, until: datetime) -> Iterator[StockPosition]:
    """Positions to learn from, oldest first: the newest ones, and one a week at most."""
    weekly = {date.isocalendar()[:2]: date for date in reversed(stock.position_dates(db, twin.id, until))}
    for date in sorted(weekly.values())[-_POSITIONS_TO_LEARN_FROM:]:
        if position := stock.position_in_force(db, twin.id, date):
            yield position


def with_position(db: Connection, twin: Twin, context: TwinContext, is_past: bool) -> TwinContext:
    """Adds the position in force to the state, less what orders have taken since, and their claims."""
    model, state = context.model, context.state
    if (position := stock.position_in_force(db, twin.id, state.as_of)) is None:
        return context
    log, nearest, claimed, committed = Log(), None, [], set()
    if stock_tasks(model):
        nearest = _nearest_snapshot(db, twin, position.as_of, state.as_of)
        ids = {entry.order.id for entry in (*state.orders, *context.held.values()) if entry.order.lines}
        claimed = claims.claims_of(db, twin.id, ids, state.as_of if is_past else None)
        committed = commits.made_since(db, twin.id, position.as_of, state.as_of).union(context.ahead)
        committed -= set(last_drops(db, twin.id, committed, position.as_of)["order_id"])
        ids.update(committed, (order.id for order in (nearest.orders if nearest else ())))
        ids.update(stock.orders_active_since(db, twin.id, position.as_of, state.as_of))
        known = terms_known(db, twin.id, ids, state.as_of, context.ahead)
        events = Log(stored_events(db, twin.id, ids, state.as_of)).until(state.as_of).events
        stopped = [(name, *status) for name, status in context.stopped.items()]
        log = Log(events, known, pl.DataFrame(stopped, STOPPED_SCHEMA, orient="row"))
    state = with_stock(model, state, position, log, nearest, context.held.values(), claimed, committed)
    if state.stock and (erased := stock.taken_by_erased(db, twin.id, position.as_of)):
        state = replace(state, stock=state.stock.without(erased))
    return replace(context, state=state)


def _nearest_snapshot(db: Connection, twin: Twin, instant: datetime, known_by: datetime) -> Snapshot | None:
    around = snapshot_in_force(db, twin.id, instant), snapshot_after(db, twin.id, instant)
    known = [snapshot for snapshot in around if snapshot and snapshot.as_of <= known_by]
    return min(known, key=lambda snapshot: abs(snapshot.as_of - instant), default=None)
