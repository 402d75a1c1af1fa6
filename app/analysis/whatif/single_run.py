"""One simulation run as an event log: from the live state, from empty, or replaying past arrivals."""

import json
import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from app.analysis.runs.performance import Measures
from app.analysis.runs.period import InitialState, PeriodAnswer, PeriodQuestion, variants_of, warnings_of
from app.analysis.runs.runner import measures_of
from app.analysis.runs.trace_measures import MEASURES
from app.analysis.scenarios.builder import Version, Versions
from app.analysis.scenarios.changes import DemandChange
from app.analysis.whatif.comparison import Design, with_loop
from app.core.compilation import NONE
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.core.progress import Progress, ignore_progress
from app.process.log import EVENT_SCHEMA, FIRST_SEEN, Event, Log, order_table
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.simulation import Kernel, Plan, Setup, Trace
from app.simulation.tables import DONE, LOST, UNFINISHED

_MOST_EVENTS = 250_000


class SimulationRequest(Design, PeriodQuestion):
    replication: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Which of a forecast's replications to run."""
    replay_from: Instant | None = None
    """Start from the state at this past instant, and let the orders arrive that really did until `as_of`."""

    @model_validator(mode="after")
    def _one_beginning(self) -> Self:
        if self.replay_from and self.warm_up is not None:
            raise ValueError("a replay starts from the state at replay_from; leave warm_up out")
        if self.replay_from and any(isinstance(change, DemandChange) for change in self.changes):
            raise ValueError("a replay has the history's orders, so demand cannot be scaled; send a `burst`")
        return self


class SimulatedOrder(Order):
    outcome: Literal["fulfilled", "lost", "open"]
    ended_at: Instant | None
    earned: float
    actually_finished_at: Instant | None = None
    """In a replay, when the real order was finished."""


class Hindsight(Document):
    """Over the replayed orders that were finished both in the history and in the run."""

    orders: int
    actual_lead_time_seconds: float
    simulated_lead_time_seconds: float


class Simulation(Measures[float], PeriodAnswer):
    """In a replay, `as_of` is `replay_from`."""

    events: tuple[Event, ...]
    """They can be posted to a twin as they are."""
    orders: tuple[SimulatedOrder, ...]
    hindsight: Hindsight | None

    def log(self) -> Log:
        rows = [(e.order_id, e.activity, e.agent, e.started_at, e.completed_at, None) for e in self.events]
        return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(self.orders))


@dataclass(frozen=True)
class Past:
    """What really happened after the state's instant."""

    until: datetime
    log: Log
    finished_at: dict[str, datetime]


def simulate(
    model: Model,
    state: State,
    request: SimulationRequest,
    past: Past | None = None,
    *,
    plan: Plan | None = None,
    versions: Versions | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Runs one replication, and returns its events, orders and performance measures.

    With `past`, the orders that really arrived take the place of random arrivals (trace-driven simulation).
    """
    initial = InitialState(model, state, plan, versions or {})
    if past:
        initial, span = _replaying(initial, past), (past.until - state.as_of).total_seconds()
        request = request.model_copy(update={"horizon": request.horizon or span})
    scenario = replace(initial.scenario(request, request), arrivals_until=-1 if past else None)
    period = initial.period(request, [scenario])
    variant = with_loop(variants_of([scenario], period)[0], request.closed_loop)
    if variant.run_replication:
        trace = variant.run_replication(variant.setup, request.replication, progress or ignore_progress)
    else:
        trace = Kernel(variant.setup, tracing=True).trace(request.replication)
    figures = zip(MEASURES, measures_of(trace, variant.roster).tolist(), strict=True)
    trace = _cut(replace(trace, setup=_Renumbered.of(trace.setup)), variant.roster.instants[-1])
    if (tasks := ((trace.stays["outcome"] == DONE) & (trace.stays["agent"] != NONE)).sum()) > _MOST_EVENTS:
        raise InvalidInput(
            f"the run has {tasks:,} events, and a result holds {_MOST_EVENTS:,}; shorten the horizon"
        )
    orders = _orders(trace, past.finished_at if past else {})
    return Simulation(
        as_of=state.as_of,
        seed=request.seed,
        warnings=warnings_of(variant),
        horizon_seconds=period.horizon,
        warm_up_seconds=period.warm_up,
        events=tuple(Event.model_construct(**row) for row in trace.log().events.iter_rows(named=True)),
        orders=orders,
        hindsight=_hindsight(orders),
        **{name: None if np.isnan(figure) else figure for name, figure in figures},
    )


def _cut(trace: Trace, end: float) -> Trace:
    """The stays and exits as they stood at `end`."""
    stays, exits = trace.stays[trace.stays["since"] <= end], trace.exits[trace.exits["released_at"] <= end]
    stays["started_at"][stays["started_at"] > end] = np.inf
    exits["profit"][exits["ended_at"] > end] = 0
    for rows in (stays, exits):
        rows["outcome"][rows["ended_at"] > end] = UNFINISHED
        rows["ended_at"] = np.minimum(rows["ended_at"], end)
    return replace(trace, stays=stays, exits=exits)


@dataclass(frozen=True)
class _Renumbered(Setup):
    """Arrivals are numbered on from those of an earlier run that was imported and is still open."""

    taken: int = 0

    @classmethod
    def of(cls, setup: Setup) -> Self:
        numbers = (re.fullmatch(r"arrival-([0-9]{1,15})", name) for name in setup.orders)
        return cls(**vars(setup), taken=max((int(found[1]) for found in numbers if found), default=0))

    def order_id(self, serial: int) -> str:
        return super().order_id(serial if serial < len(self.orders) else serial + self.taken)


def _replaying(initial: InitialState, past: Past) -> InitialState:
    since = initial.state.as_of
    firsts = past.log.events.group_by("order_id").agg(first=FIRST_SEEN.min())
    rows = (
        firsts.join(past.log.orders, on="order_id", how="full", coalesce=True)
        .with_columns(released_at=pl.min_horizontal("first", "released_at"))
        .filter(pl.col("first").fill_null(pl.col("released_at")) > since)
        .sort("released_at", "order_id")
        .drop("first")
        .rename({"order_id": "id"})
    )
    later = [OpenOrder(_order(row)) for row in rows.iter_rows(named=True)]

    def with_later(state: State) -> State:
        known = {entry.order.id for entry in state.orders}
        return replace(state, orders=(*state.orders, *(e for e in later if e.order.id not in known)))

    versions = {number: Version(v.model, with_later(v.state)) for number, v in initial.versions.items()}
    return replace(initial, state=with_later(initial.state), versions=versions)


def _order(row: dict[str, Any]) -> Order:
    return Order.model_validate(row | {"profit": json.loads(row["profit"] or "null")})


def _orders(trace: Trace, finished_at: dict[str, datetime]) -> tuple[SimulatedOrder, ...]:
    def simulated(order: Order, ended_at: float, outcome: int, profit: float) -> SimulatedOrder:
        return SimulatedOrder(
            **{name: getattr(order, name) for name in Order.model_fields},
            outcome="fulfilled" if outcome == DONE else "lost" if outcome == LOST else "open",
            ended_at=trace.setup.instant(ended_at) if outcome in (DONE, LOST) else None,
            earned=profit,
            actually_finished_at=finished_at.get(order.id),
        )

    exits = np.sort(trace.exits, order="order")[["ended_at", "outcome", "profit"]].tolist()
    return tuple(simulated(order, *row) for order, row in zip(trace.orders(), exits, strict=True))


def _hindsight(orders: tuple[SimulatedOrder, ...]) -> Hindsight | None:
    pairs = [
        [(end - order.released_at).total_seconds() for end in (order.actually_finished_at, order.ended_at)]
        for order in orders
        if order.actually_finished_at and order.ended_at and order.outcome == "fulfilled"
    ]
    if not pairs:
        return None
    actual, simulated = np.mean(pairs, axis=0).tolist()
    return Hindsight(
        orders=len(pairs), actual_lead_time_seconds=actual, simulated_lead_time_seconds=simulated
    )
