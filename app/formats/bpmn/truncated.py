"""Converts Prosimos's truncated distributions: it draws again whenever a value falls outside given bounds."""

from collections.abc import Sequence
from math import log1p, sqrt

import numpy as np

from app.process.distributions import (
    Distribution,
    Empirical,
    Exponential,
    Fixed,
    Gamma,
    Lognormal,
    Normal,
    Uniform,
)

ARITY = {"fix": 1, "uniform": 2, "expon": 3, "norm": 4, "lognorm": 4, "gamma": 4}

_WITH_SPREAD: dict[str, type[Normal | Lognormal | Gamma]] = {
    "norm": Normal,
    "lognorm": Lognormal,
    "gamma": Gamma,
}
_SLICES, _POINTS_A_SLICE = 200, 100
_NEGLIGIBLE = 1e-3


def truncated_distribution(family: str, parameters: Sequence[float]) -> Distribution:
    """The plain family where the bounds cut off next to nothing; else the means of equally likely slices."""
    from scipy import stats  # half a second that only Prosimos files should pay

    if family == "fix":
        return Fixed(value=parameters[0])
    if family == "uniform":
        return Uniform(min=parameters[0], max=parameters[1])
    mean, low, high = parameters[0], max(parameters[-2], 0), parameters[-1]
    std = mean if family == "expon" else parameters[1] if family == "norm" else sqrt(parameters[1])
    fallback = Fixed(value=mean if low <= mean <= high else (low + high) / 2)
    if std <= 0 or mean <= 0 or high <= low or (family == "expon" and mean == low):
        return fallback
    match family:
        case "expon":
            untruncated = stats.expon(loc=low, scale=mean - low if mean > low else mean)
        case "norm":
            untruncated = stats.norm(mean, std)
        case "lognorm":
            untruncated = stats.lognorm(
                sqrt(log1p((std / mean) ** 2)), scale=mean / sqrt(1 + (std / mean) ** 2)
            )
        case _:
            untruncated = stats.gamma((mean / std) ** 2, scale=std**2 / mean)
    with np.errstate(all="ignore"):
        first, last = untruncated.cdf(low), untruncated.cdf(high)
        if not last - first > 1e-9:
            return fallback
        shares = (np.arange(_SLICES * _POINTS_A_SLICE) + 0.5) / (_SLICES * _POINTS_A_SLICE)
        values = (
            untruncated.ppf(first + shares * (last - first)).clip(low, high).reshape(_SLICES, -1).mean(axis=1)
        )
    is_plain = 1 - (last - first) < _NEGLIGIBLE and abs(values.mean() / mean - 1) < _NEGLIGIBLE
    if is_plain and family != "expon":
        return _WITH_SPREAD[family](mean=mean, std=std)
    if is_plain and low < _NEGLIGIBLE * mean:
        return Exponential(mean=mean)
    return Empirical(values=tuple(values.round(3).tolist()))
