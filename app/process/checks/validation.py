"""Validates a model: ids, references, node degrees, branch probabilities, reachability and soundness."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, product
from math import inf, prod
from typing import TYPE_CHECKING, Any

import networkx as nx

from app.core.errors import InvalidInput, unknown
from app.process.checks.soundness import check_merges
from app.process.features import Features, telling_values
from app.process.graph import Delay, Edge, End, Exclusive, Parallel, Start, Timer
from app.process.overrides import Context, When

if TYPE_CHECKING:  # `Model` calls this module from its validator
    from app.process.model import Model

_ROUNDING = 0.0011  # three times 0.333 is one
_MOST_CONTEXTS = 20_000
MOST_MILESTONES = 63  # an order carries those that it has passed as the bits of one number
_MOST_TIMERS = 63  # a branch carries those that it is under likewise


def validate(model: Model) -> None:
    """Raises `InvalidInput` for the first fault, and names the node that has it."""
    _check_ids(model)
    _check_references(model)
    _check_degrees(model)
    _check_probabilities(model)
    _check_timers(model)
    _check_paths(model)
    check_merges(model)


def as_digraph(model: Model, edges: Iterable[Edge] | None = None) -> nx.DiGraph:
    """The model's nodes, with all of its edges or with those given. A timer follows its first node."""
    graph = nx.DiGraph()
    graph.add_nodes_from(model.node)
    graph.add_edges_from((edge.source, edge.target) for edge in (model.edges if edges is None else edges))
    graph.add_edges_from((name, timer.id) for timer in model.timers for name in entries_of(model, timer))
    return graph


def entries_of(model: Model, timer: Timer) -> list[str]:
    """The nodes under a timer that an order can come to from elsewhere. A valid model has one."""
    inside = set(timer.attached_to)
    return [name for name in timer.attached_to if any(e.source not in inside for e in model.edges_into[name])]


def _check_ids(model: Model) -> None:
    for kind, ids in (
        ("node", [repr(node.id) for node in model.nodes]),
        ("agent", [repr(agent.id) for agent in model.agents]),
        ("edge", [f"from {edge.source!r} to {edge.target!r}" for edge in model.edges]),
    ):
        for name, times in Counter(ids).most_common(1):
            if times > 1:
                raise InvalidInput(f"{kind} {name} is defined {times} times; define it once")
    starts = [node.id for node in model.nodes if isinstance(node, Start)]
    if len(starts) != 1:
        raise InvalidInput(f"a model needs exactly one start node, and this one has {starts or 'none'}")
    if not any(isinstance(node, End) for node in model.nodes):
        raise InvalidInput("a model needs an end node")


def _check_references(model: Model) -> None:
    def require(where: str, kind: str, name: str | None, known: dict[str, Any]) -> None:
        if name is not None and name not in known:
            raise InvalidInput(f"{where}: {unknown(kind, name, known)}")

    for edge in model.edges:
        for name in (edge.source, edge.target):
            require(f"edge from {edge.source!r} to {edge.target!r}", "node", name, model.node)
    for task in model.tasks:
        if not task.agents:
            raise InvalidInput(f"task {task.id!r} has no agent; list one, or make it a delay")
        if len(set(task.agents)) < len(task.agents):
            raise InvalidInput(f"task {task.id!r} lists an agent twice; give the agent a `count` instead")
        for name in task.agents:
            require(f"task {task.id!r}", "agent", name, model.agent)
    for agent in model.agents:
        require(f"agent {agent.id!r}", "calendar", agent.calendar, model.calendars)
    for delay in (node for node in model.nodes if isinstance(node, Delay | Timer)):
        require(f"{delay.type} {delay.id!r}", "calendar", delay.calendar, model.calendars)
    for timer in model.timers:
        for name in timer.attached_to:
            require(f"timer {timer.id!r}", "node", name, model.node)
    tasks = {task.id: task for task in model.tasks}
    for node, when in model.conditions():
        require(f"an override at {node!r}", "agent", when.agent, model.agent)
        require(f"an override at {node!r}", "task", when.after, tasks)
        for name in when.passed or ():
            if not isinstance(model.node.get(name), Parallel):
                require(f"an override at {node!r}", "task", name, tasks)
    if len(model.milestones) > MOST_MILESTONES:
        raise InvalidInput(f"overrides name over {MOST_MILESTONES} different tasks under `passed`; use fewer")


def _check_degrees(model: Model) -> None:
    for node in model.nodes:
        leaving = model.edges_from[node.id]
        if isinstance(node, Start) and model.edges_into[node.id]:
            raise InvalidInput(f"start node {node.id!r} has an edge into it; loop back to the node after it")
        if isinstance(node, End) and leaving:
            raise InvalidInput(f"end node {node.id!r} has an edge out of it")
        if len(leaving) > 1 and not isinstance(node, Parallel | Exclusive):
            raise InvalidInput(
                f"{node.type} {node.id!r} has {len(leaving)} edges out; "
                "put a parallel or an exclusive gateway after it"
            )


def _check_probabilities(model: Model) -> None:
    for node in model.nodes:
        leaving = model.edges_from[node.id]
        if not isinstance(node, Exclusive):
            if any(edge.probability not in (None, 1) or edge.overrides or edge.effects for edge in leaving):
                raise InvalidInput(f"{node.id!r} is no exclusive gateway, so its edges take no probability")
            continue
        for edge in leaving:
            if edge.probability is None and len(leaving) > 1:
                raise InvalidInput(
                    f"the edge from gateway {node.id!r} to {edge.target!r} needs a probability"
                )
        for context in _contexts(node.id, _conditions(leaving)):
            total = sum(edge.probability_in(context) for edge in leaving)
            if leaving and abs(total - 1) > _ROUNDING:
                raise InvalidInput(
                    f"the probabilities out of gateway {node.id!r} add up to {total:g}, "
                    f"not 1{_described(context)}"
                )


def _check_timers(model: Model) -> None:
    if len(model.timers) > _MOST_TIMERS:
        raise InvalidInput(f"the model has over {_MOST_TIMERS} timers; use fewer")
    for timer in model.timers:
        if model.edges_into[timer.id]:
            raise InvalidInput(f"timer {timer.id!r} has an edge into it; to wait on the way, use a delay")
        for name in timer.attached_to:
            if name == timer.id or isinstance(model.node[name], Start | End):
                raise InvalidInput(f"timer {timer.id!r} cannot be attached to {name!r}, where no order stays")
        if len(entries := entries_of(model, timer)) != 1:
            raise InvalidInput(
                f"the nodes of timer {timer.id!r} must be entered at one of them, not at {entries or 'none'}"
            )
        if not timer.interrupting:
            _check_side_branch(model, timer)


def _check_side_branch(model: Model, timer: Timer) -> None:
    graph = as_digraph(model)
    beside = nx.descendants(graph, timer.id)
    graph.remove_node(timer.id)
    for name in sorted(beside & nx.descendants(graph, model.start.id)):
        if not isinstance(model.node[name], End | Exclusive):
            raise InvalidInput(
                f"timer {timer.id!r} does not interrupt, and its branch runs into {name!r}, "
                "which would be done twice; lead the branch to an end node"
            )
    for outer in model.timers:
        if timer.attached_to[0] in outer.attached_to and (both := {timer.id, *beside} & {*outer.attached_to}):
            raise InvalidInput(
                f"timer {outer.id!r} cannot be attached to {min(both)!r}, which runs beside its other nodes"
            )


def _check_paths(model: Model) -> None:
    reachable = nx.descendants(as_digraph(model), model.start.id) | {model.start.id}
    for node in model.nodes:
        if node.id not in reachable:
            raise InvalidInput(
                f"node {node.id!r} is unreachable from the start; add an edge to it or remove it"
            )
        if not model.edges_from[node.id] and not isinstance(node, End):
            raise InvalidInput(f"node {node.id!r} has no edge out; connect it to an end node")
    # Conditions on attributes multiply, so only those that can close a way count.
    closable = [
        edge for edge in model.edges if 0 in (edge.probability, *(o.probability for o in edge.overrides))
    ]
    for kind in order_kinds(model.start.id, closable):
        closed = {id(edge) for edge in closable if not late_probability(edge, kind)}
        graph = as_digraph(model, (edge for edge in model.edges if id(edge) not in closed))
        graph.remove_nodes_from(timer.id for timer in model.timers if not timer.interrupting)
        for group in nx.attracting_components(graph):
            name = next(node for node in model.node if node in group)
            if not isinstance(model.node[name], End):
                raise InvalidInput(
                    f"node {name!r} lies on a loop with no exit{_described(kind)}; "
                    "add an exclusive gateway that leaves the loop with a probability above zero"
                )


def order_kinds(node: str, edges: Iterable[Edge]) -> Iterator[Context]:
    """One for each kind of order that these edges tell apart by class, segment and attributes."""
    kinds = [
        When(order_class=c.order_class, segment=c.segment, attributes=c.attributes)
        for c in _conditions(edges)
        if _static(c)
    ]
    return _contexts(node, kinds)


def _static(when: When) -> bool:
    return any((when.order_class, when.segment, when.attributes))


def late_probability(edge: Edge, kind: Context) -> float:
    """The edge's highest probability for an order of this kind, once it has looped for long."""
    late = kind._replace(visit=2**31, age=inf)
    return max(
        edge.probability_in(late._replace(agent=path.agent, after=path.after, passed=path.passed))
        for path in _contexts(edge.source, _conditions([edge]))
    )


def _conditions(edges: Iterable[Edge]) -> list[When]:
    return [override.when for edge in edges for override in edge.overrides]


def _contexts(node: str, conditions: list[When]) -> Iterator[Context]:
    """One context for each way in which the conditions can hold or fail together."""
    fields = ("agent", "order_class", "segment", "after", "min_visit", "min_age")
    values = [
        dict.fromkeys([default, *(getattr(when, name) or default for when in conditions)])
        for name, default in zip(fields, Context(), strict=False)
    ]
    paths = {frozenset[str]()}
    for passed in {when.passed for when in conditions if when.passed}:
        paths |= {path.union(passed) for path in paths}
        if len(paths) > _MOST_CONTEXTS:
            break
    asked = [item for when in conditions for item in (when.attributes or {}).items()]
    attributes = [
        [(), *(((name, value),) for value in telling_values([a for other, a in asked if other == name]))]
        for name in dict(asked)
    ]
    if prod(map(len, values)) * prod(map(len, attributes)) * len(paths) > _MOST_CONTEXTS:
        raise InvalidInput(f"the overrides from {node!r} on combine in over {_MOST_CONTEXTS} ways; use fewer")
    in_order = sorted(paths, key=lambda path: sorted(path))
    features = [Features(chain(*items)) for items in product(*attributes)]
    return map(Context._make, product(*values, in_order, features))


def _described(context: Context) -> str:
    fields: Iterable[tuple[str, Any, Any]] = zip(Context._fields, context, Context(), strict=True)
    parts = [
        f"{name.removeprefix('order_')} {sorted(value) if name == 'passed' else value!r}"
        for name, value, default in fields
        if value != default and name != "features"
    ]
    parts += [f"{name} {value!r}" for name, value in context.features.items()]
    return f" for {' and '.join(parts)}" if parts else ""
