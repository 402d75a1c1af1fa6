"""`TwinContext`, the input of every analysis: a model, the state at one instant and past lead times."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self, TypeVar

import polars as pl
from pydantic import BaseModel

from app.analysis import PastOrders, learn
from app.analysis.learning import Drawn
from app.analysis.planning.plans import PlannedTask, plan_of
from app.analysis.scenarios.builder import Version, Versions, with_expedited
from app.analysis.scenarios.conditions import Condition, model_under
from app.discovery import Discovery, Endings, closing_times, discover, live_state
from app.discovery.sequence import in_sequence
from app.process.capacity.knowledge import StatedCapacity
from app.process.log import FIRST_SEEN, INSTANT, LAST_SEEN, Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, State
from app.simulation import Plan

PAST_ORDERS = 2000
"""How many of the newest finished orders the promise from history rests on."""

Answer = TypeVar("Answer", bound=BaseModel)


@dataclass(frozen=True)
class TwinContext:
    model: Model
    state: State
    past: PastOrders = field(default_factory=PastOrders)
    model_version: int | None = None
    """None for a model that is not stored."""
    planned: Sequence[PlannedTask] = ()
    """The tasks of the plan that the agents follow, if there is one."""
    versions: Versions = field(default_factory=dict)
    """The other models that the question names."""
    conditions: Sequence[Condition] = ()
    """The reported operating conditions, already applied to `model`."""
    stopped: Mapping[str, tuple[str, datetime]] = field(default_factory=dict)
    """The orders that are `on_hold` or `cancelled`, each with since when. They are not in `state`."""
    held: Mapping[str, OpenOrder] = field(default_factory=dict)
    """Where each order on hold stands."""
    committed: Mapping[str, datetime | None] = field(default_factory=dict)
    """The orders that only a commit keeps open or on hold, each with when that expires."""
    ahead: frozenset[str] = frozenset()
    """The orders whose commits count although they are dated later. None do in a context of the past."""
    expedited: Mapping[str, datetime] = field(default_factory=dict)
    """The open or held orders that go first in every queue, each with since when."""

    @property
    def plan(self) -> Plan:
        planned = plan_of(self.planned, self.state) if self.planned else {}
        return with_expedited(planned, self.expedited, self.model)

    def warning(self, warnings: Iterable[str]) -> Self:
        """Engines copy the state's warnings into their answers."""
        doubts_first = dict.fromkeys((*self.model.doubts, *warnings, *self.state.warnings))
        return replace(self, state=replace(self.state, warnings=tuple(doubts_first)))

    def stamp(self, answer: Answer) -> Answer:
        """The answer with its `model_version`, which engines do not know."""
        return answer.model_copy(update={"model_version": self.model_version})


def open_ids_in(
    log: Log, snapshot: Snapshot | None, as_of: datetime, timezone: str, endings: Endings | None = None
) -> list[str] | None:
    """The open orders according to the snapshot and later events. None without a snapshot."""
    if snapshot is None:
        return None
    if log.newest is None or log.newest <= snapshot.as_of:
        return [order.id for order in snapshot.orders]
    # It takes a model to tell which orders the later events have ended.
    draft = discover(log, as_of=as_of, timezone=timezone, endings=endings).model
    bare = (order.model_copy(update={"done": (), "active": None}) for order in snapshot.orders)
    listed = snapshot.model_copy(update={"orders": tuple(bare)})  # the draft may know other tasks
    state = live_state(draft, log, as_of=as_of, snapshot=listed, timezone=timezone)
    return [entry.order.id for entry in state.orders]


def learn_from(
    log: Log,
    snapshot: Snapshot | None,
    as_of: datetime,
    timezone: str,
    drawn: Drawn | None = None,
    endings: Endings | None = None,
    stated: StatedCapacity | None = None,
) -> Discovery:
    """Discovers or refreshes a model, using the snapshot to tell which orders are open."""
    log = log.until(as_of)
    open_ids = open_ids_in(log, snapshot, as_of, timezone, endings)
    found = learn(
        log, as_of=as_of, timezone=timezone, open_ids=open_ids, drawn=drawn, endings=endings, stated=stated
    )
    return replace(found, learned_until=max(found.learned_until, snapshot.as_of)) if snapshot else found


def context_in(
    log: Log, model: Model, snapshot: Snapshot | None, as_of: datetime, timezone: str
) -> TwinContext:
    """Builds the context from a whole log in memory."""
    log = log.until(as_of)
    state = live_state(model, log, as_of=as_of, snapshot=snapshot, timezone=timezone)
    terms = log.orders.with_columns(known_at=pl.lit(None, INSTANT))
    closures = closures_of(model, log.events, terms, timezone).join(log.stopped, on="order_id", how="anti")
    return TwinContext(model, state, past_orders(closures, state))


def versions_for(
    context: TwinContext, models: Iterable[tuple[int, Model]], place: Callable[[Model], State]
) -> Versions:
    """Every version gets the context's orders and conditions, so that a comparison is of the models alone.

    They stand where they stood if the graph is the same, and else where `place` finds them.
    """

    def graph(model: Model) -> object:
        return {(n.id, n.type) for n in model.nodes}, {(edge.source, edge.target) for edge in model.edges}

    def state_in(number: int, model: Model) -> State:
        if graph(model) == graph(context.model):
            return context.state
        at_start = (entry for entry in context.state.orders if not entry.positions)
        own = place(model)
        placed = {entry.order.id: entry for entry in (*at_start, *own.orders)}
        ids = [entry.order.id for entry in context.state.orders]
        note = f"Model version {number} takes {len({*ids} - {*placed}):,} of the open orders for finished."
        return replace(
            context.state,
            orders=tuple(placed[name] for name in ids if name in placed),
            warnings=(*context.state.warnings, *([] if {*ids} <= {*placed} else [note])),
            history=own.history,
        )

    return {
        number: Version(
            model_under(model, context.conditions, context.state.timezone), state_in(number, model)
        )
        for number, model in models
    }


def closures_of(model: Model, events: pl.DataFrame, dated_terms: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """For each order with events: `closed_at`, and its `lead_time` in seconds if it finishes then."""
    closed = closing_times(model, events, timezone)
    events = in_sequence(events, model.dated_activities, model.endings, timezone)
    spans = events.group_by("order_id").agg(first=FIRST_SEEN.min(), last=LAST_SEEN.max())
    # Only terms known by `closed_at` count, so that the result holds for any later `as_of`.
    releases = (
        dated_terms.drop_nulls("released_at")
        .join(closed, on="order_id", maintain_order="left")
        .filter((pl.col("known_at") <= pl.col("closed_at")).fill_null(True))
        .group_by("order_id")
        .agg(pl.col("released_at").last())
    )
    lead_time = (pl.col("last") - pl.min_horizontal("first", "released_at")).dt.total_microseconds() / 1e6
    return (
        closed.join(spans, on="order_id")
        .join(releases, on="order_id", how="left")
        .select("order_id", "closed_at", lead_time=pl.when("finished").then(lead_time))
    )


def past_orders(closures: pl.DataFrame, state: State) -> PastOrders:
    still_open = pl.Series([entry.order.id for entry in state.orders], dtype=pl.String)
    finished = closures.drop_nulls("lead_time").filter(
        pl.col("closed_at") <= state.as_of, ~pl.col("order_id").is_in(still_open.implode())
    )
    return PastOrders(finished.sort("closed_at", "lead_time").tail(PAST_ORDERS)["lead_time"].to_numpy())
