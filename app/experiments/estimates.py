"""A mean over replications, with its confidence interval."""

from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Self

import numpy as np
from scipy.special import stdtrit

from app.core.compilation import Floats
from app.core.fields import Document


class MeanInterval(Document):
    mean: float
    low: float | None = None
    """With `high`, a 95% interval. Null where there was only one replication."""
    high: float | None = None

    @classmethod
    def of(cls, samples: Sequence[float]) -> Self:
        mean, count = fmean(samples), len(samples)
        if count < 2:
            return cls(mean=mean)
        margin = float(stdtrit(count - 1, 0.975)) * stdev(samples) / count**0.5
        return cls(mean=mean, low=mean - margin, high=mean + margin)

    @classmethod
    def around(cls, means: Floats, draws: Floats) -> list[Self]:
        """One for each column, from rows of plausible values."""
        lows, highs = np.quantile(draws, [0.025, 0.975], axis=0)
        bounds = zip(means, np.minimum(lows, means), np.maximum(highs, means), strict=True)
        return [cls(mean=mean, low=low, high=high) for mean, low, high in bounds]
