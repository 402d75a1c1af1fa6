"""The design space: factors, their levels, and the candidate points that an experiment may run."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import scipy  # loads scipy.stats on first use, which spares every start half a second
from pydantic import AfterValidator

from app.core.compilation import Floats

Point = tuple[float, ...]
"""One level of each factor."""

_MOST_CANDIDATES = 1024


def _ascending(levels: tuple[float, ...]) -> tuple[float, ...]:
    if not levels:
        raise ValueError("give at least one level")
    return tuple(sorted(set(levels)))


Levels = AfterValidator(_ascending)
"""Marks a request's field as the levels of a factor, which may come in any order."""


@dataclass(frozen=True)
class Factor:
    """An input of the simulator, and the levels that it may take."""

    name: str
    levels: Sequence[float]
    """Ascending."""
    logarithmic: bool = False
    """Ratios matter, not differences: a second vehicle changes far more than a tenth."""

    def scaled(self, values: Floats) -> Floats:
        """The lowest level becomes 0 and the highest 1."""
        ends = np.array([self.levels[0], self.levels[-1]], float)
        (low, high), values = (np.log(ends), np.log(values)) if self.logarithmic else (ends, values)
        scaled: Floats = (values - low) / ((high - low) or 1)
        return scaled


class DesignSpace:
    """The candidate points: the full factorial of the levels, or a Sobol sample where that is too large."""

    def __init__(self, factors: Sequence[Factor], seed: int = 0) -> None:
        self.factors = tuple(factors)
        self.size = prod(len(factor.levels) for factor in factors)
        self.candidates: list[Point] = (
            list(product(*(factor.levels for factor in factors)))
            if self.size <= _MOST_CANDIDATES
            else self._sample(seed)
        )
        """Every combination of levels, the last factor varying fastest; or an even sample of too many."""

    def _sample(self, seed: int) -> list[Point]:
        shares = scipy.stats.qmc.Sobol(len(self.factors), seed=seed).random(_MOST_CANDIDATES)
        points = (
            tuple(f.levels[int(share * len(f.levels))] for f, share in zip(self.factors, row, strict=True))
            for row in shares
        )
        return sorted(set(points))

    def scaled(self, points: Sequence[Point]) -> Floats:
        """Rows in the unit cube. A factor with one level tells nothing, and is left out."""
        columns = zip(self.factors, np.array(points, float).T, strict=True)
        varied = [factor.scaled(column) for factor, column in columns if len(factor.levels) > 1]
        return np.column_stack(varied or [np.zeros(len(points))])
