"""Running means and variances (the parallel form of Welford's algorithm), in constant memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from app.core.compilation import Floats
from app.core.statistics import Estimate, confidence_margin


@dataclass(frozen=True)
class RunningMean:
    """A mean and variance for each cell of an array. NaN samples are skipped, and `+` merges two."""

    count: Floats
    mean: Floats
    squares: Floats
    """The sum of the squared deviations from the mean."""

    @classmethod
    def of(cls, samples: Floats) -> "RunningMean":
        """Summarises `samples` along the first axis."""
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
        """The half-width of the 95% confidence interval. Infinite where there are fewer than two samples."""
        return confidence_margin(self.count, np.sqrt(self.squares / np.maximum(self.count - 1, 1)))

    def estimate(self, *cell: Any) -> Estimate | None:
        """The estimate for one cell, or None if no replication had a value for it."""
        count = int(self.count[cell])
        return Estimate.around(float(self.mean[cell]), float(self.margin[cell]), count) if count else None
