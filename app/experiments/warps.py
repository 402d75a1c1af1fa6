"""Output transformations for a warped Gaussian process: identity, square root, logarithm and logit.

Queues grow by orders of magnitude, and finite ones fill up, so a response may be smooth only when warped.
"""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

import numpy as np
import scipy

from app.core.compilation import Floats


class Warp(NamedTuple):
    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    """Of `forward`. It makes likelihoods on different scales comparable."""


def _root(floor: float) -> Warp:
    return Warp(
        lambda y: np.sqrt(y - floor),
        lambda z: np.maximum(z, 0) ** 2 + floor,
        lambda y: 0.5 / np.sqrt(y - floor),
    )


def _logarithm(floor: float) -> Warp:
    return Warp(
        lambda y: np.log(y - floor), lambda z: np.exp(np.minimum(z, 700)) + floor, lambda y: 1 / (y - floor)
    )


def _saturation(floor: float, ceiling: float) -> Warp:
    span = ceiling - floor
    return Warp(
        lambda y: scipy.special.logit((y - floor) / span),
        lambda z: floor + span * scipy.special.expit(z),
        lambda y: span / (y - floor) / (ceiling - y),
    )


def warps_for(values: Floats, low: float, high: float) -> Iterator[Warp]:
    """The transformations to try on a response with these values.

    `low` and `high` bound the response. Without a known ceiling, one a little above the runs is tried.
    """
    yield Warp(lambda y: y, lambda z: z, np.ones_like)
    spread = float(np.ptp(values))
    if spread and low > -inf:
        floor = low - 0.01 * spread
        yield _root(floor)
        yield _logarithm(floor)
        yield _saturation(floor, min(high + 0.01 * spread, values.max() + 0.1 * spread))
