"""Durations and probabilities that depend on who works on which order, and on its path so far."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple, Self, TypeVar

from pydantic import Field, model_validator

from app.process.distributions import Distribution
from app.process.fields import Document, Name, Probability, Seconds


class Context(NamedTuple):
    """The circumstances in which an order reaches a node."""

    agent: str | None = None
    order_class: str | None = None
    segment: str | None = None
    after: str | None = None
    visit: int = 1
    age: float = 0


class When(Document):
    """A condition that holds when all of its fields do."""

    agent: Name | None = None
    """Who does the task. At a gateway or a delay, who did the task before it."""
    order_class: Name | None = Field(default=None, alias="class")
    segment: Name | None = None
    after: Name | None = None
    """The task that the order completed last on this branch."""
    min_visit: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """The order is at this node for at least the n-th time."""
    min_age: Seconds | None = None
    """At least this long has passed since the order's release."""

    def holds(self, context: Context) -> bool:
        return (
            self.agent in (None, context.agent)
            and self.order_class in (None, context.order_class)
            and self.segment in (None, context.segment)
            and self.after in (None, context.after)
            and context.visit >= (self.min_visit or 0)
            and context.age >= (self.min_age or 0)
        )

    @property
    def specificity(self) -> tuple[float, ...]:
        """More fields win; then the earlier fields of this class; then the higher thresholds."""
        fields = (self.agent, self.order_class, self.segment, self.after, self.min_visit, self.min_age)
        given = [value is not None for value in fields]
        return sum(given), *given, self.min_visit or 0, self.min_age or 0

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.specificity[0]:
            raise ValueError("`when` needs one of agent, class, segment, after, min_visit and min_age")
        return self


class DurationOverride(Document):
    when: When
    duration: Distribution


class ProbabilityOverride(Document):
    when: When
    probability: Probability


Override = TypeVar("Override", DurationOverride, ProbabilityOverride)


def most_specific_first(overrides: Iterable[Override]) -> list[Override]:
    return sorted(overrides, key=lambda override: override.when.specificity, reverse=True)


def winner(overrides: Iterable[Override], context: Context) -> Override | None:
    holding = (override for override in overrides if override.when.holds(context))
    return max(holding, key=lambda override: override.when.specificity, default=None)
