"""The mean of an experiment's response, with a 95% interval where there is one."""

from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Self

import numpy as np

from app.core.compilation import Floats
from app.core.fields import Document
from app.core.statistics import confidence_margin


class MeanInterval(Document):
    mean: float
    low: float | None = None
    """With `high`, a 95% interval. Null where there was only one replication."""
    high: float | None = None

    @classmethod
    def of(cls, samples: Sequence[float]) -> Self:
        """The sample mean with its Student-t confidence interval."""
        mean, count = fmean(samples), len(samples)
        if count < 2:
            return cls(mean=mean)
        margin = float(confidence_margin(count, stdev(samples)))
        return cls(mean=mean, low=mean - margin, high=mean + margin)

    @classmethod
    def around(cls, means: Floats, draws: Floats) -> list[Self]:
        """Percentile intervals, one for each column of `draws`, widened to hold its mean."""
        lows, highs = np.quantile(draws, [0.025, 0.975], axis=0)
        bounds = zip(means, np.minimum(lows, means), np.maximum(highs, means), strict=True)
        return [cls(mean=mean, low=low, high=high) for mean, low, high in bounds]
