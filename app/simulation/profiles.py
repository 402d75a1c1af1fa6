"""Order profiles: the combinations of class, segment and customer that a model tells apart."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from app.core.errors import InvalidInput
from app.process.caching import per_model
from app.process.features import CLASS
from app.process.model import Agent, Model
from app.process.orders import OrderTerms
from app.process.overrides import When

_MOST_PROFILES = 5000


class Profile(NamedTuple):
    order_class: str | None = None
    segment: str | None = None
    customer: str | None = None

    def fits(self, when: When) -> bool:
        return when.order_class in (None, self.order_class) and when.segment in (None, self.segment)


Given = tuple[tuple[bool, str | None], ...]
"""For each part of a profile: whether an order states it, and what the models make of that."""


@per_model
def _classes_asked(model: Model) -> set[str | None]:
    return {when.order_class for _, when in model.conditions()}


class Profiler:
    """Drops what the models never mention, so that a thousand customers need not be a thousand profiles."""

    def __init__(self, models: Sequence[Model]) -> None:
        serves = [agent.serves for model in models for agent in model.agents if agent.serves]
        self._arrivals = [model.arrivals for model in models if model.arrivals]
        self._customers = {customer for designation in serves for customer in designation.customers}
        self._classes = {name for model in models for name in _classes_asked(model)}
        self._classes |= {name for designation in serves for name in designation.classes}
        self._classes |= {name for arrivals in self._arrivals for name in arrivals.classes}
        self._ranks_classes = any(CLASS in model.policy.rankings for model in models)

    def of(self, order: OrderTerms | Profile) -> Profile:
        return Profile(
            order.order_class if self._ranks_classes or order.order_class in self._classes else None,
            order.segment,
            order.customer if order.customer in self._customers else None,
        )

    def given(self, order: OrderTerms) -> Given:
        stated = map(bool, (order.order_class, order.segment, order.customer))
        return tuple(zip(stated, self.of(order), strict=True))

    def all(self, orders: Iterable[OrderTerms | Profile]) -> tuple[Profile, ...]:
        """The profiles of these orders and of every possible arrival, in a fixed order."""
        found = {Profile(), *map(self.of, orders)}
        for arrivals in self._arrivals:
            customers = {name if name in self._customers else None for name in arrivals.customers}
            names = (arrivals.classes or [None], arrivals.segments or [None], customers or [None])
            if prod(map(len, names)) > _MOST_PROFILES:
                raise InvalidInput(
                    f"the classes, segments and designated customers of arrivals combine in over "
                    f"{_MOST_PROFILES} ways; group some of them"
                )
            found |= set(map(Profile._make, product(*names)))
        return tuple(sorted(found, key=lambda profile: [name or "" for name in profile]))


def shares(model: Model, profiles: Sequence[Profile]) -> list[float]:
    """Each profile's share of the arrivals."""
    arrivals = model.arrivals
    mixes = (arrivals.classes, arrivals.segments, arrivals.customers) if arrivals else ({}, {}, {})
    weights: list[dict[str | None, float]] = []
    for mix, told_apart in zip(mixes, map(set, zip(*profiles, strict=True)), strict=True):
        weights.append({} if mix else {None: 1})
        for name, weight in mix.items():
            kept = name if name in told_apart else None
            weights[-1][kept] = weights[-1].get(kept, 0) + weight / sum(mix.values())
    return [prod(mix.get(name, 0) for mix, name in zip(weights, p, strict=True)) for p in profiles]


def segment_ranks(model: Model, profiles: Sequence[Profile]) -> list[float]:
    """1 for the most important segment, down in equal steps to 0 for an order with none."""
    ranked = model.policy.segments or sorted({profile.segment for profile in profiles if profile.segment})
    ranks = {segment: 1 - index / len(ranked) for index, segment in enumerate(ranked)}
    return [ranks.get(profile.segment or "", 0.0) for profile in profiles]


def class_ranks(model: Model, profiles: Sequence[Profile]) -> list[float]:
    """Higher for the more important class. All zero unless the policy ranks classes."""
    ranking = model.policy.rankings.get(CLASS)
    return [ranking.score_of(profile.order_class) if ranking else 0.0 for profile in profiles]


def affinity(agent: Agent | None, profile: Profile) -> int:
    """2 if the agent is designated for this profile, 1 if for none, and 0 if only for others."""
    if agent is None or agent.serves is None:
        return 1
    serves = agent.serves
    return 2 * (
        profile.customer in serves.customers
        or profile.segment in serves.segments
        or profile.order_class in serves.classes
    )
