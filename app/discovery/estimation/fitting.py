"""From weighted and possibly censored samples to a distribution."""

import numpy as np
from numpy.typing import NDArray

from app.core.compilation import Floats, Rows, compiled
from app.process import distributions as dist
from app.process.sampling import DistributionTable, survival

_MOST_VALUES = 200


def effective_size(weights: Floats) -> float:
    """The number of equally weighted samples that would be as precise."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def uncensored_weights(times: Floats, weights: Floats, seen: NDArray[np.bool_]) -> Floats:
    """Kaplan-Meier: each unfinished sample hands its weight on to the finished ones that took longer."""
    order = np.lexsort((~seen, times))
    mass, cut = weights[order], ~seen[order]
    from_here = np.cumsum(mass[::-1])[::-1]
    kept = np.where(cut, 1 - mass / np.maximum(from_here, 1e-300), 1.0)
    result = np.zeros(len(times))
    result[order] = np.where(cut, 0, mass / np.maximum(np.cumprod(kept), 1e-4))
    return result


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats | list[float]) -> Floats:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    rows = np.searchsorted(cumulative, np.asarray(levels) * cumulative[-1])
    return np.asarray(values[order][np.minimum(rows, len(values) - 1)])


def censored_quantiles(times: Floats, seen: NDArray[np.bool_], levels: Floats) -> Floats:
    """By Kaplan-Meier. Where the finished samples do not reach a level, the longest time stands in."""
    order = np.lexsort((~seen, times))
    reached = 1 - np.cumprod(1 - seen[order] / np.arange(len(times), 0, -1))
    return np.asarray(times[order][np.minimum(np.searchsorted(reached, levels - 1e-9), len(times) - 1)])


def fit(values: Floats, weights: Floats) -> dist.Distribution:
    """The named distribution that fits best if the data do not speak against it, or else the data."""
    order = np.argsort(values)
    values, shares = np.maximum(values[order], 0), weights[order] / weights.sum()
    mean = float(values @ shares)
    std = float(np.sqrt((values - mean) ** 2 @ shares))
    if std <= 0.001 * mean + 0.001:
        return dist.Fixed(value=round(mean, 3))
    size = effective_size(shares)
    if size >= 20 and std < 10 * mean:
        candidates = _candidates(values, round(mean, 3), round(std, 3))
        misses = [_largest_miss(candidate, values, shares) for candidate in candidates]
        misses[0] *= 0.6  # the exponential has a parameter fewer to fit with
        if min(misses) < 1 / np.sqrt(size):
            return candidates[int(np.argmin(misses))]
    return _empirical(values, shares)


def _candidates(values: Floats, mean: float, std: float) -> list[dist.Distribution]:
    spread = [family(mean=mean, std=std) for family in (dist.Normal, dist.Gamma, dist.Lognormal)]
    return [
        dist.Exponential(mean=mean),
        *spread,
        dist.Uniform(min=round(values[0], 3), max=round(values[-1], 3)),
    ]


def _largest_miss(candidate: dist.Distribution, values: Floats, shares: Floats) -> float:
    """The Kolmogorov-Smirnov distance."""
    laws = DistributionTable()
    laws.add(candidate)
    below, cumulative = 1 - _survivals(*laws.arrays(), values), np.cumsum(shares)
    return float(max(np.abs(below - cumulative).max(), np.abs(below - cumulative + shares).max()))


@compiled
def _survivals(laws: Rows, law_values: Floats, values: Floats) -> Floats:
    tails = np.empty(len(values))
    for index in range(len(values)):
        tails[index] = survival(laws[0], law_values, values[index])
    return tails


def _empirical(values: Floats, shares: Floats) -> dist.Empirical:
    """The means of equally likely slices, which keeps the overall mean exact."""
    cuts = np.linspace(0, 1, min(len(values), _MOST_VALUES) + 1)
    totals = np.interp(cuts, np.cumsum([0, *shares]), np.cumsum([0, *(values * shares)]))
    return dist.Empirical(values=tuple(np.maximum(np.diff(totals) / np.diff(cuts), 0).round(3).tolist()))
