"""Lays out a model's BPMN diagram in layers from left to right (Sugiyama's method)."""

from collections import Counter, defaultdict
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

import networkx as nx

from app.process.checks.validation import as_digraph
from app.process.graph import Task, Timer
from app.process.model import Model

Point = tuple[int, int]
_Link = tuple[str, str]
_Slot = str | tuple[str, str, int]  # a node, or an arrow where it passes through a column

_SIZES = {"task": (120, 80), "parallel": (50, 50), "exclusive": (50, 50)}
_EVENT_SIZE = (36, 36)
_COLUMN, _ROW, _MARGIN, _PADDING = 180, 120, 160, 20


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int


class Lane(NamedTuple):
    agents: tuple[str, ...]
    nodes: list[str]
    box: Box


class Layout(NamedTuple):
    boxes: dict[str, Box]
    arrows: dict[_Link, list[Point]]
    lanes: list[Lane]
    """One for each set of agents who share a task, from the top. A model with no task has none."""


def host_of(model: Model, timer: Timer) -> str:
    """The node on which a timer is drawn."""
    return min(timer.attached_to, key=lambda name: model.node[name].type not in ("task", "delay"))


def lay_out(model: Model) -> Layout:
    """Returns the box of each node, the waypoints of each edge, and the lanes.

    Arrows turn only between columns and have a row to themselves inside one, so none crosses a shape.
    """
    hosts = {timer.id: host_of(model, timer) for timer in model.timers}
    graph = as_digraph(model)
    graph.remove_edges_from(list(graph.in_edges(list(hosts))))
    graph.add_edges_from((host, timer) for timer, host in hosts.items())
    finished = {name: n for n, name in enumerate(nx.dfs_postorder_nodes(graph, model.start.id))}
    forward = graph.copy()
    forward.remove_edges_from([(a, b) for a, b in graph.edges if finished[a] <= finished[b]])
    column = {name: n for n, names in enumerate(nx.topological_generations(forward)) for name in names}
    paths = {(a, b): _passes(a, b, column) for a, b in graph.edges}
    teams, lane_of = _teams(model, forward, column)
    centres, tops = _centres(column, paths, lane_of)
    boxes = {}
    for node in model.nodes:
        kind = "task" if node.type == "delay" and node.id in hosts.values() else node.type
        (x, y), (width, height) = centres[node.id], _SIZES.get(kind, _EVENT_SIZE)
        boxes[node.id] = Box(x - width // 2, y - height // 2, width, height)
    arrows = {link: _arrow(link, passes, centres, boxes) for link, passes in paths.items()}
    for host in dict.fromkeys(hosts.values()):
        _pin([timer for timer in hosts if hosts[timer] == host], host, boxes, arrows)
    left, width = _MARGIN - _COLUMN // 2, (max(column.values()) + 1) * _COLUMN
    lanes = [
        Lane(team, [name for name in model.node if lane_of[name] == n], Box(left, top, width, bottom - top))
        for n, (team, (top, bottom)) in enumerate(zip(teams, pairwise(tops), strict=False))
    ]
    return Layout(boxes, arrows, lanes)


def _teams(
    model: Model, forward: nx.DiGraph, column: dict[str, int]
) -> tuple[list[tuple[str, ...]], dict[str, int]]:
    """The agents of each lane, and the lane of each node. Only a task changes the lane."""
    teams: dict[tuple[str, ...], int] = {}
    lane_of: dict[str, int] = {}
    for name in column:
        if isinstance(node := model.node[name], Task):
            lane_of[name] = teams.setdefault(tuple(sorted(node.agents)), len(teams))
        else:
            lane_of[name] = next((lane_of[before] for before in forward.predecessors(name)), 0)
    return list(teams), lane_of


def _pin(timers: list[str], host: str, boxes: dict[str, Box], arrows: dict[_Link, list[Point]]) -> None:
    """Moves timers from their own slots to the lower edge of their host. Their arrows lead via the slots."""
    box, (width, height) = boxes[host], _EVENT_SIZE
    for number, timer in enumerate(timers, 1):
        x, y = box.x + box.width * (2 * number - 1) // (2 * len(timers)), box.y + box.height
        level = arrows.pop((host, timer))[-1][1]
        boxes[timer] = Box(x - width // 2, y - height // 2, width, height)
        below, turn = y + height // 2 + 10, box.x + (box.width + _COLUMN) // 2
        link = next(link for link in arrows if link[0] == timer)
        arrows[link] = [(x, y + height // 2), (x, below), (turn, below), (turn, level), *arrows[link][1:]]


def _passes(source: str, target: str, column: dict[str, int]) -> list[tuple[str, str, int]]:
    """An arrow back leaves to the right like any other, so it also passes the columns of its two ends."""
    first, last = column[source], column[target]
    return [
        (source, target, n) for n in (range(first + 1, last) if first < last else range(first, last - 1, -1))
    ]


def _centres(
    column: dict[str, int], paths: dict[_Link, list[tuple[str, str, int]]], lane_of: dict[str, int]
) -> tuple[dict[_Slot, Point], list[int]]:
    """Returns the centre of each slot, and the heights at which lanes begin and end.

    Each slot goes as near as it can to the rows of those in its lane that lead to it; arrows back run
    underneath.
    """

    def lane(slot: _Slot) -> int:
        return lane_of[slot if isinstance(slot, str) else slot[0]]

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
            before[later] += [earlier] if lane(earlier) == lane(later) else []
    rows: dict[_Slot, int] = {}
    heights = Counter[int]()
    for number in sorted(slots):
        wishes = {s: fmean([rows[b] for b in before[s] if b in rows] or [0]) for s in slots[number]}
        free = Counter[int]()
        for slot in sorted(slots[number], key=lambda slot: (slot in returning, wishes[slot])):
            rows[slot] = max(free[lane(slot)], min((rows[b] for b in before[slot] if b in rows), default=0))
            free[lane(slot)] = rows[slot] + 1
        heights |= free
    tops = list(accumulate((heights[n] * _ROW + _PADDING for n in sorted(heights)), initial=_MARGIN // 2))
    centres = {
        slot: (_MARGIN + n * _COLUMN, tops[lane(slot)] + rows[slot] * _ROW + _ROW // 2)
        for n, members in slots.items()
        for slot in members
    }
    return centres, tops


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
