"""Gives a model's task a batch rule, which lives on the delay before it."""

from collections.abc import Mapping
from typing import Any

from app.core.fields import LONGEST_NAME
from app.process.batches.rules import BatchRule
from app.process.distributions import Fixed
from app.process.graph import Delay, Edge, Timer
from app.process.model import Model


def with_delay_before(model: Model, step: str) -> tuple[Model, Delay]:
    """The delay that all orders pass last before the step; one of no length is added if there is none."""
    draft, delay = _with_delay(model, step)
    return model if draft is model else draft.replace(), delay


def _with_delay(model: Model, step: str) -> tuple[Model, Delay]:
    node, sources = model.node[step], [model.node[edge.source] for edge in model.edges_into[step]]
    for own in (node, *sources[: len(sources) == 1]):
        if isinstance(own, Delay):
            return model, own
    name = f"wait for {node.name or step}"[: LONGEST_NAME - 20]
    while name in model.node:
        name += "'"
    delay = Delay(id=name, duration=Fixed(value=0))

    def covering(timer: Timer) -> Timer:
        """A wait within a sub-process counts towards its timer."""
        is_inside = step in timer.attached_to and any(source.id in timer.attached_to for source in sources)
        return timer.model_copy(update={"attached_to": (*timer.attached_to, name)}) if is_inside else timer

    nodes = (covering(node) if isinstance(node, Timer) else node for node in model.nodes)
    edges = (e.model_copy(update={"target": name}) if e.target == step else e for e in model.edges)
    return _draft(model, nodes=(*nodes, delay), edges=(*edges, Edge(source=name, target=step))), delay


def with_batch(model: Model, step: str, batch: BatchRule | None) -> Model:
    return with_batch_rules(model, {step: batch})


def with_batch_rules(model: Model, batches: Mapping[str, BatchRule | None], **parts: Any) -> Model:
    """With each step's rule, and other `parts`. It validates only once, as that is slow for a large model."""
    for step, batch in batches.items():
        model, delay = _with_delay(model, step)
        held = delay.model_copy(update={"batch": batch})
        model = _draft(model, nodes=tuple(held if node.id == held.id else node for node in model.nodes))
    return model.replace(**parts)


def _draft(model: Model, **parts: Any) -> Model:
    """Like `Model.replace`, but not validated."""
    return Model.model_construct(**{name: getattr(model, name) for name in Model.model_fields} | parts)
