"""Inverse transform sampling from the distributions, in compiled code.

One uniform number makes one draw, so scenarios stay paired, and the remainder of something under way is the
same inversion with a smaller number.
"""

from functools import lru_cache
from math import erfc, exp, log, log1p, pi, sqrt

import numpy as np
import scipy

from app.core.compilation import Floats, Row, Rows, record, shared
from app.process import distributions as dist

FIXED, EXPONENTIAL, NORMAL, LOGNORMAL, UNIFORM, TRIANGULAR, EMPIRICAL, CURVE = range(8)

DISTRIBUTION = record(kind=int, mean=float, a=float, b=float, c=float, first=int, size=int)
"""A distribution for compiled code. `first` and `size` locate its sorted values, if it has any."""

_CURVE_REACH, _CURVE_STEPS = 6.5, 520  # a CURVE holds quantiles at evenly spaced normal scores
NEGLIGIBLE_TAIL = 1e-9


class DistributionTable:
    """Collects distributions into the two arrays that the functions below read."""

    def __init__(self) -> None:
        self._index: dict[dist.Distribution, int] = {}
        self._rows: list[tuple[float, ...]] = []
        self._values: list[float] = []

    def add(self, distribution: dist.Distribution) -> int:
        index = self._index.setdefault(distribution, len(self._rows))
        if index == len(self._rows):
            kind, parameters, values = _parameters(distribution)
            a, b, c = (*parameters, 0, 0, 0)[:3]
            self._rows.append((kind, distribution.mean, a, b, c, len(self._values), len(values)))
            self._values += values
        return index

    def arrays(self) -> tuple[Rows, Floats]:
        return np.array(self._rows, DISTRIBUTION), np.array(self._values, float)


def _parameters(distribution: dist.Distribution) -> tuple[int, tuple[float, ...], list[float]]:
    match distribution:
        case dist.Empirical(values=values):
            return EMPIRICAL, (), sorted(values)
        case dist.Exponential(mean=mean) if mean > 0:
            return EXPONENTIAL, (), []
        case dist.Uniform(min=low, max=high) if high > low:
            return UNIFORM, (low, high), []
        case dist.Triangular(min=low, mode=mode, max=high) if high > low:
            return TRIANGULAR, (low, high, mode), []
        case dist.Lognormal(mean=mean, std=std) if std > mean * 1e-6:
            variance = log1p((std / mean) ** 2)
            return LOGNORMAL, (log(mean) - variance / 2, sqrt(variance)), []
        case dist.Normal(mean=mean, std=std) if mean * 1e-6 < std < mean * _WIDEST_NORMAL:
            return NORMAL, _truncated_normal(mean, std), []
        case dist.Normal(mean=mean, std=std) | dist.Gamma(mean=mean, std=std) if std > mean * 1e-6:
            shape = (mean / std) ** 2
            return CURVE, (), list(_gamma_curve(shape) * mean / shape)
    return FIXED, (), []


# A normal cut off at zero cannot vary by more than its mean. Near that limit a gamma takes its place.
_WIDEST_NORMAL = 0.95
_CUTS = np.linspace(-8, 4, 4801)
_MEANS = np.exp(-(_CUTS**2) / 2) / sqrt(2 * pi) / np.array([erfc(cut / sqrt(2)) / 2 for cut in _CUTS]) - _CUTS
_VARIATIONS = np.sqrt(1 - (_MEANS + _CUTS) * _MEANS) / _MEANS


def _truncated_normal(mean: float, std: float) -> tuple[float, float, float]:
    """The location, scale and positive mass of the normal whose positive part has this mean and std."""
    if std < mean * _VARIATIONS[0]:
        return mean, std, 1.0
    cut = float(np.interp(std / mean, _VARIATIONS, _CUTS))
    spread = mean / float(np.interp(cut, _CUTS, _MEANS))
    return -cut * spread, spread, float(scipy.special.ndtr(-cut))


@lru_cache(maxsize=1024)
def _gamma_curve(shape: float) -> Floats:
    scores = np.linspace(-_CURVE_REACH, _CURVE_REACH, _CURVE_STEPS + 1)
    return np.maximum.accumulate(scipy.special.gammainccinv(shape, scipy.special.ndtr(-scores)), dtype=float)


@shared
def normal_score(tail: float) -> float:
    """The value that a standard normal exceeds with probability `tail` (Acklam's approximation)."""
    if 0.02425 < tail < 0.97575:
        q = 0.5 - tail
        r = q * q
        above = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r
        above = ((above + 138.3577518672690) * r - 30.66479806614716) * r + 2.506628277459239
        below = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r
        below = ((below + 66.80131188771972) * r - 13.28068155288572) * r + 1.0
        return q * above / below
    q = sqrt(-2 * log(max(min(tail, 1 - tail), 1e-300)))
    above = ((-0.007784894002430293 * q - 0.3223964580411365) * q - 2.400758277161838) * q
    above = ((above - 2.549732539343734) * q + 4.374664141464968) * q + 2.938163982698783
    below = ((0.007784695709041462 * q + 0.3224671290700398) * q + 2.445134137142996) * q
    below = (below + 3.754408661907416) * q + 1.0
    return -above / below if tail < 0.5 else above / below


@shared
def normal_tail(score: float) -> float:
    return erfc(score / sqrt(2)) / 2


@shared
def draw(row: Row, values: Floats, tail: float) -> float:
    """The value that the distribution in `row` exceeds with probability `tail`."""
    kind = row.kind
    if kind == NORMAL:
        return max(0.0, row.a + row.b * normal_score(tail * row.c))
    if kind == EMPIRICAL:
        return values[row.first + row.size - 1 - min(int(tail * row.size), row.size - 1)]
    if kind == EXPONENTIAL:
        return -row.mean * log(tail)
    if kind == UNIFORM:
        return row.b - tail * (row.b - row.a)
    if kind == FIXED:
        return row.mean
    if kind == TRIANGULAR:
        width = row.b - row.a
        if tail * width < row.b - row.c:
            return row.b - sqrt(tail * width * (row.b - row.c))
        return row.a + sqrt((1 - tail) * width * (row.c - row.a))
    score = normal_score(tail)
    if kind == LOGNORMAL:
        return exp(row.a + row.b * score)
    place = min(max((score / _CURVE_REACH + 1) / 2, 0.0), 1 - 1e-12) * _CURVE_STEPS
    left = row.first + int(place)
    return values[left] + (place - int(place)) * (values[left + 1] - values[left])


@shared
def survival(row: Row, values: Floats, spent: float) -> float:
    """The probability that a draw exceeds `spent`."""
    kind = row.kind
    if kind == FIXED:
        return 1.0 if spent < row.mean else 0.0
    if kind == EXPONENTIAL:
        return exp(-spent / row.mean)
    if kind == NORMAL:
        return min(1.0, normal_tail((spent - row.a) / row.b) / row.c)
    if kind == LOGNORMAL:
        return normal_tail((log(spent) - row.a) / row.b) if spent > 0 else 1.0
    if kind == UNIFORM:
        return min(max((row.b - spent) / (row.b - row.a), 0.0), 1.0)
    if kind == TRIANGULAR:
        if spent <= row.a or spent >= row.b:
            return 1.0 if spent <= row.a else 0.0
        if spent >= row.c:
            return (row.b - spent) ** 2 / ((row.b - row.a) * (row.b - row.c))
        return 1 - (spent - row.a) ** 2 / ((row.b - row.a) * (row.c - row.a))
    passed = _count_up_to(row, values, spent)
    if kind == EMPIRICAL or passed == 0 or passed == row.size:
        return 1 - passed / row.size
    left, right = values[row.first + passed - 1], values[row.first + passed]
    place = passed - 1 + (spent - left) / (right - left)
    return normal_tail((2 * place / _CURVE_STEPS - 1) * _CURVE_REACH)


@shared
def _count_up_to(row: Row, values: Floats, limit: float) -> int:
    low, high = 0, row.size
    while low < high:
        middle = (low + high) // 2
        if values[row.first + middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low


@shared
def draw_remainder(row: Row, values: Floats, spent: float, tail: float) -> float:
    """Draws the remaining time of a duration that has lasted `spent` so far.

    Once that is longer than the distribution allows, the distribution says nothing. What is long overdue
    tends to stay so: the remainder is then exponential, with half the overrun of the mean as its mean.
    """
    if spent > 0 and row.kind != EXPONENTIAL:
        still_going = survival(row, values, spent)
        if still_going < NEGLIGIBLE_TAIL:
            return -max(spent - row.mean, 0.0) / 2 * log(tail)
        tail *= still_going
    else:
        spent = 0.0
    return max(0.0, draw(row, values, tail) - spent)
