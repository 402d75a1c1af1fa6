"""The SimPy engine's records of an open order, its parallel branches and their queued tasks."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce
from math import inf
from operator import or_
from typing import NamedTuple

import simpy

from app.core.compilation import NONE, Row
from app.simulation.tables import Visit


@dataclass(eq=False)
class LiveOrder:
    row: Row
    visits: Counter[int] = field(default_factory=Counter)
    branches: list[Branch] = field(default_factory=list)
    timers: dict[int, RunningTimer] = field(default_factory=dict)
    """By node."""

    @property
    def timers_over(self) -> int:
        """The bits of the timers that some branch is under."""
        return reduce(or_, (branch.timers for branch in self.branches), 0)


class RunningTimer(NamedTuple):
    visit: Visit
    expires_at: float


@dataclass(eq=False)
class Branch:
    order: LiveOrder
    visit: Visit
    timers: int
    """The bits of the timers that it is under."""
    process: simpy.Process = field(init=False)
    job: QueuedTask | None = None
    delayed: bool = False
    awaits_stock: bool = False


@dataclass(eq=False)
class QueuedTask:
    """One visit of an order to a task."""

    order: Row
    visit: Visit
    done: simpy.Event
    since: float
    """The start of this stay: joining the queue, or the last interruption."""
    agent: int = NONE
    priority: float = 0.0
    tie_breaks: tuple[float, ...] = ()
    expected: float = 0.0
    work: float | None = None
    """Left at `started_at`. It is drawn when work first starts, as it depends on who does it."""
    worked: float = 0.0
    started_at: float = inf
    first_started_at: float = inf
    ending: simpy.Event | None = None
    seat: Row | None = None
    """Whose setup it uses."""
    setup_time: float = 0.0
    """All that was added to its work for setups. `worked` leaves that out."""

    @property
    def seniority(self) -> tuple[float, ...]:
        """By arrival in the queue, then by release, then by position in the state."""
        return (
            self.visit.joined_at,
            self.order.released_at,
            self.order.serial,
            self.visit.node,
            self.visit.number,
        )

    @property
    def turn(self) -> tuple[float, ...]:
        return -self.priority, *(-key for key in self.tie_breaks), *self.seniority
