"""Adds to a context the orders that were committed, and that the ERP has yet to report."""

from dataclasses import replace
from datetime import datetime

import polars as pl
from sqlalchemy import Connection

from app.process.log import terms_in
from app.process.orders import Order, OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder
from app.services.twins.context import TwinContext
from app.store.history import commits, terms


def with_commits(
    db: Connection, twin_id: int, context: TwinContext, statuses: pl.DataFrame, snapshot: Snapshot | None
) -> TwinContext:
    """A commit that has expired counts as cancelled then, unless a user has given it a status since."""
    state = context.state
    if commits.newest_commit_at(db, twin_id) is None:
        return context
    listed = [order.id for order in (snapshot.orders if snapshot else ())]
    made = commits.unreported(db, twin_id, state.as_of, listed)
    given = dict(statuses["order_id", "since"].iter_rows())
    stopped, held = dict(context.stopped), dict(context.held)
    for name, commit in made.items():
        ends = commit.expires_at
        is_cancelled = name in stopped and name not in held
        if ends and given.get(name, commit.as_of) < ends <= state.as_of and not is_cancelled:
            stopped[name] = "cancelled", ends
            held.pop(name, None)
    standing = {name: commit for name, commit in made.items() if name not in stopped or name in held}
    known = terms.terms_at(terms.dated_terms(db, twin_id, standing), state.as_of)
    rows = {row["order_id"]: row for row in known.iter_rows(named=True)}

    def entry(name: str, released_at: datetime) -> OpenOrder:
        own = OrderTerms(**terms_in(rows.get(name, {})))
        order = Order.model_construct(**vars(own))
        return OpenOrder(order.model_copy(update={"id": name, "released_at": released_at}))

    entries = {name: entry(name, commit.released_at) for name, commit in standing.items()}
    reported = (entry for entry in state.orders if entry.order.id not in made)
    # The predictor has seen no such load, so it must take the whole delay from the simulation.
    history = state.history and replace(state.history, supposed=state.history.supposed.union(entries))
    return replace(
        context,
        state=replace(
            state,
            history=history,
            orders=(*reported, *(entries[name] for name in entries if name not in held)),
        ),
        stopped=stopped,
        held={name: entries.get(name, entry) for name, entry in held.items()},
        committed={name: commit.expires_at for name, commit in standing.items()},
    )
