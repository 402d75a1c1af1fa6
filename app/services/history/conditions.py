"""What the floor reports beside events: orders that arrive, and the conditions under which work goes on."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated

import polars as pl
from pydantic import Field, TypeAdapter
from sqlalchemy import Connection

from app.analysis.scenarios.conditions import ArrivalRate, Condition, model_under, state_under
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Name
from app.core.limits import ORDERS
from app.discovery.state.inactivity import InactivityModel
from app.process.caching import per_model
from app.process.log import INSTANT, Log, order_table
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, State
from app.services.backend import Backend
from app.services.jobs.triggers import notice_log
from app.services.twins.context import TwinContext
from app.services.twins.models import load_model
from app.services.twins.twins import present_of, require_twin
from app.store.history import arrivals, conditions, orders, terms
from app.store.jobs import recurring
from app.store.twins.twins import Twin, lock_twin, note_data

_CONDITION: TypeAdapter[Condition] = TypeAdapter(Condition)
_silence = per_model(InactivityModel)


class Arrival(OrderTerms):
    """Without `released_at`, the order is released at the twin's present when it is first reported."""

    id: Name


class ArrivalBatch(Document):
    orders: Annotated[tuple[Arrival, ...], Field(min_length=1), ORDERS]


class Arrived(Document):
    orders: int
    """Orders that had not been reported before."""


class ConditionBatch(Document):
    conditions: Annotated[tuple[Condition, ...], Field(min_length=1)]


class Conditions(Document):
    as_of: Instant
    conditions: tuple[Condition, ...]
    """The last on each subject, unless it is over. Oldest first."""


def record_arrivals(db: Connection, twin: Twin, reports: Sequence[tuple[Arrival, datetime]]) -> int:
    """Each with the instant at which it was reported. A second report can change terms, not the release."""
    releases = arrivals.known_releases(db, twin.id, [arrival.id for arrival, _ in reports])
    dated: dict[tuple[str, datetime], Order] = {}
    for arrival, now in reports:
        is_repeat = arrival.id in releases
        released_at = releases.setdefault(arrival.id, arrival.released_at or now)
        if arrival.lost_at and arrival.lost_at < released_at:
            raise InvalidInput(f"order {arrival.id!r}: lost_at lies before its release")
        known_at = max(now, released_at) if is_repeat else released_at
        dated[arrival.id, known_at] = Order(**dict(arrival) | {"released_at": released_at})
    table = order_table(dated.values()).with_columns(
        known_at=pl.Series([at for _, at in dated], dtype=INSTANT)
    )
    notice_log(db, twin.id, Log(orders=table.drop("known_at")))
    if changed := terms.add_terms(db, twin.id, table):
        orders.drop_closures(db, twin.id, changed)  # a lead time counts from the release
    note_data(db, twin.id, max(releases.values()))
    return arrivals.add_arrivals(db, twin.id, releases)


def record_conditions(db: Connection, twin: Twin, reports: Sequence[tuple[Condition, datetime]]) -> None:
    """Each with the instant at which it was reported."""
    dated = {(c.subject(), c.at or now): c.dated(now).model_dump_json() for c, now in reports}
    if recurring.awaits_news(db, twin.id) and _disturb(db, twin, reports):
        recurring.note_news(db, twin.id, ["disturbance"])
    conditions.save_conditions(db, twin.id, dated)
    if instants := [condition.at for condition, _ in reports if condition.at]:
        note_data(db, twin.id, max(instants))


def _disturb(db: Connection, twin: Twin, reports: Sequence[tuple[Condition, datetime]]) -> bool:
    """A sensor that repeats itself disturbs nothing, and nor does the drift of an arrival rate."""

    def gist(condition: Condition) -> str:
        return condition.model_dump_json(exclude={"at", "until", "lasts"})

    now = reports[-1][1]
    held = {gist(one) for one in _newest_conditions(db, twin, now) if not one.is_over(now)}
    return any(gist(one) not in held for one, _ in reports if not isinstance(one, ArrivalRate))


def check_condition(backend: Backend, twin: Twin, condition: Condition, now: datetime) -> None:
    """A twin that has no model yet takes any name."""
    dated = condition.dated(now)
    if dated.at and dated.is_over(dated.at):
        raise InvalidInput("the condition is over before it begins; send a later `until`, or an earlier `at`")
    if twin.model_version:
        dated.applied_to(load_model(backend.engine, twin.id, twin.model_version), twin.timezone)


def post_arrivals(backend: Backend, twin_name: str, batch: ArrivalBatch) -> Arrived:
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        now = present_of(twin)
        return Arrived(orders=record_arrivals(db, twin, [(arrival, now) for arrival in batch.orders]))


def post_conditions(backend: Backend, twin_name: str, batch: ConditionBatch) -> Conditions:
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        now = present_of(twin)
        for index, condition in enumerate(batch.conditions):
            try:
                check_condition(backend, twin, condition, now)
            except InvalidInput as error:
                raise InvalidInput(f"conditions[{index}] ({condition.type}): {error}") from None
        record_conditions(db, twin, [(condition, now) for condition in batch.conditions])
    return read_conditions(backend, twin_name, None)


def read_conditions(backend: Backend, twin_name: str, as_of: datetime | None) -> Conditions:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        as_of = as_of or present_of(twin)
        newest = _newest_conditions(db, twin, as_of)
    return Conditions(as_of=as_of, conditions=tuple(one for one in newest if not one.is_over(as_of)))


def _newest_conditions(db: Connection, twin: Twin, as_of: datetime) -> list[Condition]:
    return [_CONDITION.validate_json(text) for text in conditions.newest_conditions(db, twin.id, as_of)]


def with_floor_reports(
    db: Connection, twin: Twin, situation: TwinContext, snapshot: Snapshot | None
) -> TwinContext:
    """The situation with the orders that have only just arrived, and under the conditions of its instant."""
    model, state = situation.model, situation.state
    if waiting := _not_begun(db, twin, model, state, snapshot):
        state = replace(state, orders=(*state.orders, *waiting))
    if not (reported := _newest_conditions(db, twin, state.as_of)):
        return replace(situation, state=state)
    state, held = state_under(model, state, reported, snapshot.as_of if snapshot else None)
    return replace(situation, model=model_under(model, held, state.timezone), state=state, conditions=held)


def _not_begun(
    db: Connection, twin: Twin, model: Model, state: State, snapshot: Snapshot | None
) -> list[OpenOrder]:
    """A later snapshot decides for itself whether they are open, and one that stays silent is given up."""
    as_of = state.as_of
    abandoned = as_of - timedelta(seconds=_silence(model).abandoned_after)
    ids = set(
        arrivals.not_begun(db, twin.id, max(abandoned, snapshot.as_of) if snapshot else abandoned, as_of)
    )
    if not (ids := ids - {entry.order.id for entry in state.orders}):
        return []
    known = terms.terms_at(terms.dated_terms(db, twin.id, ids), as_of).rename({"order_id": "id"})
    rows = known.filter((pl.col("lost_at") >= as_of).fill_null(True)).sort("released_at", "id").to_dicts()
    return [OpenOrder(Order(**row | {"profit": json.loads(row["profit"] or "null")})) for row in rows]
