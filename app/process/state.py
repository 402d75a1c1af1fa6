"""The live state: where each open order stands in a model at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self

import polars as pl

from app.process.log import Log
from app.process.model import Model
from app.process.orders import Order
from app.process.snapshot import Availability
from app.process.stock.position import Stock

NEWEST_FINISHED = 300
"""How many of the orders that finished last tell the present pace."""
SPAN_SCHEMA = pl.Schema({"release": pl.Float64(), "end": pl.Float64()})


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


@dataclass(frozen=True)
class StateHistory:
    """What a state was built from, as far as the model's predictor reads it."""

    model: Model
    """The one that the orders were placed in, with no changes or conditions applied."""
    events: Log = field(default_factory=Log)
    """Those of the open orders."""
    finished: pl.DataFrame = field(default_factory=SPAN_SCHEMA.to_frame)
    """The newest orders to finish since the predictor was learned, in seconds since 1970."""
    unlogged: frozenset[str] = frozenset()
    """The orders that a snapshot shows further on than their events do."""
    supposed: frozenset[str] = frozenset()
    """The orders that a what-if or a commit added to the state."""

    def with_finished(self, more: pl.DataFrame) -> Self:
        since = self.model.predictor.learned_at.timestamp() if self.model.predictor else 0
        finished = pl.concat([self.finished, more]).filter(pl.col("end") > since)
        return replace(self, finished=finished.sort("end", "release").tail(NEWEST_FINISHED))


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
    history: StateHistory | None = field(default=None, compare=False, repr=False)
    stock: Stock | None = None
