"""The kinds of data that an MQTT message can carry. A topic rule names one of `TARGETS`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Generic, TypeVar

from pydantic import BaseModel
from sqlalchemy import Connection

from app.analysis.scenarios.conditions import AgentStatus, ArrivalRate, ProcessingTime, Staffing
from app.jobshop.snapshot import JobLocation, ShopMachineStatus, VehicleStatus
from app.process.log import Event
from app.services.backend import Backend
from app.services.history.arrivals import Arrival, record_arrivals
from app.services.history.conditions import check_condition, record_conditions
from app.services.history.events import record_events
from app.services.jobshop.reports import record_reports
from app.store.history.events import stored_events
from app.store.twins.twins import Twin

Item = TypeVar("Item", bound=BaseModel)


@dataclass(frozen=True)
class Target(Generic[Item]):
    name: str
    item: type[Item]
    """What the fields of a message are validated as."""
    record: Callable[[Connection, Twin, Sequence[tuple[Item, datetime]]], object]
    """Stores items, each with the twin's present when it came. The twin is locked.

    An `InvalidInput` makes a dead letter of the message that caused it.
    """
    bare: str | None = None
    """The field that a payload such as `down` or `3` is the value of."""
    check: Callable[[Backend, Twin, Item, datetime], object] | None = None
    """Raises `InvalidInput` for an item that does not fit the twin."""
    times: tuple[str, ...] = ()
    """If a message has none of these fields, the last of them is the twin's present."""

    @cached_property
    def fields(self) -> set[str]:
        """A `type` that only tells the kinds of item apart is not among them."""
        own = {field.alias or name: field for name, field in self.item.model_fields.items()}
        return {name for name, field in own.items() if (name, field.default) != ("type", self.name)}


def _record_events(db: Connection, twin: Twin, reports: Sequence[tuple[Event, datetime]]) -> None:
    """Sensors report start and end separately, so an end alone completes the oldest such start."""
    events = [event for event, _ in reports]
    ends = [event for event in events if event.started_at is None]
    if ends:
        stored = stored_events(db, twin.id, {end.order_id for end in ends}).drop("id", "attributes")
        known: dict[tuple[str, str], list[Event]] = defaultdict(list)
        events = [event for event in events if event.started_at]
        for event in (*(Event.model_construct(**row) for row in stored.iter_rows(named=True)), *events):
            known[event.order_id, event.activity].append(event)
        for end in ends:
            alike = known[end.order_id, end.activity]
            events.append(end.model_copy(update={"started_at": _start_of(end, alike)}))
            alike.append(events[-1])
    record_events(db, twin, events)


def _start_of(end: Event, alike: Sequence[Event]) -> datetime | None:
    own = [event for event in alike if end.agent is None or event.agent in (None, end.agent)]
    if end.completed_at is None or any(event.completed_at == end.completed_at for event in own):
        return None
    ended = {event.started_at for event in own if event.completed_at}
    starts = (event.started_at for event in own if event.started_at and event.started_at not in ended)
    return min((start for start in starts if start <= end.completed_at), default=None)


_TARGETS: tuple[Target[Any], ...] = (
    Target("event", Event, _record_events, bare="order_id", times=("started_at", "completed_at")),
    Target("arrival", Arrival, record_arrivals, bare="id"),
    Target("agent_status", AgentStatus, record_conditions, "status", check_condition),
    Target("staffing", Staffing, record_conditions, "count", check_condition),
    Target("arrival_rate", ArrivalRate, record_conditions, "per_hour", check_condition),
    Target("processing_time", ProcessingTime, record_conditions, "mean", check_condition),
    Target("machine_status", ShopMachineStatus, record_reports, bare="status"),
    Target("vehicle_status", VehicleStatus, record_reports, bare="status"),
    Target("job_location", JobLocation, record_reports, bare="job"),
)
TARGETS = {target.name: target for target in _TARGETS}
