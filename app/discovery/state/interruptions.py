"""Infers preemptions, which events do not record, from agents with more tasks begun than seats."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from app.discovery.state.clock import Clock
from app.process.graph import Task
from app.process.model import Model
from app.process.state import OpenOrder, Position


def with_interruptions(model: Model, orders: Sequence[OpenOrder], clock: Clock) -> Iterator[OpenOrder]:
    """Yields the orders, with preemptible work interrupted since a later task took its agent's last seat."""
    begun: dict[str, list[tuple[datetime, Position]]] = {}
    for position in (position for entry in orders for position in entry.positions):
        if position.started_at and position.agent in model.agent:
            begun.setdefault(position.agent, []).append((position.started_at, position))
    resting: dict[int, Position] = {}
    for name, work in begun.items():
        agent = model.agent[name]
        work.sort(key=lambda entry: entry[0])
        for (start, position), (until, _) in zip(work, work[max(agent.count, 1) :], strict=False):
            if isinstance(task := model.node[position.node], Task) and task.preemptible:
                whole, rest = (
                    clock.working_time_since(at.timestamp(), agent.calendar) for at in (start, until)
                )
                resting[id(position)] = replace(
                    position, interrupted=True, worked=(whole - rest) * agent.speed
                )
    for entry in orders:
        yield (
            replace(entry, positions=tuple(resting.get(id(p), p) for p in entry.positions))
            if resting
            else entry
        )
