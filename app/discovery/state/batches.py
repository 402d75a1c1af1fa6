"""Infers which orders a batch has released, which events do not record, from the work begun behind it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from app.process.graph import Delay
from app.process.model import Model
from app.process.state import OpenOrder, Position


def with_releases(model: Model, orders: Sequence[OpenOrder]) -> Iterator[OpenOrder]:
    """Yields the orders. While a task works on a batch, those held before it began are in its queue.

    Set times are left alone, as the clock tells who has left.
    """
    task_behind = {
        node.id: model.edges_from[node.id][0].target
        for node in model.nodes
        if isinstance(node, Delay) and node.batch and not node.batch.times and not model.usual_duration(node)
    }
    begun: dict[str, datetime] = {}
    for position in (position for entry in orders for position in entry.positions if task_behind):
        if position.started_at:
            begun[position.node] = max(position.started_at, begun.get(position.node, position.started_at))

    def moved(position: Position) -> Position:
        task = task_behind.get(position.node)
        if task not in begun or position.since > begun[task]:
            return position
        chances = dict(position.chances)
        chances[task] = chances.pop(position.node) + chances.get(task, 0)
        return replace(position, chances=chances, agent=None)

    for entry in orders:
        yield replace(entry, positions=tuple(map(moved, entry.positions))) if begun else entry
