"""The job that turns the twin's own orders into planning data."""

import json
from datetime import date, datetime
from typing import Literal
from zoneinfo import ZoneInfo

import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import Instant
from app.process.endings import endings_in
from app.services.history.statuses import statuses_at
from app.services.jobs.kinds import Attempt, JobKind
from app.services.strategy.decisions import require_version
from app.services.strategy.planning_data import (
    GapOptions,
    PlanningReceipt,
    StoringOptions,
    record_data,
    wake_for,
)
from app.services.strategy.stock import with_closing_stock
from app.services.twins.models import load_model
from app.services.twins.twins import present_of
from app.store import strategy
from app.store.history.events import events_begun_by
from app.store.history.snapshots import snapshot_in_force
from app.store.history.terms import dated_terms, terms_at
from app.strategy.data import PlanningData, ProductSnapshot
from app.strategy.history import some_have
from app.strategy.merging import normal_name
from app.strategy.order_lines import demand_before
from app.strategy.periods import Timeline


class StrategyPullRequest(GapOptions):
    period_unit: Literal["day", "week", "month", "quarter"] | None = None
    """Needed the first time, unless the planning data has periods already."""
    as_of: Instant | None = None
    """The periods that had ended by then are read. By default the time of the twin's newest data."""
    dry_run: bool = False
    """Say what would change, but store nothing."""


def pull_demand(attempt: Attempt, request: StrategyPullRequest) -> PlanningReceipt:
    """Take demand from the twin's order lines.

    Adds up the lines of each whole period by product, and stores that as a version of the planning data.
    """
    db, twin = attempt.db, attempt.twin
    stored = strategy.data_at(db, twin.id, require_version(db, twin, None))
    unit = request.period_unit or stored.period_unit
    if unit is None or unit == "number":
        raise InvalidInput(
            "orders have dates, so the planning data needs a period_unit of day, week, month or quarter"
        )
    # Where the data stops, demand is unknown and not zero.
    as_of = request.as_of or min(filter(None, (twin.newest_data_at, present_of(twin))))
    attempt.report(0, "Reading the order lines")
    snapshots, warnings = _snapshots(attempt, as_of, Timeline(unit), {row.product for row in stored.products})
    options = StoringOptions(missing_is_zero=request.missing_is_zero, dry_run=request.dry_run)
    receipt = record_data(db, twin, PlanningData(period_unit=unit, snapshots=snapshots), options, warnings)
    attempt.after_commit.append(lambda: wake_for(attempt.backend, receipt))
    return receipt


def _snapshots(
    attempt: Attempt, as_of: datetime, timeline: Timeline, priced: set[str]
) -> tuple[list[ProductSnapshot], list[str]]:
    """All that the twin knows of each product and period, with warnings.

    That is the demand, and the last period's stock. What stays unset keeps the value that was sent.
    """
    lines, warnings = _order_lines(attempt, as_of)
    rows = demand_before(as_of.astimezone(ZoneInfo(attempt.twin.timezone)).date(), lines, timeline)
    if unpriced := sorted({row.product for row in rows} - priced):
        if not any(row.product in priced for row in rows):
            raise InvalidInput(
                f"no product of the order lines has a price, such as {unpriced[0]!r}; send the products first"
            )
        warnings.append(f"{some_have(unpriced)} order lines but no price, so that demand was left out.")
    rows = [row for row in rows if row.product in priced]
    return with_closing_stock(attempt, rows, lines, timeline, as_of), warnings


def _order_lines(attempt: Attempt, as_of: datetime) -> tuple[list[tuple[date, str, float]], list[str]]:
    """Each line with the local day of its order's release, as known at `as_of`; and warnings."""
    twin = attempt.twin
    dated = dated_terms(attempt.db, twin.id, as_of=as_of)
    first_known = dated.group_by("order_id").agg(pl.col("known_at").min())
    day = pl.coalesce("released_at", "known_at").dt.convert_time_zone(twin.timezone).dt.date()
    known = terms_at(dated, as_of).join(first_known, on="order_id")
    orders = known.filter(~pl.col("order_id").is_in(_cancelled(attempt, as_of))).select(day, "lines")
    lines = [
        (released, normal_name(line["product"]), line.get("quantity", 1))
        for released, text in orders.drop_nulls().iter_rows()
        for line in json.loads(text)
    ]
    if not lines:
        raise InvalidInput(
            f"no order of twin {twin.name!r} has lines by then; send orders with their `lines`"
        )
    bare = orders["lines"].null_count()
    return lines, [
        f"{bare:,} of {len(orders):,} orders have no lines, and count for nothing."
    ] if bare else []


def _cancelled(attempt: Attempt, as_of: datetime) -> list[str]:
    """By their status, or by an activity that cancels an order."""
    db, twin = attempt.db, attempt.twin
    statuses = statuses_at(db, twin.id, as_of, snapshot_in_force(db, twin.id, as_of))
    events = events_begun_by(db, twin.id, as_of)
    model = load_model(attempt.backend.engine, twin, twin.model_version) if twin.model_version else None
    endings = endings_in(events, model.endings if model else None)
    ended = events.filter(pl.col("activity").is_in(list(endings.cancelling)))
    return [*statuses.filter(status="cancelled")["order_id"], *ended["order_id"]]


STRATEGY_PULL = JobKind(
    "strategy_pull",
    "strategy/pulls",
    StrategyPullRequest,
    PlanningReceipt,
    pull_demand,
    role="ingest",
    example={"period_unit": "week"},
)
