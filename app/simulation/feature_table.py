"""Turns orders' features into numbers, so that the engines never see a name or a label.

A column is something that a model asks of an order: how many parts of a condition it meets, the logarithm of
a node's effects, its units beyond the first, its rank, or its setup family. Each is a sum over attributes. So
an order is two rows added up: that of the features it gives, and that of an example which is drawn for those
it leaves out.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate

import numpy as np

from app.core.compilation import Floats, Ints
from app.core.memo import Same
from app.process.features import (
    NO_FEATURES,
    Accepted,
    AttributeEffect,
    Feature,
    Features,
    Ranking,
    accepts,
    features_of,
    units_in,
)
from app.process.model import Arrivals, Model
from app.process.orders import Order
from app.process.setups import SetupTimes
from app.simulation.setup_rules import family_key
from app.simulation.tables import SHARE_COLUMN

Column = tuple[AttributeEffect, ...] | frozenset[tuple[str, Accepted]] | str | Ranking | SetupTimes
"""Effects, a condition, the name of a unit, a priority rule, or what tells setup families apart."""
_Examples = tuple[Same[Arrivals], frozenset[str]]
"""The examples of these arrivals, reduced to these features."""


class FeatureTable:
    """The rows of `Tables.features`. Row 0 is an order of which nothing is known."""

    def __init__(self) -> None:
        self.rows: list[Features] = [NO_FEATURES]
        self._examples: dict[_Examples, tuple[int, int]] = {}

    def add_order(self, order: Order, model: Model, asked: frozenset[str]) -> tuple[int, int, int]:
        """The row of the order's features, and the first and count of the examples that complete them."""
        if not asked:
            return 0, 0, 0
        features = features_of(order)
        self.rows.append(features)
        return len(self.rows) - 1, *self.add_examples(model, asked.difference(features))

    def add_examples(self, model: Model, names: frozenset[str]) -> tuple[int, int]:
        """The first row and the count of the model's arrivals, reduced to these features."""
        if not model.arrivals or not (names := names & model.arrivals.attribute_names):
            return 0, 0
        if (key := (Same(model.arrivals), names)) not in self._examples:
            self._examples[key] = len(self.rows), len(examples := _reduced(key))
            self.rows += examples
        return self._examples[key]

    def array(self, columns: Sequence[Column]) -> Floats:
        table, is_given = np.empty((len(self.rows), 1 + len(columns))), np.ones(len(self.rows), bool)
        for key, (first, count) in self._examples.items():
            table[first : first + count] = _example_numbers(key, Same(columns))
            is_given[first : first + count] = False
        table[is_given] = _numbers([self.rows[row] for row in np.flatnonzero(is_given)], 1.0, columns)
        return table


@lru_cache(maxsize=64)
def _reduced(examples: _Examples) -> list[Features]:
    arrivals, names = examples
    return [example.only(names) for example in arrivals.value.attribute_mix[0]]


@lru_cache(maxsize=64)
def _example_numbers(examples: _Examples, columns: Same[Sequence[Column]]) -> Floats:
    """Kept, since every quote needs them and there may be thousands."""
    return _numbers(_reduced(examples), list(accumulate(examples[0].value.attribute_mix[1])), columns.value)


def _numbers(rows: Sequence[Features], shares: list[float] | float, columns: Sequence[Column]) -> Floats:
    table = np.zeros((len(rows), 1 + len(columns)))
    table[:, SHARE_COLUMN] = shares

    @cache
    def values_of(name: str) -> tuple[list[Feature | None], Ints]:
        """An attribute's distinct values, and which each row has. The type tells `True` from 1."""
        numbers: dict[tuple[type, Feature | None], int] = {}
        values = (row.get(name) for row in rows)
        which = np.array([numbers.setdefault((type(value), value), len(numbers)) for value in values])
        return [value for _, value in numbers], which

    for index, column in enumerate(columns, 1):
        if isinstance(column, str):
            values, which = values_of(column)
            table[:, index] = np.array([units_in(value) - 1 for value in values])[which]
        elif isinstance(column, Ranking):
            values, which = values_of(column.attribute)
            table[:, index] = np.array(list(map(column.score_of, values)))[which]
        elif isinstance(column, SetupTimes):
            values, which = values_of(column.attribute)
            table[:, index] = np.array([family_key(column.family_for(value)) for value in values])[which]
        elif isinstance(column, frozenset):
            for name, accepted in column:
                values, which = values_of(name)
                table[:, index] += np.array([accepts(accepted, value) for value in values])[which]
        else:
            for effect in column:
                values, which = values_of(effect.attribute)
                table[:, index] += np.log(effect.factors_of(values))[which]
    return table
