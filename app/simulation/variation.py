"""What a draw depends on beside chance: an order's features and slowness, the week, and the fit's error.

Slowness and the week's pace enter through a Gaussian copula. They make durations move together, and leave
each one's own distribution as it is. Every draw is a hash, so scenarios keep their common random numbers.
"""

from math import exp, floor, sqrt

from app.core.compilation import NONE, Floats, Row
from app.core.fields import WEEK
from app.core.random_numbers import uniform
from app.process.sampling import NEGLIGIBLE_TAIL, normal_score, normal_tail
from app.simulation.compilation import shared
from app.simulation.tables import SHARE_COLUMN

_FIRST_WEEK = 2**20  # keeps the counters of past weeks positive, and apart from 0, which is the fit's


@shared
def feature(features: Floats, order: Row, column: int) -> float:
    """The order's number in a column of `Tables.features`, or zero for no column."""
    return 0.0 if column == NONE else features[order.given, column] + features[order.example, column]


@shared
def drawn_example(features: Floats, first: int, count: int, chance: float) -> int:
    low, high = first, first + count - 1
    while low < high:
        middle = (low + high) >> 1
        if features[middle, SHARE_COLUMN] < chance:
            low = middle + 1
        else:
            high = middle
    return low


@shared
def week_score(key: int, time: float) -> float:
    """A standard normal that stays the same for a week."""
    return normal_score(uniform(key, _FIRST_WEEK + floor(time / WEEK)))


@shared
def lognormal_factor(std: float, score: float) -> float:
    """A factor whose mean is one, and whose logarithm has this standard deviation."""
    return exp(std * score - std * std / 2)


@shared
def fit_error(key: int, uncertainty: float) -> float:
    """A factor that stays the same for a replication."""
    return lognormal_factor(uncertainty, normal_score(uniform(key, 0))) if uncertainty else 1.0


@shared
def correlated_tail(node: Row, order: Row, time: float, tail: float, still_going: float) -> float:
    """The uniform number `tail`, moved by the order's slowness and the pace of the week at `time`.

    It is for a duration known to be among the longest, whose share is `still_going`.
    """
    if still_going < NEGLIGIBLE_TAIL:
        return tail
    mean, std = sqrt(node.persistence) * order.slowness, sqrt(1 - node.persistence - node.swing)
    if node.swing:
        mean += sqrt(node.swing) * week_score(order.stream ^ node.key, time)
    if still_going < 1:
        tail *= normal_tail((normal_score(still_going) - mean) / std)
    return min(max(normal_tail(mean + std * normal_score(tail)) / still_going, 1e-16), 1 - 1e-16)
