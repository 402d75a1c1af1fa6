"""From replications to the figures that answers report."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from math import inf, sqrt

import numpy as np
from scipy.special import stdtrit

from app.core.compilation import Floats
from app.core.fields import Document


class Estimate(Document):
    """A mean over replications, with its 95% confidence interval."""

    mean: float
    low: float
    high: float


def estimate(samples: Floats) -> Estimate:
    mean, size = float(samples.mean()), len(samples)
    margin = float(stdtrit(size - 1, 0.975) * samples.std(ddof=1) / sqrt(size)) if size > 1 else 0.0
    return Estimate(mean=mean, low=mean - margin, high=mean + margin)


def quantiles_of(samples: Floats, levels: Sequence[float] | Floats) -> Floats:
    """Along the first axis, the smallest sample that each share does not exceed. It may be infinite."""
    ranks = np.ceil(np.asarray(levels) * len(samples) - 1e-9).astype(int) - 1
    return np.asarray(np.sort(samples, axis=0)[np.clip(ranks, 0, len(samples) - 1)])


def instant_after(start: datetime, seconds: float) -> datetime | None:
    return start + timedelta(seconds=seconds) if seconds < inf else None
