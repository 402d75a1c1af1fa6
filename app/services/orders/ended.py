"""Corrects the quotes for orders that the twin knows, but that are not open."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
from sqlalchemy import Connection

from app.analysis import Quote
from app.analysis.promises.documents import LeadTime, Promise
from app.discovery.state.inactivity import inactivity_of
from app.process.log import FIRST_SEEN, INSTANT, LAST_SEEN, Log
from app.services.history.merging import ordered_until
from app.services.twins.context import TwinContext, closures_of
from app.store.history import terms
from app.store.history.events import stored_events


def not_open(context: TwinContext, order_ids: Collection[str | None]) -> set[str]:
    names = {name for name in order_ids if name and name not in context.stopped}
    return names and names.difference(entry.order.id for entry in context.state.orders)


def history_of(db: Connection, twin_id: int, context: TwinContext, order_ids: Collection[str | None]) -> Log:
    """The events and terms of those of the orders that are not open."""
    if not (ids := not_open(context, order_ids)):
        return Log()
    known = terms.known_terms(db, twin_id, ids, context.state.as_of)
    return ordered_until(
        Log(stored_events(db, twin_id, ids, context.state.as_of), known), context.state.as_of
    )


def with_true_status(quotes: Sequence[Quote], context: TwinContext, history: Log) -> list[Quote]:
    """A finished order gets its real date. Any other that has ended gets a new order's, and a warning."""
    ids = not_open(context, [quote.order_id for quote in quotes])
    is_unknown = history.events.is_empty() and history.orders.is_empty()
    if is_unknown and not any(quote.order_id in context.stopped for quote in quotes):
        return list(quotes)
    events, known = (rows.filter(pl.col("order_id").is_in(ids)) for rows in (history.events, history.orders))
    # An order that waits for its first event is in no state yet, but it has not ended either.
    as_of = context.state.as_of
    abandoned = as_of - timedelta(seconds=inactivity_of(context.model).abandoned_after)
    given_up = known.filter((pl.col("released_at") < abandoned) | (pl.col("lost_at") < as_of))
    last_seen = dict(given_up["order_id", "released_at"].drop_nulls().iter_rows())
    finished: dict[str, tuple[datetime, float]] = {}
    if len(events):
        last_seen |= dict(events.group_by("order_id").agg(LAST_SEEN.max()).iter_rows())
        dated = known.with_columns(known_at=pl.lit(None, INSTANT))
        closures = closures_of(context.model, events, dated, context.state.timezone).drop_nulls("lead_time")
        begun = events.group_by("order_id").agg(first=FIRST_SEEN.min())
        rows = closures.join(begun, on="order_id").join(known, on="order_id", how="left")
        began = pl.min_horizontal("first", "released_at")
        finished = {name: (at, took) for name, at, took in rows.select("order_id", began, "lead_time").rows()}

    def corrected(quote: Quote) -> Quote:
        name = quote.order_id or ""
        if name in context.stopped:
            return quote.model_copy(update={"order_status": context.stopped[name][0]})
        if name in finished:
            return _as_it_was(quote, *finished[name], context)
        if name not in last_seen:
            return quote
        warning = (
            f"Order {name!r} is no longer open, and nothing shows that it was finished; it was last seen on "
            f"{_day(last_seen[name], context)}. This is the date for a new one."
        )
        return quote.model_copy(update={"order_status": "closed", "warnings": (warning, *quote.warnings)})

    return list(map(corrected, quotes))


def _as_it_was(quote: Quote, released_at: datetime, took: float, context: TwinContext) -> Quote:
    completed_at = released_at + timedelta(seconds=took)
    day = completed_at.astimezone(ZoneInfo(context.state.timezone)).date()
    fact = Promise(
        promise_at=completed_at,
        promise_on=day if context.model.promises_days else None,
        lead_time_seconds=LeadTime(
            mean=took, std=0, quantiles=(took,) * len(quote.lead_time_seconds.quantiles)
        ),
    )
    return Quote(
        **quote.model_dump(include={"as_of", "seed", "model_version", "order_id", "confidence"}),
        **vars(fact),
        warnings=(f"Order {quote.order_id!r} was finished on {day}, so there is nothing to promise.",),
        order_status="finished",
        completed_at=completed_at,
        released_at=released_at,
        on_time_probability=None,
        replications=0,
        unfinished=0,
        raw=fact,
        history=None,
    )


def _day(instant: datetime, context: TwinContext) -> str:
    return f"{instant.astimezone(ZoneInfo(context.state.timezone)):%Y-%m-%d}"
