"""Fits a distribution to weighted samples, by the method of moments and a Kolmogorov-Smirnov test."""

import numpy as np

from app.core.compilation import Floats, Rows, compiled
from app.core.statistics import effective_size
from app.process import distributions as dist
from app.process.sampling import DistributionTable, survival

_MOST_VALUES = 200
"""Of an empirical distribution: half a percent for each, which keeps a model small."""


def fit(values: Floats, weights: Floats) -> dist.Distribution:
    """Returns the best-fitting parametric distribution, or the empirical one if the data reject them all."""
    order = np.argsort(values)
    values, shares = np.maximum(values[order], 0), weights[order] / weights.sum()
    mean = float(values @ shares)
    std = float(np.sqrt((values - mean) ** 2 @ shares))
    if std <= 0.001 * mean + 0.001:
        return dist.Fixed(value=round(mean, 3))
    size = effective_size(shares)
    if size >= 20 and std < 10 * mean:
        candidates = _candidates(values, round(mean, 3), round(std, 3))
        distances = [_ks_distance(candidate, values, shares) for candidate in candidates]
        distances[0] *= 0.6  # the exponential has a parameter fewer to fit with
        if min(distances) < 1 / np.sqrt(size):
            return candidates[int(np.argmin(distances))]
    return _empirical(values, shares)


def _candidates(values: Floats, mean: float, std: float) -> list[dist.Distribution]:
    two_parameter = [family(mean=mean, std=std) for family in (dist.Normal, dist.Gamma, dist.Lognormal)]
    return [
        dist.Exponential(mean=mean),
        *two_parameter,
        dist.Uniform(min=round(values[0], 3), max=round(values[-1], 3)),
    ]


def _ks_distance(candidate: dist.Distribution, values: Floats, shares: Floats) -> float:
    """The Kolmogorov-Smirnov distance."""
    distributions = DistributionTable()
    distributions.add(candidate)
    below, cumulative = 1 - _survivals(*distributions.arrays(), values), np.cumsum(shares)
    return float(max(np.abs(below - cumulative).max(), np.abs(below - cumulative + shares).max()))


@compiled
def _survivals(distributions: Rows, table_values: Floats, values: Floats) -> Floats:
    tails = np.empty(len(values))
    for index in range(len(values)):
        tails[index] = survival(distributions[0], table_values, values[index])
    return tails


def _empirical(values: Floats, shares: Floats) -> dist.Empirical:
    """The means of equally likely slices, which keeps the overall mean exact."""
    cuts = np.linspace(0, 1, min(len(values), _MOST_VALUES) + 1)
    totals = np.interp(cuts, np.cumsum([0, *shares]), np.cumsum([0, *(values * shares)]))
    return dist.Empirical(values=tuple(np.maximum(np.diff(totals) / np.diff(cuts), 0).round(3).tolist()))
