"""Records operating conditions: agent status, staffing, arrival rate and processing time."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Annotated

from pydantic import Field, TypeAdapter
from sqlalchemy import Connection

from app.analysis.scenarios.conditions import ArrivalRate, Condition, model_under, state_under
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from app.services.erasure.aliases import Aliases
from app.services.twins.context import TwinContext
from app.services.twins.models import load_model
from app.services.twins.twins import present_of, require_twin
from app.store.history import conditions
from app.store.jobs import recurring
from app.store.twins.twins import Twin, advance_newest_data, lock_twin

_CONDITION: TypeAdapter[Condition] = TypeAdapter(Condition)


class ConditionBatch(Document):
    conditions: Annotated[tuple[Condition, ...], Field(min_length=1)]


class Conditions(Document):
    as_of: Instant
    conditions: tuple[Condition, ...]
    """The last on each subject, unless it is over. Oldest first."""


def record_conditions(db: Connection, twin: Twin, reports: Sequence[tuple[Condition, datetime]]) -> None:
    """Stores conditions, each with its report time, and fires the `disturbance` trigger."""
    dated = {(c.subject(), c.at or now): c.dated(now).model_dump_json() for c, now in reports}
    if recurring.has_triggers(db, twin.id) and _is_disturbance(db, twin, reports):
        recurring.fire_triggers(db, twin.id, ["disturbance"])
    conditions.save_conditions(db, twin.id, dated)
    if instants := [condition.at for condition, _ in reports if condition.at]:
        advance_newest_data(db, twin.id, max(instants))


def _is_disturbance(db: Connection, twin: Twin, reports: Sequence[tuple[Condition, datetime]]) -> bool:
    """A repeated sensor reading is no disturbance, and nor is a change in the arrival rate."""

    def gist(condition: Condition) -> str:
        return condition.model_dump_json(exclude={"at", "until", "lasts"})

    now = reports[-1][1]
    held = {gist(one) for one in _newest_conditions(db, twin, now) if not one.is_over(now)}
    return any(gist(one) not in held for one, _ in reports if not isinstance(one, ArrivalRate))


def check_condition(backend: Backend, twin: Twin, condition: Condition, now: datetime) -> None:
    """Validates a condition against the current model. A twin with no model accepts any name."""
    dated = condition.dated(now)
    if dated.at and dated.is_over(dated.at):
        raise InvalidInput("the condition is over before it begins; send a later `until`, or an earlier `at`")
    if twin.model_version:
        dated.applied_to(load_model(backend.engine, twin, twin.model_version), twin.timezone)


def post_conditions(backend: Backend, twin_name: str, batch: ConditionBatch) -> Conditions:
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        now, batch = present_of(twin), Aliases(db, twin).in_document(batch)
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


def with_conditions(
    db: Connection, twin: Twin, context: TwinContext, snapshot: Snapshot | None
) -> TwinContext:
    """Applies the conditions in force at the state's instant to the model and the state."""
    model, state = context.model, context.state
    if not (reported := _newest_conditions(db, twin, state.as_of)):
        return context
    state, held = state_under(model, state, reported, snapshot.as_of if snapshot else None)
    return replace(context, model=model_under(model, held, state.timezone), state=state, conditions=held)
