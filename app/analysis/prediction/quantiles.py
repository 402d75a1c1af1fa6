"""Distributions as quantiles on one grid of levels: interpolation and mixture."""

from collections.abc import Sequence

import numpy as np
import scipy

from app.core.compilation import Floats

LEVELS = np.array([0.002, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.998])
ANCHORS = np.array([0.1, 0.5, 0.9])
"""The levels at which corrections are learned."""


def at_levels(quantiles: Floats, levels: Floats) -> Floats:
    """Interpolates rows of quantiles at `LEVELS` to other `levels`, which may differ by row."""
    place = np.interp(scipy.special.ndtri(levels), scipy.special.ndtri(LEVELS), np.arange(len(LEVELS)))
    place = np.broadcast_to(place, (len(quantiles), place.shape[-1]))
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    low, high = (np.take_along_axis(quantiles, below + step, axis=1) for step in (0, 1))
    return np.asarray(low + (high - low) * (place - below))


def between_anchors(factors: Floats, levels: Floats) -> Floats:
    """Factors at the `ANCHORS`, interpolated to `levels`."""
    return np.asarray(np.interp(scipy.special.ndtri(levels), scipy.special.ndtri(ANCHORS), factors))


def mixture(members: Sequence[Floats], weights: Sequence[float] | Floats, levels: Floats) -> Floats:
    """By row, the quantiles of a mixture. Each member has equally likely samples, as many as it likes."""
    members, weights = zip(*((m, w) for m, w in zip(members, weights, strict=True) if w), strict=True)
    samples = np.concatenate(members, axis=1)
    shares = np.concatenate(
        [np.full(own.shape[1], weight / own.shape[1]) for own, weight in zip(members, weights, strict=True)]
    )
    order = np.argsort(samples, axis=1, kind="stable")
    samples, shares = np.take_along_axis(samples, order, axis=1), shares[order] / shares.sum()
    places = np.cumsum(shares, axis=1) - shares / 2
    levels = np.broadcast_to(levels, (len(samples), levels.shape[-1]))
    return np.array(list(map(np.interp, levels, places, samples))).reshape(levels.shape)


def sample_levels(count: int) -> Floats:
    """The levels that so many sorted samples stand for."""
    return (np.arange(count) + 0.5) / count
