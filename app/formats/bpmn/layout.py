"""Lays out a model's BPMN diagram in layers from left to right (Sugiyama's method)."""

from collections import defaultdict
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import networkx as nx

from app.process.model import Model
from app.process.validation import as_digraph

Point = tuple[int, int]
_Link = tuple[str, str]
_Slot = str | tuple[str, str, int]  # a node, or an arrow where it passes through a column

_SIZES = {"task": (120, 80), "parallel": (50, 50), "exclusive": (50, 50)}
_EVENT_SIZE = (36, 36)
_COLUMN, _ROW, _MARGIN = 180, 120, 120


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int


def lay_out(model: Model) -> tuple[dict[str, Box], dict[_Link, list[Point]]]:
    """Returns the box of each node and the waypoints of each edge.

    Arrows turn only between columns and have a row to themselves inside one, so none crosses a shape.
    """
    graph = as_digraph(model)
    finished = {name: n for n, name in enumerate(nx.dfs_postorder_nodes(graph, model.start.id))}
    forward = graph.copy()
    forward.remove_edges_from([(a, b) for a, b in graph.edges if finished[a] <= finished[b]])
    column = {name: n for n, names in enumerate(nx.topological_generations(forward)) for name in names}
    paths = {(a, b): _passes(a, b, column) for a, b in graph.edges}
    centres = _centres(column, paths)
    boxes = {}
    for node in model.nodes:
        (x, y), (width, height) = centres[node.id], _SIZES.get(node.type, _EVENT_SIZE)
        boxes[node.id] = Box(x - width // 2, y - height // 2, width, height)
    return boxes, {link: _arrow(link, passes, centres, boxes) for link, passes in paths.items()}


def _passes(source: str, target: str, column: dict[str, int]) -> list[tuple[str, str, int]]:
    """An arrow back leaves to the right like any other, so it also passes the columns of its two ends."""
    first, last = column[source], column[target]
    return [
        (source, target, n) for n in (range(first + 1, last) if first < last else range(first, last - 1, -1))
    ]


def _centres(column: dict[str, int], paths: dict[_Link, list[tuple[str, str, int]]]) -> dict[_Slot, Point]:
    """Each slot goes as near as it can to the rows of those that lead to it; arrows back run underneath."""
    slots: dict[int, list[_Slot]] = defaultdict(list)
    before: dict[_Slot, list[_Slot]] = defaultdict(list)
    returning: set[_Slot] = set()
    for name, number in column.items():
        slots[number].append(name)
    for (source, target), passes in paths.items():
        for crossing in passes:
            slots[crossing[2]].append(crossing)
        chain: list[_Slot] = [source, *passes, target]
        if column[source] >= column[target]:
            returning.update(passes)
            chain = [target, *reversed(passes)]
        for earlier, later in pairwise(chain):
            before[later].append(earlier)
    rows: dict[_Slot, int] = {}
    for number in sorted(slots):
        wishes = {s: fmean([rows[b] for b in before[s] if b in rows] or [0]) for s in slots[number]}
        free = 0
        for slot in sorted(slots[number], key=lambda slot: (slot in returning, wishes[slot])):
            rows[slot] = max(free, min((rows[b] for b in before[slot] if b in rows), default=0))
            free = rows[slot] + 1
    return {
        s: (_MARGIN + n * _COLUMN, _MARGIN + rows[s] * _ROW) for n, members in slots.items() for s in members
    }


def _arrow(
    link: _Link, passes: list[tuple[str, str, int]], centres: dict[_Slot, Point], boxes: dict[str, Box]
) -> list[Point]:
    source, target = link
    stops = [centres[source], *(centres[slot] for slot in passes), centres[target]]
    points = [(boxes[source].x + boxes[source].width, stops[0][1])]
    for number, ((x, y), (next_x, next_y)) in enumerate(pairwise(stops)):
        if y != next_y:
            beside = x + (_COLUMN // 2 - 10) * (1 if number == 0 else -1)
            turn = (x + next_x) // 2 if x != next_x else beside
            points += [(turn, y), (turn, next_y)]
    return [*points, (boxes[target].x, stops[-1][1])]
