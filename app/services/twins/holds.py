"""Applies to a context the statuses that orders were given: on hold, cancelled, or open again."""

from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta

import polars as pl
from sqlalchemy import Connection

from app.discovery import live_state
from app.discovery.state.inactivity import inactivity_of
from app.process.log import FIRST_SEEN, LAST_SEEN, Log, terms_in
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import OpenOrder
from app.services.history.merging import ordered_until
from app.services.history.statuses import stopped_among
from app.services.twins.context import TwinContext
from app.store.history import terms
from app.store.history.events import stored_events


def with_statuses(
    db: Connection, twin_id: int, context: TwinContext, statuses: pl.DataFrame, snapshot: Snapshot | None
) -> TwinContext:
    """Places the held orders, and reopens those that their idle time or an older snapshot would close."""
    if statuses.is_empty():
        return context
    state = context.state
    stopped = {name: (status, since) for name, status, since in stopped_among(statuses).iter_rows()}
    held = statuses.filter(status="on_hold")["order_id"].to_list()
    abandoned = state.as_of - timedelta(seconds=inactivity_of(context.model).abandoned_after)
    reopened = statuses.filter(
        pl.col("status") == "open",
        pl.col("since") > abandoned,
        ~pl.col("order_id").is_in([entry.order.id for entry in state.orders]),
    )
    ids = [*held, *reopened["order_id"]]
    known = terms.known_terms(db, twin_id, ids, state.as_of)
    log = ordered_until(Log(stored_events(db, twin_id, ids, state.as_of), known), state.as_of)
    # Once such an order has an event again, its events decide.
    moved = log.events.join(reopened, on="order_id").filter(LAST_SEEN.gt(pl.col("since")))["order_id"]
    lost = known.filter(pl.col("lost_at") < state.as_of)["order_id"]
    placed = _placed(context, Log(log.events, known), snapshot, {*held, *(set(ids) - {*moved, *lost})})
    resumed = [entry for entry in placed if entry.order.id not in stopped]
    return replace(
        context,
        state=replace(state, orders=(*state.orders, *resumed)),
        stopped=stopped,
        held={entry.order.id: entry for entry in placed if entry.order.id in stopped},
    )


def _placed(
    context: TwinContext, log: Log, snapshot: Snapshot | None, ids: Collection[str]
) -> tuple[OpenOrder, ...]:
    if not ids:
        return ()
    as_of, timezone = context.state.as_of, context.state.timezone
    listed = {order.id: order for order in (snapshot.orders if snapshot else ()) if order.id in ids}
    rows = {row["order_id"]: row for row in log.orders.iter_rows(named=True)}
    begun = dict(log.events.group_by("order_id").agg(FIRST_SEEN.min()).iter_rows())

    def order(name: str) -> SnapshotOrder:
        known = terms_in(rows.get(name, {}))
        times = (begun.get(name), known.get("released_at"), known.get("lost_at"), as_of)
        return SnapshotOrder(id=name, **known | {"released_at": min(filter(None, times))})

    orders = tuple(listed.get(name) or order(name) for name in sorted(ids))
    alone = Snapshot(as_of=as_of, orders=orders)
    return live_state(context.model, log, as_of=as_of, snapshot=alone, timezone=timezone).orders
