"""Sequence-dependent setups: an order's family at a task, and the time to change from one to another."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.core.fields import Document, Name, Seconds
from app.process.features import PRODUCT, Feature, Features, label_of


class Changeover(Document):
    """The setup time between two families. A side that is left out stands for any."""

    source: Name | None = Field(default=None, alias="from")
    target: Name | None = Field(default=None, alias="to")
    duration: Seconds


class SetupTimes(Document):
    """What an agent spends before a task when the order's family is not the one that they are set up for."""

    duration: Seconds = 0
    """For a change that `changeovers` does not list."""
    attribute: Name = PRODUCT
    """Its value is the order's family. An order without it needs no setup."""
    families: dict[str, Name] = Field(default_factory=dict)
    """The family of each value, where several share one. A value that is not listed is a family by itself."""
    changeovers: Annotated[tuple[Changeover, ...], Field(max_length=100_000)] = ()
    """One that names both families wins, then one with `to` alone, then one with `from` alone."""

    def __hash__(self) -> int:
        return hash((self.duration, self.attribute, len(self.families), len(self.changeovers)))

    def family_for(self, value: Feature | None) -> str | None:
        """The family that a value of the attribute belongs to."""
        return None if value is None else self.families.get(label := label_of(value), label)

    def family_of(self, features: Features) -> str | None:
        """The family of an order with these features."""
        return self.family_for(features.get(self.attribute))

    def seconds(self, source: str | None, target: str | None) -> float:
        """The time to set up for `target`. `source` is None if the agent's setup is not known."""
        if target is None or source == target:
            return 0.0
        pairs = ((source, target), (None, target), (source, None))
        return next((self._listed[pair] for pair in pairs if pair in self._listed), self.duration)

    @cached_property
    def longest(self) -> float:
        """No setup takes longer."""
        return max([self.duration, *self._listed.values()])

    @cached_property
    def _listed(self) -> dict[tuple[str | None, str | None], float]:
        return {(change.source, change.target): change.duration for change in self.changeovers}

    @model_validator(mode="after")
    def _each_change_once(self) -> Self:
        for (source, target), times in Counter((c.source, c.target) for c in self.changeovers).items():
            if source == target:
                raise ValueError("a changeover needs `from`, `to` or both, and they must differ")
            if times > 1:
                raise ValueError(f"the changeover from {source!r} to {target!r} is listed {times} times")
        return self
