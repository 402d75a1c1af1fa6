"""The live state: where each open order stands in a model at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from app.process.orders import Order
from app.process.snapshot import Availability


@dataclass(frozen=True, slots=True)
class Position:
    """Where one branch of an order stands."""

    chances: Mapping[str, float]
    """The node at which it waits, with probability 1; or several, while the events do not yet tell which."""
    since: datetime
    """When it got there."""
    after: str | None = None
    """The task that it completed last."""
    agent: str | None = None
    """At a task, who works on it or has it in their queue."""
    started_at: datetime | None = None
    """When work on the task began; None while it waits."""
    worked: float | None = None
    """Seconds of work done, where interruptions make that less than the time since `started_at`."""
    interrupted: bool = False
    """The work was begun, but is back in the queue."""
    timers: Mapping[str, datetime | None] = field(default_factory=dict)
    """When each timer on this node started, or None if it has expired. One not listed started at `since`."""

    @property
    def node(self) -> str:
        """The likeliest node."""
        return max(self.chances, key=self.chances.__getitem__)


@dataclass(frozen=True, slots=True)
class OpenOrder:
    order: Order
    positions: tuple[Position, ...] = ()
    """Empty for an order that is still at the start."""
    visits: Mapping[str, int] = field(default_factory=dict)
    """How often it entered each node before its positions. A parallel merge counts each branch."""
    slowness: tuple[float, float] = (0.0, 1.0)
    """The mean and variance of its slowness, a standard normal until its steps so far tell more."""


@dataclass(frozen=True, slots=True)
class State:
    as_of: datetime
    orders: tuple[OpenOrder, ...] = ()
    """Orders released after `as_of` may be listed too: they arrive then."""
    agents: tuple[Availability, ...] = ()
    timezone: str = "UTC"
    warnings: tuple[str, ...] = ()
    inferred: bool = False
    """No snapshot says which orders are open, so those that the log leaves out are missing."""
