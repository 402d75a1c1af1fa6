"""The nodes and edges of a process model: start, end, tasks, delays, timers and gateways."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from app.core.fields import Document, Name, Probability, Seconds
from app.process.batches.rules import BatchRule
from app.process.distributions import Distribution, Fixed
from app.process.features import QUANTITY, AttributeEffect, factor_of, units_in
from app.process.overrides import Context, DurationOverride, ProbabilityOverride, most_specific_match
from app.process.setups import SetupTimes

Uncertainty = Annotated[float, Field(ge=0, le=2)]
_MOST_SHARED = 0.95
VarianceShare = Annotated[float, Field(ge=0, le=_MOST_SHARED)]


class _Node(Document):
    id: Name
    name: Name | None = None


class Start(_Node):
    type: Literal["start"] = "start"


class End(_Node):
    """An order is done when every branch has reached an end."""

    type: Literal["end"] = "end"


class Parallel(_Node):
    """Waits for every edge in, then follows every edge out."""

    type: Literal["parallel"] = "parallel"


class Exclusive(_Node):
    """Lets each edge in through, and follows one edge out."""

    type: Literal["exclusive"] = "exclusive"


class OrderDuration(NamedTuple):
    """One order's duration at a node: `factor` times the sum of a draw and `extra`."""

    distribution: Distribution
    factor: float
    extra: float

    @property
    def mean(self) -> float:
        return self.factor * (self.distribution.mean + self.extra)


class Timed(_Node):
    duration: Distribution
    overrides: tuple[DurationOverride, ...] = ()
    per_unit: Seconds | None = None
    """Added to the duration for each unit of the order."""
    unit: Name | None = None
    """The attribute that counts the units. By default `quantity`, which the lines add up to."""
    effects: tuple[AttributeEffect, ...] = ()
    """Each multiplies the duration."""
    persistence: VarianceShare = 0
    """The share of the duration's variance that is the order's own slowness, which it has at every node."""
    swing: VarianceShare = 0
    """The share of the duration's variance that all orders have in common for a week."""
    uncertainty: Uncertainty = 0
    """The relative standard error of the mean. Each replication draws one factor for all durations here."""

    def duration_in(self, context: Context) -> Distribution:
        """The distribution alone, without the effects and the part per unit."""
        return (most_specific_match(self.overrides, context) or self).duration

    def duration_for(self, context: Context) -> OrderDuration:
        case = most_specific_match(self.overrides, context) or self
        extra = self.per_unit_of(case) * units_in(context.features.get(self.unit or QUANTITY))
        return OrderDuration(case.duration, factor_of(self.effects, context.features), extra)

    def per_unit_of(self, case: "DurationOverride | Timed") -> float:
        return (self.per_unit if case.per_unit is None else case.per_unit) or 0.0

    @property
    def counted_attribute(self) -> str | None:
        """The attribute that counts the units, if any duration here has a part per unit."""
        has_part = self.per_unit or any(override.per_unit for override in self.overrides)
        return self.unit or QUANTITY if has_part else None

    @model_validator(mode="after")
    def _leaves_room_for_chance(self) -> Self:
        if self.persistence + self.swing > _MOST_SHARED:
            raise ValueError(f"persistence and swing can add up to {_MOST_SHARED} at most")
        return self


class Task(Timed):
    """Work for one of `agents`. Events belong to it when their activity is its id or its name."""

    type: Literal["task"] = "task"
    agents: tuple[Name, ...] = ()
    preemptible: bool = False
    resumption_time: Seconds = 0
    """The work that each preemption adds, for putting the task down and taking it up again."""
    setup: SetupTimes | None = None
    """The work that comes first when the agent was last set up for another family of orders."""
    needs_stock: bool = False
    """It starts only when all of the order's lines are covered. Without stock data, they always are."""
    usual_wait: Seconds | None = None
    """The mean time in its queue. It helps to place an idle order; the simulation does not use it."""


class Delay(Timed):
    """Waiting that needs nobody: a customer, a carrier."""

    type: Literal["delay"] = "delay"
    calendar: Name | None = None
    """The delay counts only this calendar's working time. By default it counts all time."""
    rounded_to: Annotated[Seconds, Field(ge=1)] | None = None
    """The delay is rounded to a multiple of this, such as a working day."""
    stock_share: Annotated[float, Field(ge=0, le=0.95)] = 0
    """This share of the draws, the longest, are waits for stock. An order with stock data skips them."""
    batch: BatchRule | None = None
    """After its duration, the order is held until the batch leaves. The duration is then zero by default."""

    @model_validator(mode="before")
    @classmethod
    def _a_batch_needs_no_duration(cls, fields: Any) -> Any:
        return (
            {"duration": Fixed(value=0)} | fields
            if isinstance(fields, dict) and fields.get("batch")
            else fields
        )


class Timer(Timed):
    """A boundary timer: runs while an order is at the nodes `attached_to`, and on expiry takes its edge."""

    type: Literal["timer"] = "timer"
    attached_to: Annotated[tuple[Name, ...], Field(min_length=1)]
    """One task or delay, or all nodes of a sub-process. Time in a queue counts."""
    interrupting: bool = True
    """The work at those nodes is cancelled. Otherwise it goes on, and the timer starts a branch beside it."""
    calendar: Name | None = None
    """The timer counts only this calendar's working time. By default it counts all time."""


Node = Annotated[Start | End | Task | Delay | Timer | Parallel | Exclusive, Field(discriminator="type")]


class Edge(Document):
    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    probability: Probability | None = None
    """Needed on each edge out of an exclusive gateway that has several."""
    overrides: tuple[ProbabilityOverride, ...] = ()
    effects: tuple[AttributeEffect, ...] = ()
    """Each multiplies the probability. Those out of the gateway are then scaled to add up to one."""

    def probability_in(self, context: Context) -> float:
        probability = (most_specific_match(self.overrides, context) or self).probability
        return 1.0 if probability is None else probability


def branch_probabilities(edges: Sequence[Edge], context: Context) -> list[float]:
    """The probability of each edge out of one gateway, with the effects of the order's features."""
    chances = [edge.probability_in(context) for edge in edges]
    if not context.features:
        return chances
    weights = [p * factor_of(e.effects, context.features) for p, e in zip(chances, edges, strict=True)]
    total = sum(weights) or 1
    return [weight / total for weight in weights]
