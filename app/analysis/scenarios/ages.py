"""Averages the order's age out of a model's conditions, for causal questions.

A learned model often finds that young orders end sooner. That predicts well, but it would credit a faster
task with changing the order's route. So each such condition is replaced by its mean over the ages that occur.
"""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from pydantic import ValidationError

from app.analysis.scenarios import edits
from app.process.distributions import scaled
from app.process.graph import Edge, Node, Timed
from app.process.model import Model
from app.process.overrides import Context, DurationOverride, ProbabilityOverride, When, most_specific_match
from app.simulation import Trace
from app.simulation.tables import DONE

Ages = Mapping[str, Sequence[float]]
"""By node, equally likely ages of the orders that reach it."""

_LEVELS = (np.arange(40) + 0.5) / 40


def aged_nodes(model: Model) -> list[str]:
    """The nodes with a condition on the order's age."""
    return list(dict.fromkeys(node for node, when in model.conditions() if when.min_age))


def ages_in(trace: Trace) -> Ages:
    """The ages at each such node in a trace. An order reaches it on ending the task or delay before it."""
    setup, stays = trace.setup, trace.stays[trace.stays["outcome"] == DONE]
    model, released = setup.scenario.model, np.zeros(trace.exits["order"].max(initial=0) + 1)
    released[trace.exits["order"]] = trace.exits["released_at"]
    ages, found = stays["ended_at"] - released[stays["order"]], {}
    for name in aged_nodes(model):
        own = ages[np.isin(stays["node"], [setup.nodes.index(n) for n in _steps_before(model, name, set())])]
        found[name] = np.quantile(own, _LEVELS).tolist() if len(own) else [0.0]
    return found


def _steps_before(model: Model, name: str, seen: set[str]) -> Iterator[str]:
    for source in (edge.source for edge in model.edges_into[name] if edge.source not in seen):
        seen.add(source)
        yield from [source] if isinstance(model.node[source], Timed) else _steps_before(model, source, seen)


def ageless(model: Model, ages: Ages) -> Model:
    """The model with age averaged out. Unchanged if orders could not finish without outgrowing `ages`."""

    def node_of(node: Node) -> Node:
        if node.id not in ages or not isinstance(node, Timed):
            return node
        own, conditions = ages[node.id], _without_age([override.when for override in node.overrides])
        overrides = (
            DurationOverride(when=when, **_duration(node, edits.least_context(when), own))
            for when in conditions
        )
        return edits.revised(node, **_duration(node, Context(), own), overrides=tuple(overrides))

    def edge_of(edge: Edge) -> Edge:
        if edge.source not in ages or edge.probability is None:
            return edge

        def share(context: Context) -> float:
            return fmean(edge.probability_in(context._replace(age=age)) for age in ages[edge.source])

        conditions = _without_age([o.when for way in model.edges_from[edge.source] for o in way.overrides])
        overrides = (
            ProbabilityOverride(when=w, probability=share(edits.least_context(w))) for w in conditions
        )
        return edits.revised(edge, probability=share(Context()), overrides=tuple(overrides))

    try:
        return model.replace(nodes=tuple(map(node_of, model.nodes)), edges=tuple(map(edge_of, model.edges)))
    except ValidationError:
        return model


def _without_age(conditions: Sequence[When]) -> list[When]:
    rests = (when.model_dump(exclude={"min_age"}, exclude_none=True) for when in conditions)
    return list(dict.fromkeys(When.model_validate(rest) for rest in rests if rest))


def _duration(node: Timed, context: Context, ages: Sequence[float]) -> dict[str, Any]:
    """The shape of the middle one, with the mean of them all."""
    cases = [most_specific_match(node.overrides, context._replace(age=age)) or node for age in ages]
    durations = [case.duration for case in cases]
    lasting = [duration for duration in durations if duration.mean] or durations
    shape = lasting[len(lasting) // 2]
    return {
        "duration": scaled(shape, fmean(each.mean for each in durations) / shape.mean)
        if shape.mean
        else shape,
        "per_unit": fmean(map(node.per_unit_of, cases)) if node.counted_attribute else None,
    }
