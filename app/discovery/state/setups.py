"""Infers what each agent is set up for, from the work that they began last and from a snapshot."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import polars as pl

from app.process.features import features_of
from app.process.graph import Task
from app.process.log import FIRST_SEEN, Log, terms_in
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, Position, State

_LOOK_BACK = 200
"""Events for each agent and activity. Only the last two of each member of a group can matter."""


class _Start(NamedTuple):
    at: datetime
    family: str


def with_setups(model: Model, state: State, log: Log, snapshot: Snapshot | None) -> State:
    """The state with the agents' setups, and with the setup that each piece of work under way began with."""
    if not model.setups:
        return state
    starts = _logged_starts(model, state, log)
    for entry in snapshot.agents if snapshot else ():
        if snapshot and entry.setups and entry.id in model.agent:
            later = [start for start in starts[entry.id] if start.at > snapshot.as_of]
            starts[entry.id] = [*(_Start(snapshot.as_of, family) for family in entry.setups), *later]

    def families(agent: str, before: datetime | None = None) -> tuple[str, ...]:
        own = [start.family for start in starts[agent] if before is None or start.at < before]
        return tuple(own[-max(model.agent[agent].count, 1) :])

    def with_setup_time(entry: OpenOrder, position: Position) -> Position:
        task = model.node[position.node]
        if not (position.started_at and isinstance(task, Task) and task.setup):
            return position
        agent, family = _agent_of(task, position.agent), task.setup.family_of(features_of(entry.order))
        earlier = families(agent, position.started_at) if agent else ()
        return replace(position, setup_time=min((task.setup.seconds(f, family) for f in earlier), default=0))

    orders = (replace(e, positions=tuple(with_setup_time(e, p) for p in e.positions)) for e in state.orders)
    known = {agent: families(agent) for agent in sorted(starts) if starts[agent]}
    return replace(state, orders=tuple(orders), setups=known)


def _logged_starts(model: Model, state: State, log: Log) -> defaultdict[str, list[_Start]]:
    """By agent, the newest starts of orders that have a family, the oldest first."""
    tasks = {name: task for task in model.tasks if task.setup for name in (task.id, task.name) if name}
    events = (
        log.events.filter(pl.col("activity").is_in(list(tasks)))
        .select("order_id", "activity", "agent", at=FIRST_SEEN)
        .sort("at", "order_id")
        .filter(pl.int_range(pl.len(), 0, -1).over("agent", "activity") <= _LOOK_BACK)
    )
    rows = log.orders.join(events, on="order_id", how="semi").select(
        "order_id", "customer", "attributes", "lines"
    )
    terms = {row.pop("order_id"): OrderTerms(**terms_in(row)) for row in rows.iter_rows(named=True)}
    terms |= {entry.order.id: entry.order for entry in state.orders}
    starts = defaultdict[str, list[_Start]](list)
    for order, activity, name, at in events.iter_rows():
        agent, setup = _agent_of(tasks[activity], name), model.setups[tasks[activity].id]
        if agent and order in terms and (family := setup.family_of(features_of(terms[order]))):
            starts[agent].append(_Start(at, family))
    return starts


def _agent_of(task: Task, name: str | None) -> str | None:
    """A task's only agent did it, whatever name the log has."""
    return name if name in task.agents else task.agents[0] if len(task.agents) == 1 else None
