"""Means and their intervals, kept in constant memory however many replications there are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from app.core.compilation import Floats
from app.core.statistics import Estimate


@dataclass(frozen=True)
class RunningMean:
    """For each cell of an array of figures. Samples that are NaN do not count."""

    count: Floats
    mean: Floats
    squares: Floats
    """The sum of the squared deviations from the mean."""

    @classmethod
    def of(cls, samples: Floats) -> "RunningMean":
        """Along the first axis."""
        count = (~np.isnan(samples)).sum(axis=0, dtype=float)
        mean = np.nansum(samples, axis=0) / np.maximum(count, 1)
        return cls(count, mean, np.nansum((samples - mean) ** 2, axis=0))

    def __add__(self, other: "RunningMean") -> "RunningMean":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return RunningMean(count, self.mean + gap * share, squares)

    @cached_property
    def margin(self) -> Floats:
        """Half the width of the 95% confidence interval, by Student's t."""
        counts, index = np.unique(np.maximum(self.count, 2), return_inverse=True)
        factors = stdtrit(counts - 1, 0.975) / np.sqrt(counts * (counts - 1))
        return np.asarray(factors[index].reshape(self.count.shape) * np.sqrt(self.squares))

    def estimate(self, *cell: Any) -> Estimate | None:
        """None if no replication had the figure."""
        mean, margin = float(self.mean[cell]), float(self.margin[cell])
        return Estimate(mean=mean, low=mean - margin, high=mean + margin) if self.count[cell] else None
