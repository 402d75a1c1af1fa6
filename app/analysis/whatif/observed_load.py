"""Utilisation, queue lengths and waiting times, measured from the event log.

A task's wait begins when the order's last step before it ended. Until the last moment at which an agent was
idle and did not take it, it is outside delay, as in discovery. The calendars divide the rest into queueing
and off-shift time.
"""

from datetime import datetime, timedelta
from functools import cache
from itertools import permutations

import networkx as nx
import numpy as np
import polars as pl

from app.analysis.runs.performance import Load
from app.analysis.runs.roster import shifts_of
from app.core.fields import DAY, Document, Instant
from app.core.step_function import Intervals, StepFunction, combined, stacked
from app.discovery.resources.waiting import all_unavailable, last_idle, unavailable_periods
from app.process.calendars import Calendar
from app.process.graph import Parallel, Task
from app.process.log import FIRST_SEEN, Log
from app.process.model import Model
from app.process.state import State

_WAITS = ("queueing_seconds", "off_shift_seconds", "outside_seconds")


class Observed(Document):
    """An outside delay counts for the task that follows it. A log does not show preemptions."""

    since: Instant
    until: Instant
    steps: tuple[Load[float], ...]
    agents: tuple[Load[float], ...]


def observe(model: Model, state: State, log: Log, lookback: float) -> Observed | None:
    """Measures the load by task and agent over the last `lookback` seconds before the state's instant.

    None if they hold no event of the model's.
    """
    visits = _visits(model, state, log.until(state.as_of))
    first = max(float(visits["enabled"].to_numpy().min(initial=0)), -lookback)
    visits = visits.filter(pl.col("end") >= first)
    if first == 0 or not visits["recorded"].any():
        return None
    staff = _Staff(model, state, visits, first)
    parts = visits.partition_by("task", "agent", as_dict=True)
    split = pl.concat(staff.split(part, *key) for key, part in parts.items())

    def load(name: str, own: pl.DataFrame, agents: tuple[str, ...]) -> Load[float]:
        capacity, count = sum(map(staff.capacity, agents)), len(own)
        return Load[float](
            id=name,
            visits=count,
            preemptions=None,
            utilisation=float(own["work"].sum()) / capacity if capacity else None,
            queue_length=float(own["queued"].sum()) / -first,
            **{wait: float(own[wait].sum()) / count if count else None for wait in _WAITS},
        )

    return Observed(
        since=state.as_of + timedelta(seconds=first),
        until=state.as_of,
        steps=tuple(load(task.id, split.filter(task=task.id), task.agents) for task in model.tasks),
        agents=tuple(load(name, split.filter(agent=name), (name,)) for name in model.agent),
    )


def _seconds(instant: pl.Expr, origin: datetime) -> pl.Expr:
    return (instant - origin).dt.total_microseconds() / 1e6


def _visits(model: Model, state: State, log: Log) -> pl.DataFrame:
    """`task`, `agent`, and the seconds after `as_of` at which each visit was `enabled`, began and ended."""
    tasks = {task.name: task.id for task in model.tasks if task.name} | {t.id: t.id for t in model.tasks}
    agents = {agent.name: agent.id for agent in model.agents if agent.name} | {a: a for a in model.agent}
    open_ids = pl.Series([entry.order.id for entry in state.orders], dtype=pl.String).implode()
    start, end = _seconds(FIRST_SEEN, state.as_of), _seconds(pl.col("completed_at"), state.as_of)
    releases = log.orders.select("order_id", release=_seconds(pl.col("released_at"), state.as_of))
    events = (
        log.events.select(
            "order_id",
            task=pl.col("activity").replace_strict(tasks, default=None, return_dtype=pl.String),
            agent=pl.col("agent").replace_strict(agents, default=None, return_dtype=pl.String),
            start=start,
            # Work that a closed order never completed was dropped at a time that the log does not tell.
            end=end.fill_null(pl.when(pl.col("order_id").is_in(open_ids)).then(0.0).otherwise(start)),
        )
        .join(releases.unique("order_id"), on="order_id", how="left")
        .sort("order_id", "start", "end")
    )

    def last_end(ends: pl.Expr) -> pl.Expr:
        return ends.fill_null(-np.inf).cum_max().shift(fill_value=-np.inf).over("order_id")

    ended = last_end(pl.col("end"))
    for beside, own in _concurrent(model).items():
        before = pl.when(~pl.col("task").is_in(beside).fill_null(False)).then("end")
        ended = pl.when(pl.col("task").is_in(own)).then(last_end(before)).otherwise(ended)
    begun = pl.col("release").fill_null(pl.min("start").over("order_id"))
    enabled = pl.min_horizontal(pl.max_horizontal(ended, begun), "start")
    recorded = events.select("task", "agent", "start", "end", enabled=enabled, recorded=True).drop_nulls(
        "task"
    )
    waiting = [
        (p.node, None, 0.0, 0.0, min((p.since - state.as_of).total_seconds(), 0.0), False)
        for entry in state.orders
        for p in entry.positions
        if p.started_at is None and isinstance(model.node[p.node], Task)
    ]
    return pl.concat([recorded, pl.DataFrame(waiting, recorded.schema, orient="row")])


def _concurrent(model: Model) -> dict[tuple[str, ...], list[str]]:
    """By set of tasks, the tasks that run beside just those, on other branches of a parallel split."""
    graph = nx.DiGraph([(edge.source, edge.target) for edge in model.edges])
    beside: dict[str, set[str]] = {task.id: set() for task in model.tasks}
    for split in (node.id for node in model.nodes if isinstance(node, Parallel)):
        rest = nx.restricted_view(graph, [split], [])
        branches = [{head, *nx.descendants(rest, head)} & beside.keys() for head in graph[split]]
        for one, other in permutations(branches, 2):
            for task in one - other:
                beside[task] |= other - one
    groups: dict[tuple[str, ...], list[str]] = {}
    for task, others in beside.items():
        if others:
            groups.setdefault(tuple(sorted(others)), []).append(task)
    return groups


class _Staff:
    """When each agent was on shift, at work and unavailable, from `first` until the present."""

    def __init__(self, model: Model, state: State, visits: pl.DataFrame, first: float) -> None:
        self._model, self._first = model, first
        self._pools = {task.id: task.agents for task in model.tasks}
        self._shifts: dict[str, Intervals] = {}
        self._pace: dict[str, StepFunction] = {}
        self._unavailable: dict[str, Intervals] = {}
        self._pooled = cache(self._pool)
        for agent in model.agents:
            calendar, own = model.calendars.get(agent.calendar or ""), visits.filter(agent=agent.id)
            shifts = self._shifts[agent.id] = shifts_of(calendar, state.as_of, state.timezone, first, 0)
            tasks, seats = (own["start"].to_numpy(), own["end"].to_numpy()), max(agent.count, 1)
            hours = shifts_of(None, state.as_of, state.timezone, first, 0) if agent.overtime else shifts
            self._pace[agent.id] = _pace(stacked([(tasks, 1)]), hours, seats)
            always = np.array([first]), np.zeros(1)
            off_shift = _off_shift(calendar, state, first) if agent.count else always
            self._unavailable[agent.id] = unavailable_periods(tasks, seats, off_shift)

    def capacity(self, agent: str) -> float:
        opens, closes = self._shifts[agent]
        return float(self._model.agent[agent].count * (closes - opens).sum())

    def _pool(self, agents: tuple[str, ...]) -> tuple[StepFunction, Intervals]:
        """When any of them was on shift, and when none could take a task."""
        present = stacked((self._shifts[name], 1) for name in agents)
        unavailable = all_unavailable([self._unavailable[name] for name in agents])
        return combined(lambda heads: heads > 0, present), unavailable

    def split(self, visits: pl.DataFrame, task: str, agent: str | None) -> pl.DataFrame:
        """Adds the seconds of work and of each kind of waiting to one agent's visits of one task."""
        times = ("enabled", "start", "end")
        enabled, start, end = (np.maximum(visits[name].to_numpy(), self._first) for name in times)
        pool = self._pools[task]
        staffed, unavailable = self._pooled(pool if agent is None or agent in pool else (*pool, agent))
        if agent and self._model.policy.assignment != "first_free":
            # An order in one agent's queue is not a colleague's to take.
            unavailable = self._unavailable[agent]
        ready = np.maximum(enabled, last_idle(unavailable, start))
        work = (self._pace[agent] if agent else staffed).area(start, end)
        queueing = staffed.area(ready, start) + np.maximum(staffed.area(start, end) - work, 0)
        return visits.with_columns(
            work=work,
            queued=start - ready,
            queueing_seconds=queueing,
            off_shift_seconds=np.maximum(end - ready - queueing - work, 0),
            outside_seconds=ready - enabled,
        )


def _pace(in_hand: StepFunction, hours: Intervals, seats: int) -> StepFunction:
    """How fast each open task advances: with more of them than seats, some must be lying interrupted."""
    return combined(lambda tasks, on: on * seats / np.maximum(tasks, seats), in_hand, stacked([(hours, 1)]))


def _off_shift(calendar: Calendar | None, state: State, first: float) -> Intervals:
    """It reaches past both ends of the period, so that they are not taken for the ends of a shift."""
    opens, closes = shifts_of(calendar, state.as_of, state.timezone, first - DAY, DAY)
    return np.append(first - 2 * DAY, closes), np.append(opens, 2 * DAY)
