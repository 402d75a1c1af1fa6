"""Records each quote for an identified order, and scores it against the order's outcome."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any, Literal
from uuid import UUID

import polars as pl
from sqlalchemy import Connection

from app.analysis import Quote
from app.analysis.promises.standing import Promised, Standing
from app.core.fields import Document, Instant, Name
from app.process.log import INSTANT
from app.services.backend import Backend
from app.services.history.statuses import last_drops
from app.services.jobs.kinds import Attempt
from app.services.paging import Page, PageRequest
from app.services.twins.closed_orders import order_ends
from app.services.twins.context import TwinContext
from app.services.twins.states import StateQuery, load_context
from app.services.twins.twins import require_twin
from app.store.history import terms
from app.store.history.replacements import removals_of
from app.store.questions import promises
from app.store.twins.twins import Twin

Status = Literal["kept", "broken", "pending", "unplaced", "withdrawn", "supposed"]


class PromiseQuery(StateQuery, PageRequest):
    order_id: Name | None = None


class MadePromise(Document):
    order_id: str
    job_id: UUID
    as_of: Instant
    promise_at: Instant | None
    confidence: float
    history_promise_at: Instant | None
    """What history alone would have promised."""
    status: Status
    """`unplaced`: no event or snapshot shows the order. `withdrawn`: cancelled or lost before the date.
    `supposed`: the quote was under changes, another policy or a hold, gave no date, or came after the end."""
    completed_at: Instant | None


class PromisePage(Page):
    promises: list[MadePromise]


class PromiseTally(Document):
    made: int
    kept: int
    broken: int
    pending: int
    come_due: int
    """Of those kept or broken, the ones whose date has come. Among the rest only the kept are known yet."""
    kept_share: float | None
    """Of those that have come due."""
    promised_share: float | None
    """Their mean confidence, which `kept_share` should match."""
    history_kept_share: float | None
    """Had the dates been taken from history alone."""


class Record(PromiseTally):
    """Promises kept against promises made."""

    first: PromiseTally
    """Only each order's first promise, which quoting again cannot mend."""
    latest: PromiseTally


def record_promises(attempt: Attempt, quotes: Iterable[Quote], *, what_if: bool) -> None:
    """Records those that have an order id. One for an order that is neither new nor open is not scored."""
    rows = [
        {
            "job_id": attempt.job_id,
            "history_promise_at": quote.history.promise_at if quote.history else None,
            "supposes": what_if or quote.order_status not in ("new", "open"),
            **quote.model_dump(include={"order_id", "as_of", "promise_at", "confidence"}),
        }
        for quote in quotes
        if quote.order_id is not None and quote.order_status != "finished"
    ]
    promises.add_promises(attempt.db, attempt.twin.id, rows)


def standing_promises(
    db: Connection, twin: Twin, context: TwinContext, among: Collection[str | None] | None = None
) -> Standing:
    """The first and the latest promise of each order that is open or on hold, and was quoted.

    A date that had passed before the order was released was an offer that lapsed.
    """
    entries = (*context.state.orders, *context.held.values())
    releases = {
        entry.order.id: entry.order.released_at
        for entry in entries
        if among is None or entry.order.id in among
    }
    if not releases:
        return {}
    made = promises.promises_made(db, twin.id, context.state.as_of, order_ids=releases)
    real = made.filter(~pl.col("supposes")).drop_nulls("promise_at")
    standing: dict[str, Promised] = {}
    for name, date, confidence in real["order_id", "promise_at", "confidence"].iter_rows():
        if date >= releases[name]:
            standing[name] = Promised(standing[name].first if name in standing else date, date, confidence)
    return standing


def list_promises(backend: Backend, twin_name: str, query: PromiseQuery) -> PromisePage:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    if twin.model_version is None:
        return PromisePage(promises=[], next_cursor=None)
    context, wanted = load_context(backend, twin, query.as_of), query.order_id
    with backend.engine.begin() as db:
        made = promises.promises_made(
            db,
            twin.id,
            context.state.as_of,
            order_ids=[wanted] if wanted else None,
            after=query.position,
            limit=query.limit + 1,
        )
    shown, cursor = query.cut(_with_status(backend, twin, made, context).to_dicts(), lambda row: row["id"])
    return PromisePage(promises=[_view(row) for row in shown], next_cursor=cursor)


def record_of(backend: Backend, twin: Twin, context: TwinContext, since: datetime | None) -> Record:
    as_of = context.state.as_of
    with backend.engine.begin() as db:
        made = promises.promises_made(db, twin.id, as_of, since=since)
        if since:  # an order's first promise may be older
            made = promises.promises_made(db, twin.id, as_of, order_ids=set(made["order_id"]))
    scored = _with_status(backend, twin, made, context).filter(pl.col("status") != "supposed")

    def tally(which: pl.Expr) -> PromiseTally:
        return _tally(scored.filter(which & (pl.col("as_of") >= since) if since else which), as_of)

    order = pl.col("order_id")
    return Record(
        **dict(tally(pl.lit(True))),
        first=tally(order.is_first_distinct()),
        latest=tally(order.is_last_distinct()),
    )


def _tally(scored: pl.DataFrame, as_of: datetime) -> PromiseTally:
    placed = scored.filter(pl.col("status").is_in(["kept", "broken", "pending"]))
    due, by_history = (placed.filter(pl.col(date) <= as_of) for date in ("promise_at", "history_promise_at"))
    counts = {status: len(scored.filter(status=status)) for status in ("kept", "broken", "pending")}
    history_kept = (pl.col("completed_at") <= pl.col("history_promise_at")).fill_null(False)
    return PromiseTally(
        made=len(scored),
        **counts,
        come_due=len(due),
        kept_share=due.select(pl.col("status").eq("kept").mean()).item(),
        promised_share=due.select(pl.mean("confidence")).item(),
        history_kept_share=by_history.select(history_kept.mean()).item(),
    )


def promises_of(backend: Backend, twin: Twin, context: TwinContext, order_id: str) -> list[MadePromise]:
    with backend.engine.begin() as db:
        made = promises.promises_made(db, twin.id, context.state.as_of, order_ids=[order_id])
    return [_view(row) for row in _with_status(backend, twin, made, context).to_dicts()]


def _view(row: dict[str, Any]) -> MadePromise:
    return MadePromise(**{name: row[name] for name in MadePromise.model_fields})


def _with_status(backend: Backend, twin: Twin, made: pl.DataFrame, context: TwinContext) -> pl.DataFrame:
    """Adds `status` and `completed_at`. They follow from the events, so a late event corrects them."""
    ids, now = made["order_id"].unique().to_list(), context.state.as_of
    with backend.engine.begin() as db:
        spans, drops = order_ends(db, twin, ids, now), last_drops(db, twin.id, ids, now)
        losses = terms.known_terms(db, twin.id, ids, now).select("order_id", "lost_at")
        removals = removals_of(db, twin.id, ids, now).join(spans, on="order_id", how="anti")
    open_ids = [*(entry.order.id for entry in context.state.orders), *context.held]
    cancellations = pl.DataFrame(
        [(name, since) for name, (status, since) in context.stopped.items() if status == "cancelled"],
        {"order_id": pl.String, "cancelled_at": INSTANT},
        orient="row",
    )
    removals = removals.filter(~pl.col("order_id").is_in([*open_ids, *context.stopped]))
    cancellations.extend(removals.rename({"removed_at": "cancelled_at"}))
    for facts in (spans, drops, losses, cancellations):
        made = made.join(facts, on="order_id", how="left", maintain_order="left")
    last, date, cancelled, dropped = map(
        pl.col, ("last_event_at", "promise_at", "cancelled_at", "dropped_at")
    )
    is_open = (pl.col("order_id").is_in(open_ids) | (last > now)).fill_null(False) & cancelled.is_null()
    unfinished = (
        pl.col("stopped_short").fill_null(False)
        | cancelled.is_not_null()
        | (last.is_null() & dropped.is_not_null())
    )
    # A dropped order left at some time between the snapshot that listed it and the one that did not.
    gave_up = pl.when(pl.col("lost_at") <= now).then("lost_at")
    exactly = pl.when(cancelled.ne_missing(dropped)).then(cancelled)
    lasted_until = pl.when(unfinished).then(
        pl.coalesce(exactly, pl.max_horizontal(last, gave_up, "listed_at"))
    )
    gone_by = pl.when(unfinished).then(pl.coalesce(cancelled, dropped, lasted_until)).otherwise(last)
    asked_at = pl.col("as_of")
    if context.model.promises_days:
        # A delivery later on the day of the quote is dated at the midnight before it.
        asked_at = asked_at.dt.convert_time_zone(twin.timezone).dt.date()
        gone_by = gone_by.dt.convert_time_zone(twin.timezone).dt.date()
    cases: list[tuple[pl.Expr, Status]] = [
        (pl.col("supposes") | date.is_null() | (~is_open & (gone_by < asked_at)), "supposed"),
        (is_open & (date < now), "broken"),
        (is_open, "pending"),
        (last.is_null() & ~unfinished, "unplaced"),
        (lasted_until.otherwise(last) > date, "broken"),
        (unfinished, "withdrawn"),
    ]
    return made.with_columns(
        status=pl.coalesce(*(pl.when(holds).then(pl.lit(status)) for holds, status in cases), pl.lit("kept")),
        completed_at=pl.when(~is_open & ~unfinished).then(last),
    )
