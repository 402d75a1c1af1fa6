"""Adds to a context the orders that were committed, as long as other data do not show them."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

import polars as pl
from sqlalchemy import Connection

from app.discovery import live_state
from app.process.log import Log, terms_in
from app.process.orders import Order, OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder
from app.services.history.merging import ordered_until
from app.services.twins.context import TwinContext
from app.store.history import commits, terms
from app.store.history.events import stored_events


def terms_known(
    db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime, ahead: Collection[str]
) -> pl.DataFrame:
    """The orders' terms at `as_of`; and all that are stored of those whose commits lie `ahead` of it."""
    is_ahead, known_at = pl.col("order_id").is_in(list(ahead)), pl.col("known_at")
    dated = terms.dated_terms(db, twin_id, order_ids, as_of)
    return terms.terms_at(
        dated.with_columns(known_at=pl.when(is_ahead).then(as_of).otherwise(known_at)), as_of
    )


def with_commits(
    db: Connection, twin_id: int, context: TwinContext, statuses: pl.DataFrame, snapshot: Snapshot | None
) -> TwinContext:
    """A commit that has expired counts as cancelled then, unless a user has given it a status since."""
    state, ahead = context.state, context.ahead
    # The log of an instant lacks the orders that are released later, so they have only what a snapshot says.
    postponed = [
        e.order.id for e in (*state.orders, *context.held.values()) if e.order.released_at > state.as_of
    ]
    if not postponed and commits.newest_commit_at(db, twin_id) is None:
        return context
    listed = [order.id for order in (snapshot.orders if snapshot else ())]
    made = commits.unreported(db, twin_id, state.as_of, listed, ahead)
    given = dict(statuses["order_id", "since"].iter_rows())
    stopped, held = dict(context.stopped), dict(context.held)
    for name, commit in made.items():
        ends = commit.expires_at
        is_cancelled = name in stopped and name not in held
        if ends and ends <= state.as_of and not (is_cancelled or (name in given and given[name] >= ends)):
            stopped[name] = "cancelled", ends
            held.pop(name, None)
    standing = {name: commit for name, commit in made.items() if name not in stopped or name in held}
    reported = [entry for entry in state.orders if entry.order.id not in made]
    if snapshot:
        newer = commits.made_since(db, twin_id, snapshot.as_of, state.as_of).union(ahead)
        unseen = newer.difference(made, stopped, (entry.order.id for entry in reported))
        reported += _reported_with_early_dates(db, twin_id, context, unseen)
    known = terms_known(db, twin_id, {*standing, *ahead, *postponed}, state.as_of, ahead)
    own = {row["order_id"]: OrderTerms(**terms_in(row)) for row in known.iter_rows(named=True)}

    def opened(name: str, released_at: datetime) -> OpenOrder:
        order = Order.model_construct(**vars(own.get(name, OrderTerms())))
        return OpenOrder(order.model_copy(update={"id": name, "released_at": released_at}))

    def with_terms(entry: OpenOrder) -> OpenOrder:
        if (later := own.get(entry.order.id)) is None:
            return entry
        return replace(entry, order=entry.order.updated_by(later.model_copy(update={"released_at": None})))

    entries = {name: opened(name, commit.released_at) for name, commit in standing.items()}
    # The predictor has seen no such load, so it must take the whole delay from the simulation.
    history = state.history and replace(state.history, added=state.history.added.union(entries))
    return replace(
        context,
        state=replace(
            state,
            history=history,
            orders=(*map(with_terms, reported), *(entries[name] for name in entries if name not in held)),
        ),
        stopped=stopped,
        held={name: entries.get(name) or with_terms(entry) for name, entry in held.items()},
        committed={name: commit.expires_at for name, commit in standing.items()},
    )


def _reported_with_early_dates(
    db: Connection, twin_id: int, context: TwinContext, order_ids: Collection[str]
) -> list[OpenOrder]:
    """A snapshot from before an order's commit does not close it, though its reports are dated earlier still.

    They often are, where the ERP knows days alone.
    """
    if not order_ids:
        return []
    as_of, timezone = context.state.as_of, context.state.timezone
    known = terms.known_terms(db, twin_id, order_ids, as_of)
    log = ordered_until(Log(stored_events(db, twin_id, order_ids, as_of), known), as_of)
    arrived = log.orders.join(log.events, on="order_id", how="anti").sort("released_at", "order_id")
    waiting = arrived.filter((pl.col("lost_at") >= as_of).fill_null(True)).iter_rows(named=True)
    return [
        *live_state(context.model, log, as_of=as_of, timezone=timezone).orders,
        *(OpenOrder(Order(id=row["order_id"], **terms_in(row))) for row in waiting),
    ]
