"""Which of an order's attributes move its date most."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from app.analysis.desk.breakdown import AttributeEffect
from app.analysis.prediction.blend import Blend, blend_of
from app.analysis.sampling.contention import without_bystanders
from app.core.compilation import Floats
from app.core.statistics import estimate
from app.process.features import LINES, PRODUCT, QUANTITY, label_of
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder
from app.simulation import Scenario, replicate, set_up

_MOST_NAMED, _MOST_TRIED = 3, 6
_SHARE_OF_REPLICATIONS, _FEWEST_REPLICATIONS = 0.04, 30
_NEGLIGIBLE = 0.02
"""Of the time to come."""


def attribute_effects(
    scenario: Scenario, entry: OpenOrder, completions: Floats, time_left: float
) -> list[AttributeEffect]:
    """The strongest first. `completions` are those of the quoted `entry` in the scenario."""
    blend = blend_of(scenario.state)
    effects = _learned(blend, entry) if blend else _simulated(scenario, entry, completions)
    telling = (effect for effect in effects if abs(effect.seconds) >= _NEGLIGIBLE * time_left)
    return sorted(telling, key=lambda effect: -abs(effect.seconds))[:_MOST_NAMED]


def _learned(blend: Blend, entry: OpenOrder) -> Iterator[AttributeEffect]:
    for feature, value, seconds in blend.influences(entry):
        name = feature.partition(".")[2] or feature
        label = label_of(value) if isinstance(value, str | int | float) and feature != "due_at" else None
        yield AttributeEffect(attribute=name, value=label, seconds=seconds)


def _simulated(scenario: Scenario, entry: OpenOrder, completions: Floats) -> Iterator[AttributeEffect]:
    """Runs the first replications again without each term, which is then drawn like any arrival's."""
    count = min(len(completions), max(int(_SHARE_OF_REPLICATIONS * len(completions)), _FEWEST_REPLICATIONS))
    for name, value, without in list(_terms_read(entry.order, scenario.model))[:_MOST_TRIED]:
        typical = replace(entry, order=entry.order.model_copy(update=without))
        orders = tuple(typical if each is entry else each for each in scenario.state.orders)
        other = replace(scenario, state=replace(scenario.state, orders=orders))
        times = replicate(set_up(without_bystanders(other)), range(count), threads=1).completions[:, 0]
        gap = estimate(
            np.minimum(completions[:count], scenario.horizon) - np.minimum(times, scenario.horizon)
        )
        if gap.low > 0 or gap.high < 0:
            yield AttributeEffect(attribute=name, value=value, seconds=gap.mean)


def _terms_read(order: Order, model: Model) -> Iterator[tuple[str, str | None, dict[str, Any]]]:
    """Each term that the order gives and the model asks about: its name, its value, and how to drop it."""
    asked = model.attribute_names
    if order.order_class and (
        "class" in model.policy.rankings or any(w.order_class for _, w in model.conditions())
    ):
        yield "class", order.order_class, {"order_class": None}
    if order.segment and ("segment" in model.policy.rules or any(w.segment for _, w in model.conditions())):
        yield "segment", order.segment, {"segment": None}
    if order.customer and ("customer" in asked or any(agent.serves for agent in model.agents)):
        yield "customer", order.customer, {"customer": None}
    if order.lines and asked & {LINES, PRODUCT, QUANTITY, *(order.lines[0].attributes or ())}:
        yield (
            "content",
            ", ".join(f"{line.quantity:g} {line.product}" for line in order.lines[:3]),
            {"lines": None},
        )
    attributes = order.attributes or {}
    for name in sorted(asked & attributes.keys()):
        others = {key: value for key, value in attributes.items() if key != name}
        yield name, label_of(attributes[name]), {"attributes": others or None}
