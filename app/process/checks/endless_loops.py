"""Finds loops that take next to no time and are practically never left, which no simulation gets through.

This is no part of a model's validation, so that a stored model of that kind can still be read and mended.
"""

import networkx as nx
import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import DAY
from app.process.caching import per_model
from app.process.checks.validation import as_digraph, late_probability, order_kinds
from app.process.graph import Edge, Exclusive, Timed
from app.process.model import Model
from app.process.overrides import Context

_MOST_STEPS = 1_000_000
"""That an order may be expected to take in a loop before it leaves or a day has passed."""
_BRIEF = 1.0
"""A node that takes this many seconds ends any loop through it soon enough, by letting time pass."""


@per_model
def refuse_endless_loops(model: Model) -> None:
    """Raises `InvalidInput`, and names a node of the loop."""
    brief = [name for name in model.node if _longest_mean(model, name) < _BRIEF]
    graph = as_digraph(model)
    for group in nx.strongly_connected_components(graph.subgraph(brief)):
        loop = [name for name in brief if name in group]
        if len(loop) == 1 and not graph.has_edge(loop[0], loop[0]):
            continue
        edges = [edge for name in loop for edge in model.edges_from[name]]
        for kind in order_kinds(loop[0], [edge for edge in edges if _has_rare_case(edge)]):
            steps = _expected_steps(model, loop, kind)
            if steps.max() > _MOST_STEPS:
                worst = [name for name, count in zip(loop, steps, strict=True) if count > _MOST_STEPS]
                name = next((name for name in worst if isinstance(model.node[name], Timed)), worst[0])
                gateway = next((name for name in worst if isinstance(model.node[name], Exclusive)), name)
                raise InvalidInput(
                    f"node {name!r} lies on a loop that takes next to no time and is practically never left "
                    f"(over {_MOST_STEPS:,} steps on average); raise the probability of leaving it at "
                    f"{gateway!r}, or give the loop a duration"
                )


def _has_rare_case(edge: Edge) -> bool:
    return any(
        p is not None and p < 0.01 for p in (edge.probability, *(o.probability for o in edge.overrides))
    )


def _longest_mean(model: Model, name: str) -> float:
    node = model.node[name]
    if not isinstance(node, Timed):
        return 0
    return max(case.duration.mean + node.per_unit_of(case) for case in (node, *node.overrides))


def _expected_steps(model: Model, loop: list[str], kind: Context) -> Floats:
    """From each node until absorption in a Markov chain, in which passing time counts as a way out."""
    place = {name: number for number, name in enumerate(loop)}
    chances = np.zeros((len(loop), len(loop)))
    for name in loop:
        edges = model.edges_from[name]
        weights = [late_probability(edge, kind) for edge in edges]
        timers = (timer for timer in model.timers if timer.interrupting and name in timer.attached_to)
        span = min([DAY, *(timer.duration.mean for timer in timers)])
        stays = 1 - min(max(_longest_mean(model, name) / max(span, 1e-9), 1e-9), 1)
        for edge, weight in zip(edges, weights, strict=True):
            if edge.target in place and weight:
                chances[place[name], place[edge.target]] = stays * weight / sum(weights)
    return np.linalg.solve(np.eye(len(loop)) - chances, np.ones(len(loop))).astype(float)
