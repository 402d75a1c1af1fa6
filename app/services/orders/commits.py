"""Commits or expedites an order with its quote, one at a time for each twin, so nothing is sold twice."""

from dataclasses import replace
from datetime import datetime, timedelta

import polars as pl

from app.analysis import Quote, QuoteRequest
from app.core.errors import InvalidInput
from app.process.deadlines import in_zone
from app.process.log import INSTANT, order_table
from app.process.orders import Order, OrderTerms
from app.process.stock.allocation import claims_after_commit, quantities
from app.services.history.terms import record_terms
from app.services.jobs.kinds import Attempt
from app.services.twins.context import TwinContext
from app.services.twins.states import load_context
from app.services.twins.twins import CLOCK_SKEW, present_of
from app.store.history import claims, commits, expedites, statuses
from app.store.history.commits import Commit
from app.store.history.snapshots import snapshot_in_force
from app.store.jobs import recurring
from app.store.twins.twins import lock_twin, twin_by_id


def take_turn(attempt: Attempt, as_of: datetime | None) -> TwinContext:
    """Waits for the twin's other commits, and returns the context that holds them all.

    The turn lasts until the job's result is stored. It does not hold up quotes or new data.
    """
    commits.lock_commits(attempt.db, attempt.twin.id)
    attempt.twin = twin_by_id(attempt.db, attempt.twin.id)
    newest = commits.newest_commit_at(attempt.db, attempt.twin.id)
    if newest and as_of and as_of < newest:
        raise InvalidInput(
            f"as_of lies before the commit of {newest.isoformat()}, and would not see it; leave it out"
        )
    if newest and not as_of and timedelta() < newest - present_of(attempt.twin) < CLOCK_SKEW:
        as_of = newest  # another worker's clock is ahead
    return load_context(attempt.backend, attempt.twin, as_of)


def ready_to_commit(
    attempt: Attempt, context: TwinContext, request: QuoteRequest
) -> tuple[TwinContext, QuoteRequest]:
    """Names the order. One that was committed with other terms leaves its place, and queues again."""
    state = context.state
    order = request.order.in_zone(state.timezone)
    name = order.id or f"commit-{attempt.job_id.hex[:12]}"
    if request.expires_at and in_zone(request.expires_at, state.timezone) <= state.as_of:
        raise InvalidInput(f"expires_at must lie after {state.as_of.isoformat()}, the instant of the commit")
    if name in context.held:
        raise InvalidInput(f"order {name!r} is on hold; resume it first")
    order = order.model_copy(update={"id": name})
    known = next((entry.order for entry in state.orders if entry.order.id == name), None)
    if known and name in context.committed and known.updated_by(order) != known:
        order = OrderTerms.model_construct(**vars(known) | {"released_at": None}).updated_by(order)
        others = tuple(entry for entry in state.orders if entry.order.id != name)
        state, known = replace(state, orders=others), None
        if stock := state.stock:
            claimed = tuple(claim for claim in stock.claims if claim.order_id != name)
            state = replace(state, stock=replace(stock, claims=claimed))
        context = replace(context, state=state)
    if not known and order.released_at and order.released_at < state.as_of:
        order = order.model_copy(update={"released_at": state.as_of})  # or it would jump the queue
    if name in context.stopped:
        snapshot = snapshot_in_force(attempt.db, attempt.twin.id, state.as_of)
        listed = [each.id for each in (snapshot.orders if snapshot else ())]
        if name not in commits.unreported(attempt.db, attempt.twin.id, state.as_of, listed, [name]):
            raise InvalidInput(f"order {name!r} was cancelled; resume it, or commit under a new id")
        context = replace(context, stopped={n: s for n, s in context.stopped.items() if n != name})
    return context, request.model_copy(update={"order": order})


def commit_order(attempt: Attempt, context: TwinContext, request: QuoteRequest, quote: Quote) -> Quote:
    """Opens the quoted order. The context and the request are those that `ready_to_commit` gave."""
    name, as_of = request.order.id or "", context.state.as_of
    if quote.order_status in ("finished", "closed"):
        raise InvalidInput(f"order {name!r} is {quote.order_status}; commit under a new id")
    if quote.order_status == "open" and name not in context.committed:
        return _noting(quote, f"The ERP has reported order {name!r}, so there is nothing to commit.")
    if quote.promise_at is None:
        return _noting(quote, "There is no date to promise, so the order was not committed.")
    db, expires_at = attempt.db, request.expires_at and in_zone(request.expires_at, context.state.timezone)
    twin = lock_twin(db, attempt.twin.id)
    as_of = commits.next_change_at(db, twin.id, name, as_of)
    # Without its release, the order stays out of the history until the ERP reports it.
    order = request.order.model_copy(update={"released_at": None})
    record_terms(db, twin, order_table([order]).with_columns(known_at=pl.lit(as_of, INSTANT)))
    if name in statuses.given_statuses(db, twin.id, as_of).filter(status="cancelled")["order_id"]:
        statuses.save_status(db, twin.id, name, "open", as_of)
    renews = quote.order_status == "open"
    commits.add_commit(
        db, twin.id, Commit(name, as_of, quote.released_at, expires_at, renews, attempt.key_id)
    )
    _claim_stock(attempt, context, request.order, quote)
    if not renews and recurring.has_triggers(db, twin.id):
        recurring.fire_triggers(db, twin.id, ["new_order"])
    return quote.model_copy(update={"committed": True, "expires_at": expires_at})


def _claim_stock(attempt: Attempt, context: TwinContext, terms: OrderTerms, quote: Quote) -> None:
    """Even with no stock position yet, since the first one must find the commits in their turn."""
    db, twin_id, state = attempt.db, attempt.twin.id, context.state
    known = next((entry.order for entry in state.orders if entry.order.id == terms.id), None)
    order = known or Order.model_construct(
        **vars(terms.model_copy(update={"released_at": quote.released_at}))
    )
    old = {*claims.claims_on(db, twin_id, quantities([order]))}
    left = set() if known else {*claims.claims_of(db, twin_id, [order.id], None)}
    new = claims_after_commit(context.model, state, context.held.values(), order, old - left)
    claims.replace_claims(db, twin_id, old | left, new, state.as_of)


def expedite_order(attempt: Attempt, quote: Quote) -> Quote:
    if quote.order_id is None or not (quote.committed or quote.order_status == "open"):
        raise InvalidInput(
            f"only an open order can be expedited, and this one is {quote.order_status}; commit or resume it"
        )
    twin = lock_twin(attempt.db, attempt.twin.id)
    expedites.save_expedite(attempt.db, twin.id, quote.order_id, quote.as_of, expedited=True)
    if recurring.has_triggers(attempt.db, twin.id):
        recurring.fire_triggers(attempt.db, twin.id, ["disturbance"])
    return quote.model_copy(update={"expedited": True})


def _noting(quote: Quote, warning: str) -> Quote:
    return quote.model_copy(update={"warnings": (*quote.warnings, warning)})
