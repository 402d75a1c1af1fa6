"""Sample statistics: Student-t confidence intervals, quantiles and the Kaplan-Meier estimator."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from math import inf
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from app.core.compilation import Floats
from app.core.fields import LATEST_YEAR, Document

_ROUNDING = 1e-9
_LAST_INSTANT = datetime(LATEST_YEAR, 12, 1, tzinfo=UTC).timestamp()


class Estimate(Document):
    """A mean over replications, with its 95% confidence interval (Student's t)."""

    mean: float
    low: float
    high: float
    samples: int | None = None
    """How many replications had a value for this figure. One gives no interval: `low` and `high` then only
    repeat the mean. Null in results that were stored without this count."""

    @classmethod
    def around(cls, mean: float, margin: float, samples: int) -> Self:
        # JSON has no infinity, and clients rely on the bounds being numbers.
        margin = margin if samples > 1 else 0.0
        return cls(mean=mean, low=mean - margin, high=mean + margin, samples=samples)

    @property
    def has_interval(self) -> bool:
        return self.samples != 1


def confidence_margin(count: ArrayLike, std: ArrayLike) -> Floats:
    """The half-width of a mean's 95% Student-t interval, from sample sizes and sample standard deviations.

    It is infinite for fewer than two samples, which say nothing about the variance.
    """
    sizes = np.maximum(count, 2)
    distinct, index = np.unique(sizes, return_inverse=True)  # the t quantile is slow, and sizes repeat
    critical = scipy.special.stdtrit(distinct - 1, 0.975)[index].reshape(sizes.shape)
    return np.where(np.less(count, 2), inf, critical * std / np.sqrt(sizes))


def estimate(samples: Floats) -> Estimate:
    """The mean of independent samples, with its confidence interval."""
    size = len(samples)
    margin = confidence_margin(size, samples.std(ddof=1) if size > 1 else 0.0)
    return Estimate.around(float(samples.mean()), float(margin), size)


def interval_warnings(replications: int) -> tuple[str, ...]:
    """The warning that an answer carries if its estimates have no confidence intervals."""
    if replications > 1:
        return ()
    return ("One replication gives no confidence interval, so `low` and `high` only repeat the mean.",)


def quantiles_of(samples: Floats, levels: Sequence[float] | Floats, weights: Floats | None = None) -> Floats:
    """Quantiles along the first axis, by the inverse of the empirical distribution function.

    Nothing is interpolated, so samples may be infinite. With `weights`, they must be one-dimensional.
    """
    size = len(samples)
    if weights is None:
        ordered, cumulative = np.sort(samples, axis=0), np.arange(1.0, size + 1)
    else:
        order = np.argsort(samples)
        ordered, cumulative = samples[order], np.cumsum(weights[order])
    rows = np.searchsorted(cumulative, (np.asarray(levels) * size - _ROUNDING) * (cumulative[-1] / size))
    return np.asarray(ordered[np.minimum(rows, size - 1)])


def pinball_loss(actual: Floats, predicted: Floats, levels: Floats, watched: Floats | None = None) -> Floats:
    """By sample and level. With `watched`, both sides are censored then, which favours no predictor."""
    limits = inf if watched is None else watched[:, None]
    misses = np.minimum(actual[:, None], limits) - np.minimum(predicted, limits)
    return np.asarray(np.maximum(levels * misses, (levels - 1) * misses))


def rank_correlation(first: Floats, second: Floats) -> float:
    """Spearman's, with ties at their mean rank. Zero if either does not vary."""
    if len(first) < 2 or not (np.ptp(first) and np.ptp(second)):
        return 0.0

    def ranks(values: Floats) -> Floats:
        ordered = np.sort(values)
        return np.asarray(ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right"), float)

    return float(np.corrcoef(ranks(first), ranks(second))[0, 1])


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size: the number of equally weighted samples that would be as precise."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def kaplan_meier_weights(
    times: Floats, weights: Floats, seen: NDArray[np.bool_], max_factor: float = 1e4
) -> Floats:
    """The Kaplan-Meier estimator as a weight for each sample (Efron's redistribution to the right).

    A sample that is not `seen` to end is right-censored, and hands its weight on to those that took longer.
    No weight grows by more than `max_factor`.
    """
    order = np.lexsort((~seen, times))
    mass, censored = weights[order], ~seen[order]
    at_risk = np.cumsum(mass[::-1])[::-1]
    kept = np.where(censored, 1 - mass / np.maximum(at_risk, 1e-300), 1.0)
    result = np.zeros(len(times))
    result[order] = np.where(censored, 0, mass / np.maximum(np.cumprod(kept), 1 / max_factor))
    return result


def censored_quantiles(times: Floats, seen: NDArray[np.bool_], levels: Floats) -> Floats:
    """Kaplan-Meier quantiles of `times`, of which those not `seen` to end are right-censored.

    Where the finished samples do not reach a level, the longest time stands in.
    """
    weights = kaplan_meier_weights(times, np.ones(len(times)), seen, max_factor=len(times))
    weights[times.argmax()] += max(len(times) - weights.sum(), 0)
    return quantiles_of(times, levels - _ROUNDING, weights)


def instant_after(start: datetime, seconds: float) -> datetime | None:
    """None for never, and for what lies beyond any date that an answer can hold."""
    return start + timedelta(seconds=seconds) if start.timestamp() + seconds < _LAST_INSTANT else None
