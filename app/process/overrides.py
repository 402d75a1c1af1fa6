"""Conditional durations and branch probabilities: by agent, class, segment, attributes and path."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, NamedTuple, Self, TypeVar

from pydantic import Field, model_validator

from app.core.fields import Document, Name, Probability, Seconds
from app.process.distributions import Distribution
from app.process.features import NO_FEATURES, Accepted, Features, accepts


class Context(NamedTuple):
    """The circumstances in which an order reaches a node."""

    agent: str | None = None
    order_class: str | None = None
    segment: str | None = None
    after: str | None = None
    visit: int = 1
    age: float = 0
    passed: frozenset[str] = frozenset()
    features: Features = NO_FEATURES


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
    passed: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """The order has begun all of these tasks before."""
    attributes: Annotated[dict[Name, Accepted], Field(min_length=1)] | None = None
    """For each attribute a value, a list of values, or a range. Lines give `quantity` and `product`."""

    def __hash__(self) -> int:
        return hash((self.agent, self.order_class, self.segment, self.after, self.min_age, self.passed))

    def holds(self, context: Context) -> bool:
        return (
            self.agent in (None, context.agent)
            and self.order_class in (None, context.order_class)
            and self.segment in (None, context.segment)
            and self.after in (None, context.after)
            and context.visit >= (self.min_visit or 0)
            and context.age >= (self.min_age or 0)
            and context.passed.issuperset(self.passed or ())
            and (
                not self.attributes
                or all(accepts(a, context.features.get(n)) for n, a in self.attributes.items())
            )
        )

    @cached_property
    def specificity(self) -> tuple[int, ...]:
        """More of agent, class, segment, attributes and path win, then the earlier, then the first listed."""
        path = any(field is not None for field in (self.after, self.min_visit, self.min_age, self.passed))
        names = self.agent is not None, self.order_class is not None, self.segment is not None
        given = *names, len(self.attributes or ()), path
        return sum(given), *given

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.specificity[0]:
            raise ValueError(
                "`when` needs one of agent, class, segment, attributes, after, min_visit, min_age and passed"
            )
        return self


class DurationOverride(Document):
    when: When
    duration: Distribution
    per_unit: Seconds | None = None
    """By default the node's."""


class ProbabilityOverride(Document):
    when: When
    probability: Probability


Override = TypeVar("Override", DurationOverride, ProbabilityOverride)


def most_specific_first(overrides: Iterable[Override]) -> list[Override]:
    return sorted(overrides, key=lambda override: override.when.specificity, reverse=True)


def most_specific_match(overrides: Iterable[Override], context: Context) -> Override | None:
    """The most specific override whose condition holds in `context`, or None."""
    best = None
    for override in overrides:
        when = override.when
        if (best is None or when.specificity > best.when.specificity) and when.holds(context):
            best = override
    return best
