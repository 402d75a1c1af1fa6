"""Loads a twin's context at an instant, point in time: no data about a later instant affects it."""

from dataclasses import replace
from datetime import datetime
from functools import lru_cache

import polars as pl
from sqlalchemy import Connection

from app.analysis import StateView, describe_state
from app.core.fields import Document, Instant
from app.core.memo import Memo
from app.discovery.estimation.stock_waits import with_stock_steps_of
from app.discovery.state.placement import StateBuilder
from app.process.caching import ModelKey
from app.process.log import Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.state import END_SCHEMA, NEWEST_FINISHED
from app.services.backend import Backend
from app.services.history.arrivals import with_arrivals
from app.services.history.commits import with_commits
from app.services.history.conditions import with_conditions
from app.services.history.events import log_until
from app.services.history.merging import ordered_until
from app.services.history.statuses import statuses_at, stopped_among
from app.services.history.terms import amended, crowding_warnings, current_snapshot
from app.services.limits import require_within
from app.services.questions.plans import adopted_tasks
from app.services.stock.positions import past_positions, with_position
from app.services.twins.closed_orders import update_closures
from app.services.twins.context import (
    PAST_ORDERS,
    TwinContext,
    closures_of,
    context_in,
    learn_from,
    past_orders,
)
from app.services.twins.feeds import feed_warnings
from app.services.twins.holds import with_statuses
from app.services.twins.models import load_model, require_model
from app.services.twins.twins import CLOCK_SKEW, present_of, require_twin, staleness_warnings
from app.store.database import repeatable_read
from app.store.history import commits, orders, terms
from app.store.history.expedites import expedited_at
from app.store.history.order_rows import events_and_terms
from app.store.history.replacements import replaced_after
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.models import newest_version
from app.store.twins.twins import Twin

_WORTH_SAVING = 200
"""With fewer unclassified orders than this, classifying them in memory is quicker than storing the result."""
_contexts = Memo[TwinContext](4)


class StateQuery(Document):
    as_of: Instant | None = None
    """By default the twin's present."""


def load_context(
    backend: Backend, twin: Twin, as_of: datetime | None = None, present: datetime | None = None
) -> TwinContext:
    """The model and the state at `as_of`, by default the twin's `present`. Every question starts here.

    Unless it is about the past, it holds every commit, even one that a clock or a correction has left ahead.
    """
    instant = as_of or present or present_of(twin)
    is_past = as_of is not None and _is_past(backend, twin, as_of)
    # The twin carries its revision, so every write changes the key.
    key = backend, twin, instant, is_past
    context = _contexts.get(key, lambda: _load(backend, twin, instant, is_past))
    with backend.engine.begin() as db:
        if as_of is None:
            context = context.warning([*feed_warnings(db, twin), *staleness_warnings(db, twin, instant)])
        return replace(context, planned=adopted_tasks(db, twin, instant))


def _is_past(backend: Backend, twin: Twin, as_of: datetime) -> bool:
    """A client's "now" is a little behind ours, and must still see a commit that is dated in the future."""
    present = present_of(twin)
    if twin.clock == "live" and present - CLOCK_SKEW < as_of < present:
        with backend.engine.begin() as db:
            return not commits.ahead_of(db, twin.id, present)
    return as_of < present


def _load(backend: Backend, twin: Twin, instant: datetime, is_past: bool) -> TwinContext:
    current, engine = require_model(twin), backend.engine
    warnings = []
    with engine.begin() as db:
        eligible = newest_version(db, twin.id, known_by=instant)
        is_behind = len(orders.unclassified(db, twin.id, current, limit=_WORTH_SAVING)) >= _WORTH_SAVING
    if eligible is None:
        warnings.append(
            "Every stored model has seen data after as_of, so one was learned for this answer alone."
        )
        return _learned(backend, twin, instant, is_past).warning(warnings)
    if eligible.version < current:
        warnings.append(
            f"The current model has seen data after as_of, so version {eligible.version} is used."
        )
    elif is_behind:
        update_closures(engine, twin.id, current)
    model = load_model(engine, twin, eligible.version)
    with repeatable_read(engine) as db:
        context = _stored(db, twin, model, eligible.version, instant, is_past)
    remedy = "post a snapshot of those that are truly open"
    require_within(backend.settings, "max_open_orders", len(context.state.orders), "open orders", remedy)
    return context.warning(warnings)


@lru_cache(maxsize=8)
def _builder(key: ModelKey) -> StateBuilder:
    return StateBuilder(key.model)


def _learned(backend: Backend, twin: Twin, as_of: datetime, is_past: bool) -> TwinContext:
    with repeatable_read(backend.engine) as db:
        log, snapshot = log_until(db, twin, as_of), current_snapshot(db, twin.id, as_of)
        ahead = frozenset() if is_past else commits.ahead_of(db, twin.id, as_of)
        statuses = statuses_at(db, twin.id, as_of, snapshot, ahead)
    current = load_model(backend.engine, twin, require_model(twin))
    model = learn_from(
        log, snapshot, as_of, twin.timezone, None, current.endings, current.stated_capacity
    ).model
    with repeatable_read(backend.engine) as db:
        model = with_stock_steps_of(current, model, log, past_positions(db, twin, as_of))
        context = replace(context_in(log, model, snapshot, as_of, twin.timezone), ahead=ahead)
        return _with_live_data(db, twin, context, snapshot, statuses, is_past)


def _stored(
    db: Connection, twin: Twin, model: Model, version: int, as_of: datetime, is_past: bool
) -> TwinContext:
    """What `context_in` gives for the whole log, from the events of the orders that may be open."""
    snapshot = snapshot_in_force(db, twin.id, as_of)
    unsettled = orders.unsettled(db, twin.id, version, as_of, since=snapshot.as_of if snapshot else None)
    ids = {*unsettled, *(order.id for order in (snapshot.orders if snapshot else ()))}
    ids.update(replaced_after(db, twin.id, as_of))
    if model.setups:  # the order that an agent was last set up for may be closed
        ids.update(orders.newest_finished(db, twin.id, version, as_of, NEWEST_FINISHED, but=())["order_id"])
    ahead = frozenset() if is_past else commits.ahead_of(db, twin.id, as_of)
    statuses = statuses_at(db, twin.id, as_of, snapshot, ahead)
    stopped = stopped_among(statuses)
    left_out, finished = {*ids, *stopped["order_id"]}, END_SCHEMA.to_frame()
    if model.predictor and (since := model.predictor.learned_at) < as_of:
        finished = orders.finished_between(db, twin.id, version, since, as_of, NEWEST_FINISHED, left_out)
    events, dated = events_and_terms(db, twin.id, {*ids, *finished["order_id"]}, as_of)
    snapshot = snapshot and amended(snapshot, dated, as_of)
    recent = ordered_until(Log(events, terms.terms_at(dated, as_of), stopped), as_of)
    may_be_open = ~pl.col("order_id").is_in(finished["order_id"].implode())
    log = Log(recent.events.filter(may_be_open), recent.orders.filter(may_be_open), recent.stopped)
    state = _builder(ModelKey(model)).state(log, as_of, snapshot, twin.timezone)
    if state.history and len(finished):
        state = replace(state, history=state.history.with_finished(finished, recent))

    closures = orders.newest_finished(db, twin.id, version, as_of, PAST_ORDERS, but=left_out)
    if closed := ids - {entry.order.id for entry in state.orders} - set(stopped["order_id"]):
        events = log.events.filter(pl.col("order_id").is_in(closed))
        closures = pl.concat([closures, closures_of(model, events, dated, twin.timezone)])
    context = TwinContext(model, state, past_orders(closures, state), version, ahead=ahead)
    if crowded := crowding_warnings(dated.filter(pl.col("known_at") <= as_of)):
        context = context.warning(crowded)
    return _with_live_data(db, twin, context, snapshot, statuses, is_past)


def _with_live_data(
    db: Connection,
    twin: Twin,
    context: TwinContext,
    snapshot: Snapshot | None,
    statuses: pl.DataFrame,
    is_past: bool,
) -> TwinContext:
    context = with_statuses(db, twin.id, context, statuses, snapshot)
    context = with_commits(db, twin.id, with_arrivals(db, twin, context, snapshot), statuses, snapshot)
    ids = [*(entry.order.id for entry in context.state.orders), *context.held]
    context = replace(context, expedited=expedited_at(db, twin.id, ids, context.state.as_of))
    return with_position(db, twin, with_conditions(db, twin, context, snapshot), is_past)


def read_state(backend: Backend, twin_name: str, as_of: datetime | None) -> StateView:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    context = load_context(backend, twin, as_of)
    return context.stamp(describe_state(context.model, context.state, plan=context.plan))
