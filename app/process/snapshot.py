"""What an ERP reports at one instant: its open orders and who is available."""

from collections import Counter
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.core.fields import Document, Instant, Name
from app.core.limits import ORDERS
from app.process.orders import Order


class ActiveTask(Document):
    task: Name
    agent: Name | None = None
    started_at: Instant | None = None
    """Without it the task is waiting in the agent's queue."""


class SnapshotOrder(Order):
    done: tuple[Name, ...] = ()
    """Ids of the tasks completed so far, in order."""
    active: ActiveTask | tuple[ActiveTask, ...] | None = None
    """The task under way, or several on parallel branches."""

    @property
    def active_tasks(self) -> tuple[ActiveTask, ...]:
        return (self.active,) if isinstance(self.active, ActiveTask) else self.active or ()


class Availability(Document):
    id: Name
    available: bool = True
    count: Annotated[int, Field(ge=0, le=100_000)] | None = None
    """How many of a group of identical agents are present, where that differs from the model."""
    until: Instant | None = None
    """When the agent is back to normal. Without it, not within any forecast."""
    setups: Annotated[tuple[Name, ...], Field(max_length=1000)] = ()
    """The family that the agent is set up for; in a group, one for each member."""


class Snapshot(Document):
    as_of: Instant
    orders: Annotated[tuple[SnapshotOrder, ...], ORDERS] = ()
    agents: tuple[Availability, ...] = ()

    def in_zone(self, timezone: str) -> Self:
        """See `OrderTerms.in_zone`."""
        return self.model_copy(update={"orders": tuple(order.in_zone(timezone) for order in self.orders)})

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        for kind, entries in (("order", self.orders), ("agent", self.agents)):
            for name, times in Counter(entry.id for entry in entries).most_common(1):
                if times > 1:
                    raise ValueError(f"{kind} {name!r} is listed {times} times; list it once")
        return self
