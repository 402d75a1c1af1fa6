"""Builds a model's graph from a mined flow: for each state an optional delay, a task or block, a gateway."""

from collections import Counter
from collections.abc import Callable, Collection

import networkx as nx
import polars as pl

from app.core.fields import LONGEST_NAME
from app.discovery.estimation.parameters import Estimator, Route, needs_delay
from app.discovery.mining.control_flow import Flow
from app.discovery.mining.transitions import Hours
from app.discovery.resources.workforce import Workforce
from app.process.graph import Delay, Edge, End, Exclusive, Node, Parallel, Start, Task

_WaysOut = dict[str, dict[str, Route]]


def unused_ids(taken: Collection[str]) -> Callable[[str], str]:
    """Returns a maker of unique node ids. Tasks are named after activities, so other nodes avoid those."""
    used = set(taken)

    def new_id(preferred: str) -> str:
        name = preferred = preferred[: LONGEST_NAME - 10]
        number = 1
        while name in used:
            number += 1
            name = f"{preferred} ({number})"
        used.add(name)
        return name

    return new_id


def target_calendars(flow: Flow, workforce: Workforce) -> Hours:
    """For each activity and parallel block, the calendar in which waiting for it is counted."""
    blocks = {split: workforce.pool_calendars[block.activities[0]] for split, block in flow.blocks.items()}
    return workforce.pool_calendars | blocks


def build_graph(
    flow: Flow,
    tasks: dict[str, Task],
    steps: pl.DataFrame,
    estimator: Estimator,
    workforce: Workforce,
    new_id: Callable[[str], str],
) -> tuple[tuple[Node, ...], tuple[Edge, ...]]:
    """Returns the reachable nodes and edges, with delays and routing estimated from `steps`."""
    hours = target_calendars(flow, workforce)
    by_source = steps.group_by("source", maintain_order=True)
    ways_out = _without_dead_ends({source: estimator.routes(own) for (source,), own in by_source}, flow)
    builder = _GraphBuilder(flow, tasks, ways_out, new_id)
    for (target,), own in steps.group_by("target", maintain_order=True):
        first_tasks = flow.blocks[target].activities if target in flow.blocks else [target]
        if target in hours and needs_delay(own, min(tasks[task].duration.mean for task in first_tasks)):
            name = new_id(f"wait for {target}")
            timing = estimator.delay(name, own, workforce.calendars.get(hours[target] or ""))
            builder.add_delay(Delay(id=name, calendar=hours[target], **timing), target)
    for source, ways in ways_out.items():
        builder.add_ways(source, ways)
    return builder.reachable()


class _GraphBuilder:
    def __init__(self, flow: Flow, tasks: dict[str, Task], ways_out: _WaysOut, new_id: Callable[[str], str]):
        self._flow, self._new_id = flow, new_id
        self._nodes: dict[str, Node] = {flow.start: Start(id=flow.start), **tasks, flow.end: End(id=flow.end)}
        for block in flow.blocks.values():
            self._nodes |= {name: Parallel(id=name) for name in (block.split, block.merge)}
        self._edges: list[Edge] = []
        self._delays: dict[str, str] = {}
        self._funnels: dict[tuple[str, str], str] = {}
        self._ways_in = Counter(
            self._inlet(source, target) for source, ways in ways_out.items() for target in ways
        )

    def add_delay(self, delay: Delay, target: str) -> None:
        self._delays[target] = self._add_before(delay, target)

    def add_ways(self, source: str, ways: dict[str, Route]) -> None:
        flow = self._flow
        tail = flow.blocks[source].merge if source in flow.blocks else flow.branches.get(source, source)
        if len(ways) == 1:
            self._edges.append(Edge(source=tail, target=self._entry(source, *ways)))
            return
        gateway = Exclusive(id=source if source in flow.branches else self._new_id(f"after {tail}"))
        self._nodes[gateway.id] = gateway
        self._edges.append(Edge(source=tail, target=gateway.id))
        for target, way in sorted(ways.items(), key=lambda entry: -entry[1].probability):
            self._edges.append(Edge(source=gateway.id, target=self._entry(source, target), **way._asdict()))

    def reachable(self) -> tuple[tuple[Node, ...], tuple[Edge, ...]]:
        graph = nx.DiGraph((edge.source, edge.target) for edge in self._edges)
        nodes = {name: self._nodes[name] for name in nx.bfs_tree(graph, self._flow.start)}
        return tuple(nodes.values()), tuple(edge for edge in self._edges if edge.source in nodes)

    def _add_before(self, node: Node, target: str) -> str:
        self._nodes[node.id] = node
        self._edges.append(Edge(source=node.id, target=target))
        return node.id

    def _inlet(self, source: str, target: str) -> tuple[str, str]:
        """Identifies an incoming edge: a merge has one for each branch, and any other target one for all."""
        return "" if target in self._flow.blocks else self._flow.branch_of(source), target

    def _entry(self, source: str, target: str) -> str:
        """Several ways into a parallel gateway would all be waited for, so they meet just before it."""
        if target in self._delays or not isinstance(self._nodes[target], Parallel):
            return self._delays.get(target, target)
        inlet = self._inlet(source, target)
        if inlet not in self._funnels and (self._ways_in[inlet] > 1 or source in self._flow.branches):
            self._funnels[inlet] = self._add_before(Exclusive(id=self._new_id(f"before {target}")), target)
        return self._funnels.get(inlet, target)


def _without_dead_ends(ways_out: _WaysOut, flow: Flow) -> _WaysOut:
    """A state that only open orders have reached has no known way out.

    It leads to the commonest final activity, and is taken to be the last if there is none.
    """
    graph = nx.DiGraph((source, target) for source, ways in ways_out.items() for target in ways)
    exits = {flow.end, *(block.merge for block in flow.blocks.values())}
    last_moves = flow.steps.filter(pl.col("source").is_in(list(flow.final)), target=flow.end)
    final = min(last_moves["source"].mode(), default=flow.end)
    for group in nx.attracting_components(graph):
        if not group & exits:
            state = min(group)
            ways = {target: Route(way.probability / 2) for target, way in ways_out.get(state, {}).items()}
            way_out = final if flow.exit_of(state) == flow.end else flow.exit_of(state)
            ways_out[state] = ways | {way_out: Route(0.5 if ways else 1)}
    return ways_out
