"""An order's features, which are its attributes and what its lines add up to, and how a model reads them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product
from math import asinh, inf, isfinite, nan, prod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from app.core.compilation import Floats
from app.core.fields import Document, Name
from app.core.random_numbers import key_of
from app.process.orders import AttributeValue, OrderTerms

Feature = AttributeValue | tuple[str, ...]
"""A tuple holds the products of an order's lines, the one with the largest quantity first."""
Multiplier = Annotated[float, Field(ge=1e-6, le=1e6)]

QUANTITY, PRODUCT, LINES, CUSTOMER = "quantity", "product", "lines", "customer"
CLASS = "class"
_MOST_EXAMPLES = 4096


class Features(dict[str, Feature]):
    """The known features by name. Nothing changes them once they are made, so they can be a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def only(self, names: frozenset[str]) -> "Features":
        return Features({name: value for name, value in self.items() if name in names})


NO_FEATURES = Features()


def features_of(order: OrderTerms) -> Features:
    """The attributes, and unless they say otherwise: the customer, and what the lines tell."""
    features = Features({CUSTOMER: order.customer} if order.customer else {})
    if order.lines:
        lines = sorted(order.lines, key=lambda line: -line.quantity)
        features.update(lines[0].attributes or {})
        features[QUANTITY], features[LINES] = sum(line.quantity for line in lines), len(lines)
        features[PRODUCT] = tuple(dict.fromkeys(line.product for line in lines))
    features.update(order.attributes or {})
    return features


def label_of(value: Feature) -> str:
    """The value as text, so that a file's `"5"` and `"True"` equal a request's `5.0` and `true`."""
    if isinstance(value, tuple):
        return label_of(value[0])
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    return text.lower() if text in ("True", "TRUE", "False", "FALSE") else text


def number_of(value: Feature | None) -> float:
    """NaN for what is no number."""
    try:
        number = nan if value is None or isinstance(value, tuple | bool) else float(value)
    except (ValueError, OverflowError):
        return nan
    return number if isfinite(number) else nan


def units_in(value: Feature | None) -> float:
    """An order that names no quantity counts as one unit."""
    return min(number, 1e15) if (number := number_of(value)) >= 0 else 1.0


class NumberRange(Document):
    """The numbers from `min` to `max`, both included."""

    min: float | None = None
    max: float | None = None

    @property
    def ends(self) -> tuple[float, float]:
        return -inf if self.min is None else self.min, inf if self.max is None else self.max

    @model_validator(mode="after")
    def _has_numbers(self) -> Self:
        if (self.min is None and self.max is None) or self.ends[0] > self.ends[1]:
            raise ValueError("a range needs min, max or both, and min must not exceed max")
        return self


Accepted = AttributeValue | Annotated[tuple[AttributeValue, ...], Field(min_length=1)] | NumberRange
"""One value, a set of values, or a range."""


def accepts(accepted: Accepted, value: Feature | None) -> bool:
    """Whether the value, or one of an order's several products, is among those accepted."""
    if value is None:
        return False
    if isinstance(accepted, NumberRange):
        return accepted.ends[0] <= number_of(value) <= accepted.ends[1]
    return not _labels(accepted).isdisjoint(_labels(value))


def _labels(values: AttributeValue | tuple[AttributeValue, ...]) -> set[str]:
    return set(map(label_of, values if isinstance(values, tuple) else [values]))


def telling_values(conditions: Sequence[Accepted]) -> list[AttributeValue]:
    """One value for each way in which conditions on one attribute can hold together."""
    ends = sorted({end for c in conditions if isinstance(c, NumberRange) for end in c.ends if isfinite(end)})
    values: list[AttributeValue] = [*ends, *((low + high) / 2 for low, high in pairwise(ends))]
    values += [ends[0] - 1 - abs(ends[0]), ends[-1] + 1 + abs(ends[-1])] if ends else []
    values += [label for c in conditions if not isinstance(c, NumberRange) for label in sorted(_labels(c))]
    ways: dict[tuple[bool, ...], AttributeValue] = {}
    for value in values:
        ways.setdefault(tuple(accepts(condition, value) for condition in conditions), value)
    return [value for holding, value in ways.items() if any(holding)]


class AttributeEffect(Document):
    """A factor that depends on one attribute. It is 1 for a value that is unknown or not listed."""

    attribute: Name
    factors: dict[str, Multiplier] | None = None
    """By label."""
    curve: Annotated[tuple[tuple[float, Multiplier], ...], Field(min_length=2)] | None = None
    """Pairs of a number and its factor, by rising number. Linear between them, and level beyond."""

    def __hash__(self) -> int:
        return hash((self.attribute, len(self.factors or ()), self.curve))

    def factors_of(self, values: Sequence[Feature | None]) -> Floats:
        if self.curve:
            numbers = [number_of(value) for value in values]
            return np.asarray(np.nan_to_num(np.interp(numbers, self._knots[0], self._knots[1]), nan=1.0))
        return np.array([self.factor_for(value) for value in values])

    def factor_for(self, value: Feature | None) -> float:
        if self.factors is None:
            return float(self.factors_of([value])[0])
        return 1.0 if value is None else self.factors.get(label_of(value), 1.0)

    @cached_property
    def _knots(self) -> tuple[tuple[float, ...], ...]:
        return tuple(zip(*self.curve or (), strict=True))

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.factors is None) == (self.curve is None):
            raise ValueError("an effect needs either `factors` or `curve`")
        if any(first[0] >= second[0] for first, second in pairwise(self.curve or ())):
            raise ValueError("the numbers of a curve must rise")
        return self


class Ranking(Document):
    """A priority rule by one attribute, or by `class`. An order with no value, or another, comes last."""

    attribute: Name
    values: Annotated[tuple[Accepted, ...], Field(min_length=1, max_length=1000)] | None = None
    """The most important first. A list or a range among them ranks its members alike."""
    first: Literal["lowest", "highest"] | None = None
    """For a number."""

    def score_of(self, value: Feature | None) -> float:
        """Higher goes first, and zero last."""
        if self.values:
            places = (place for place, accepted in enumerate(self.values) if accepts(accepted, value))
            return len(self.values) - next(places, len(self.values))
        if not isfinite(number := number_of(value)):
            return 0.0
        # No float has an asinh beyond 711, so this keeps their order and stays above zero.
        return 1000 + asinh(number if self.first == "highest" else -number)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.values is None) == (self.first is None):
            raise ValueError("a ranking needs either `values` or `first`")
        if self.attribute == "segment":
            raise ValueError('to rank segments, use the rule "segment" and list them in `policy.segments`')
        return self


def factor_of(effects: Sequence[AttributeEffect], features: Features) -> float:
    return prod([e.factor_for(features[e.attribute]) for e in effects if e.attribute in features], start=1.0)


def combined(
    examples: Sequence[Mapping[str, AttributeValue]], mixes: Mapping[str, Mapping[str, float]]
) -> tuple[list[Features], list[float]]:
    """Every combination of an example with one value of each mix, and its share of the orders.

    Where those are too many, a Latin hypercube sample stands for them.
    """
    parts: list[Sequence[Mapping[str, AttributeValue]]] = [examples or [{}]]
    parts += [[{name: value} for value in mix] for name, mix in mixes.items()]
    weights = [np.ones(len(parts[0])), *(np.array([*mix.values()], float) for mix in mixes.values())]
    shares = [own / own.sum() for own in weights]
    if prod(map(len, parts)) <= max(_MOST_EXAMPLES, *map(len, parts)):
        picks = np.array(list(product(*(range(len(part)) for part in parts)))).T
        chances = np.prod([own[picked] for own, picked in zip(shares, picks, strict=True)], axis=0)
    else:
        levels = (np.arange(_MOST_EXAMPLES) + 0.5) / _MOST_EXAMPLES
        orders = (np.random.default_rng(abs(key_of(name))).permutation(levels) for name in ("", *mixes))
        picks = np.array([np.searchsorted(s.cumsum(), o) for s, o in zip(shares, orders, strict=True)])
        chances = np.full(_MOST_EXAMPLES, 1 / _MOST_EXAMPLES)
    return [
        Features(item for part, index in zip(parts, row, strict=True) for item in part[index].items())
        for row in picks.T.tolist()
    ], chances.tolist()
