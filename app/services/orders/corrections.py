"""Changes an order's terms or status from an instant on, and replaces its history."""

import json
from datetime import datetime
from typing import Annotated, Any, Literal, Self

import polars as pl
from pydantic import ConfigDict, Field, model_validator
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Name
from app.core.limits import EVENTS
from app.process.log import INSTANT, Event, Log, order_table, terms_in
from app.process.orders import MOST_ATTRIBUTES, OrderTerms, is_unknown
from app.services.backend import Backend
from app.services.history.events import record_events
from app.services.history.newest_data import find_newest_data
from app.services.history.statuses import review_drops
from app.services.history.terms import record_terms
from app.services.keys import has_role
from app.services.orders.lookup import OrderDetail, no_such_order, read_order
from app.services.problems import Forbidden
from app.services.twins.closed_orders import update_closures_now
from app.services.twins.twins import present_of, require_twin
from app.store.history import arrivals, commits, events, expedites, orders, statuses, terms
from app.store.history.replacements import backdate_replacements
from app.store.history.search import first_known_at
from app.store.history.snapshots import snapshot_in_force
from app.store.jobs import recurring
from app.store.keys import Key
from app.store.twins.twins import Twin, lock_twin

_FIELD_OF = {field.alias or name: name for name, field in OrderTerms.model_fields.items()}
_CLEARABLE = [name for name in _FIELD_OF if name not in ("id", "released_at")]


class OrderChange(OrderTerms):
    """A term that is left out keeps its value, and one that is null is cleared. So is each attribute."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"due_at": "2026-01-12", "status": "on_hold"}]})

    at: Instant | None = None
    """From when the change holds. By default the twin's present."""
    status: Literal["open", "on_hold", "cancelled"] | None = None
    expedited: bool | None = None
    """An expedited order goes first in every queue. A quote tells beforehand whom that would hold up."""
    clear: Annotated[tuple[Name, ...], Field(max_length=2 * MOST_ATTRIBUTES)] = ()
    """Terms to clear, as a null does: `due_at`, or `attributes.colour` for one attribute."""

    @model_validator(mode="before")
    @classmethod
    def _nulls_clear(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or not isinstance(clear := fields.get("clear", ()), list | tuple):
            return fields
        nulls = [name for name in (*_CLEARABLE, "released_at") if fields.get(name, True) in (None, [])]
        if isinstance(attributes := fields.get("attributes"), dict):
            nulls += [f"attributes.{name}" for name, value in attributes.items() if is_unknown(value)]
        return fields | {"clear": [*clear, *nulls]}

    @model_validator(mode="after")
    def _can_be_cleared(self) -> Self:
        for name in self.clear:
            if name not in _CLEARABLE and not name.startswith("attributes."):
                raise ValueError(f"{name!r} cannot be cleared; these can: {', '.join(_CLEARABLE)}")
        return self


class OrderEvent(Event):
    order_id: Name = Field(default_factory=str)
    """By default the order in the address."""


class OrderHistory(Document):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"events": [{"activity": "Pack", "completed_at": "2026-01-05T09:00:00Z"}]}]
        }
    )

    events: Annotated[list[OrderEvent], EVENTS]
    """All of the order's events. Those of one instant keep this order."""


def change_order(
    backend: Backend, twin_name: str, order_id: str, change: OrderChange, key: Key | None = None
) -> OrderDetail:
    """Returns the order at the twin's present, or at the change if that is later."""
    if change.id not in (None, order_id):
        raise InvalidInput("an order's id cannot be changed; leave it out")
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        if key and not has_role(key, "ingest"):
            _require_own_cancellation(db, twin, order_id, change, key)
        if (first := first_known_at(db, twin.id, order_id)) is None:
            raise no_such_order(twin, order_id)
        at = max(change.at or commits.next_change_at(db, twin.id, order_id, present_of(twin)), first)
        _change_terms(db, twin, change.model_copy(update={"id": order_id}).in_zone(twin.timezone), at)
        if change.status:
            statuses.save_status(db, twin.id, order_id, change.status, at)
        if change.expedited is not None:
            expedites.save_expedite(db, twin.id, order_id, at, expedited=change.expedited)
        if recurring.has_triggers(db, twin.id):
            recurring.fire_triggers(db, twin.id, ["disturbance"])
    return read_order(backend, twin_name, order_id, at if at > present_of(twin) else None)


def _require_own_cancellation(
    db: Connection, twin: Twin, order_id: str, change: OrderChange, key: Key
) -> None:
    present = present_of(twin)
    snapshot = snapshot_in_force(db, twin.id, present)
    listed = [order.id for order in (snapshot.orders if snapshot else ())]
    commit = commits.unreported(db, twin.id, present, listed, [order_id]).get(order_id)
    only_cancels = change.model_dump(exclude_defaults=True, exclude={"id"}) == {"status": "cancelled"}
    if not (only_cancels and commit and commit.key_id == key.id):
        raise Forbidden(
            f"this takes a key with the role ingest. Key {key.id} may only send "
            '{"status": "cancelled"} for an order that it committed, and that the ERP has not reported'
        )


def _change_terms(db: Connection, twin: Twin, change: OrderChange, at: datetime) -> None:
    row = order_table([change])
    if not change.clear and not terms_in(row.row(0, named=True)):
        return
    rows = terms.terms_at(terms.dated_terms(db, twin.id, row["order_id"].to_list()), at).to_dicts()
    before = OrderTerms(**terms_in(rows[0] if rows else {}))
    emptied = before.model_copy(update={_FIELD_OF[name]: None for name in change.clear if name in _FIELD_OF})
    emptied.updated_by(change).require_dates_in_order()
    removed = [
        name for name in before.attributes or () if {"attributes", f"attributes.{name}"} & set(change.clear)
    ]
    attributes = dict.fromkeys(removed) | (change.attributes or {})
    cleared = " ".join(sorted({name.partition(".")[0] for name in change.clear}))
    dated = row.with_columns(
        attributes=pl.lit(json.dumps(attributes, ensure_ascii=False) if attributes else None, pl.String),
        known_at=pl.lit(at, INSTANT),
        cleared=pl.lit(cleared or None, pl.String),
    )
    record_terms(db, twin, dated)


def replace_history(backend: Backend, twin_name: str, order_id: str, history: OrderHistory) -> OrderDetail:
    """Unlike a change of terms, this rewrites the past: it says what really happened."""
    for index, event in enumerate(history.events):
        if event.order_id not in ("", order_id):
            raise InvalidInput(f"events[{index}] is of order {event.order_id!r}; leave its order_id out")
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        old = events.stored_events(db, twin.id, [order_id])
        if not history.events and terms.dated_terms(db, twin.id, [order_id]).is_empty():
            if old.is_empty():
                raise no_such_order(twin, order_id)
            raise InvalidInput("with no events, nothing would be left of the order; DELETE it instead")
        events.replace_events(db, twin.id, old["id"].to_list(), old.clear())
        orders.drop_spans(db, twin.id, [order_id])
        arrivals.forget_beginnings(db, twin.id, [order_id])
        backdate_replacements(db, twin.id, order_id)
        record_events(db, twin, [event.model_copy(update={"order_id": order_id}) for event in history.events])
        review_drops(db, twin.id, [order_id])
        if (newest := Log(old).newest) and twin.newest_data_at and newest >= twin.newest_data_at:
            find_newest_data(db, twin)
        if history.events:
            update_closures_now(db, twin.id, [order_id])
    return read_order(backend, twin_name, order_id)
