"""What is learned beside the simulation to predict dates, as plain data. It is part of the model's JSON."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.core.fields import YEAR, Document, Instant, Probability, Seconds

HAZARD_STEPS = 128
"""How many points describe a baseline distribution."""
BIN_FEATURES = 4
"""How many inputs stored trees have before the effects."""

LONGEST_LEVELS = (0.95, 1)

_Figure = Annotated[float, Field(ge=-1e15, le=1e15)]
_Logarithm = Annotated[float, Field(ge=-50, le=50)]
_Factor = Annotated[float, Field(ge=0.01, le=100)]
_Text = Annotated[str, Field(max_length=1000)]
_ByAnchor = Field(min_length=3, max_length=3)


def _require_sorted(name: str, values: tuple[float, ...]) -> None:
    if any(later < earlier for earlier, later in pairwise(values)):
        raise ValueError(f"{name} must not decrease")


class FeatureEffect(Document):
    """What a feature adds to the logarithm of the time left."""

    feature: _Text
    knots: Annotated[tuple[_Figure, ...], Field(min_length=1, max_length=100)] | None = None
    """For a number, the values between which the effects are interpolated."""
    effects: Annotated[tuple[_Logarithm, ...], Field(max_length=100_000)]
    """One for each knot or label."""
    missing: _Logarithm = 0


class BoostedTrees(Document):
    """The nodes of trees in a stored model. They are kept and checked, but no date depends on them."""

    roots: Annotated[tuple[int, ...], Field(max_length=1000)] = ()
    inputs: Annotated[tuple[int, ...], Field(max_length=50_000)] = ()
    """The input that a node tests; -1 at a leaf."""
    values: tuple[_Figure, ...] = ()
    """The highest value that goes left, or a leaf's part of the log-odds."""
    rights: tuple[int, ...] = ()
    intercept: _Logarithm = 0

    @model_validator(mode="after")
    def _every_path_ends(self) -> Self:
        size = len(self.inputs)
        if not size == len(self.values) == len(self.rights):
            raise ValueError("inputs, values and rights must have the same length")
        if self.roots and (self.roots[0] != 0 or self.roots[-1] >= size):
            raise ValueError("the roots must be nodes, from the first on")
        for root, end in pairwise((*self.roots, size)):
            if root >= end or any(
                self.inputs[node] >= 0 and not node + 1 < self.rights[node] < end for node in range(root, end)
            ):
                raise ValueError("a node's children must come after it, in its own tree")
        return self


class DirectModel(Document):
    """The time left, from an order's features: effects set the scale of a baseline distribution."""

    intercept: _Logarithm
    effects: Annotated[tuple[FeatureEffect, ...], Field(max_length=200)]
    labels: dict[_Text, tuple[_Text, ...]]
    """The values of each feature that is a label. Erasure finds a name here by its feature."""
    numbers: Annotated[tuple[_Text, ...], Field(max_length=200)]
    """The further inputs of stored trees."""
    baseline: Annotated[
        tuple[Annotated[float, Field(ge=0, le=1e9)], ...],
        Field(min_length=HAZARD_STEPS, max_length=HAZARD_STEPS),
    ]
    """Quantiles of the time left, as multiples of the scale."""
    trees: BoostedTrees = BoostedTrees()
    typical: Annotated[tuple[tuple[_Figure, ...], ...], Field(max_length=500)] = ()
    """The effects and numbers of some recent orders, over which what a quote leaves out is averaged."""

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        _require_sorted("baseline", self.baseline)
        for effect in self.effects:
            _require_sorted("knots", effect.knots or ())
            if len(effect.effects) != len(effect.knots or self.labels.get(effect.feature, ())):
                raise ValueError(f"feature {effect.feature!r} needs one effect for each knot or label")
        width = len(self.effects) + len(self.numbers)
        if max(self.trees.inputs, default=0) >= BIN_FEATURES + width:
            raise ValueError("a tree tests an input that the model does not have")
        if any(len(row) != width for row in self.typical):
            raise ValueError("each typical order needs a value for every effect and number")
        return self


class StackWeights(Document):
    """Each member's share in the mixture of their distributions."""

    simulation: Probability
    direct: Probability
    history: Probability

    @model_validator(mode="after")
    def _add_up(self) -> Self:
        if abs(self.simulation + self.direct + self.history - 1) > 0.005:
            raise ValueError("the weights must add up to 1")
        return self


class Stack(Document):
    """How the dates of new orders, or of open ones, are predicted."""

    weights: StackWeights
    direct: DirectModel
    factors: Annotated[tuple[_Factor, ...], _ByAnchor] = (1, 1, 1)
    """Kept from stored models, like the fields below. No date depends on them."""
    high_level: Annotated[float, Field(ge=0.8, le=0.99)] = 0.9
    longest_simulated: Seconds | None = None
    most_open: Annotated[int, Field(ge=1, le=1_000_000_000)] | None = None
    tested_orders: Annotated[int, Field(ge=0)] = 0


class RecentHistory(Document):
    """The lead times of the newest period before the model was learned."""

    ages: Annotated[tuple[Seconds, ...], Field(min_length=1, max_length=1000)]
    hazards: tuple[Annotated[float, Field(ge=0, le=1e4)], ...]
    """The cumulative hazard of finishing by each age."""
    swings: Annotated[tuple[Annotated[float, Field(ge=0, le=50)], ...], _ByAnchor]
    """Kept from stored models, like `period_orders`. No date depends on them."""
    period_orders: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    longest: Annotated[tuple[Seconds, ...], Field(min_length=2, max_length=2)] = (YEAR, YEAR)
    """Of the finished orders' lead times, the 95% quantile and the longest."""

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.ages) != len(self.hazards):
            raise ValueError("ages and hazards must have the same length")
        _require_sorted("ages", self.ages)
        _require_sorted("hazards", self.hazards)
        return self


class Predictor(Document):
    """Mixes the simulation with a direct model and recent history. Discovery writes it."""

    learned_at: Instant
    learned_for: Annotated[str, Field(max_length=64)]
    """A digest of the rest of the model. Once that is edited, the predictor is not used."""
    weekly_pace: Annotated[
        tuple[Annotated[float, Field(ge=0.001, le=1000)], ...], Field(min_length=168, max_length=168)
    ]
    """How quickly open orders finish in each hour of the week, from Monday 00:00."""
    features: Annotated[tuple[_Text, ...], Field(max_length=5000)] = ()
    """The features that past orders had, whether or not they matter."""
    waits_for_first_step: bool = False
    """Orders often wait between their release and their first event."""
    new_orders: Stack
    open_orders: Stack
    history: RecentHistory
