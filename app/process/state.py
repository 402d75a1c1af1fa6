"""The live state: where each open order stands in a model at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Self

import polars as pl

from app.process.log import FIRST_SEEN, Log
from app.process.model import Model
from app.process.orders import Order
from app.process.snapshot import Availability
from app.process.stock.position import Stock

NEWEST_FINISHED = 800
"""How many of the orders that finished last tell the twin's recent errors."""
END_SCHEMA = pl.Schema({"order_id": pl.String(), "end": pl.Float64()})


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
    setup_time: float = 0
    """The seconds of setup with which the work began. They count among those worked."""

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
    finished: pl.DataFrame = field(default_factory=END_SCHEMA.to_frame)
    """The newest orders to finish since the predictor was learned, and when, in seconds since 1970."""
    recent: Log = field(default_factory=Log)
    """The events and terms of those and of the open orders."""
    unlogged: frozenset[str] = frozenset()
    """The orders that a snapshot shows further on than their events do."""
    added: frozenset[str] = frozenset()
    """The orders that a what-if or a commit added to the state."""
    dormant_from: Mapping[str, float] = field(default_factory=dict)
    """When each open order's inactivity reaches the model's `dormant_after`, in seconds since 1970."""

    @cached_property
    def dormant(self) -> frozenset[str]:
        """Inactivity counts only until the newest finished order began. Behind a stoppage all orders wait."""
        if not self.dormant_from:
            return frozenset()
        finished = self.recent.events.join(self.finished, on="order_id", how="semi")
        begun = finished.group_by("order_id").agg(first=FIRST_SEEN.min()).select(pl.max("first")).item()
        until = max((at.timestamp() for at in (begun, self.model.learned_until) if at), default=0)
        return frozenset(name for name, since in self.dormant_from.items() if since < until)

    def with_finished(self, ends: pl.DataFrame, log: Log) -> Self:
        """With further orders that have finished, whose events and terms are in `log`."""
        since = self.model.predictor.learned_at.timestamp() if self.model.predictor else 0
        finished = pl.concat([self.finished, ends]).filter(pl.col("end") > since)
        finished = finished.sort("end", "order_id").tail(NEWEST_FINISHED)
        gone = set(self.finished["order_id"]).difference(finished["order_id"])
        is_kept = ~pl.col("order_id").is_in(pl.Series(list(gone), dtype=pl.String).implode())
        is_added = pl.col("order_id").is_in(
            ends.join(finished, on="order_id", how="semi")["order_id"].implode()
        )
        recent = Log(
            pl.concat([self.recent.events.filter(is_kept), log.events.filter(is_added)]),
            pl.concat([self.recent.orders.filter(is_kept), log.orders.filter(is_added)]),
        )
        return replace(self, finished=finished, recent=recent)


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
    setups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By agent, the family that each of its members is set up for, as far as known. The newest is last."""
    present: tuple[Availability, ...] = ()
    """How many are there now, where people come and go. Unlike `agents`, this is no exception."""

    @property
    def dormant(self) -> frozenset[str]:
        """The open orders that have been inactive for so long that they will most likely never go on."""
        return self.history.dormant if self.history else frozenset()
