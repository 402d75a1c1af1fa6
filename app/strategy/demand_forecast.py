"""Samples future demand: damped-trend exponential smoothing (Holt), with bootstrapped residuals."""

from itertools import product as pairs

import numpy as np

from app.core.compilation import Floats

_DAMPING = 0.98
_LEVEL_GAINS, _TREND_GAINS = np.array(list(pairs((0, 0.1, 0.2, 0.4, 0.6, 0.8, 1), (0, 0.1, 0.3, 1)))).T


def sample_demand(demand: Floats, horizon: int, samples: int, random: np.random.Generator) -> Floats:
    """Demand paths, by sample, product and period. A product that is not launched yet stays NaN."""
    _, _, trials = _smooth(demand, _LEVEL_GAINS[:, None], _TREND_GAINS[:, None])
    best = np.square(trials).sum(axis=-1).argmin(axis=0)
    level_gain, trend_gain = _LEVEL_GAINS[best], _TREND_GAINS[best]
    level, trend, errors = _smooth(demand, level_gain, trend_gain)
    known = np.isfinite(demand).sum(axis=1)
    usable = np.maximum(known - 1, 1)
    bias = errors.sum(axis=1) / usable
    futures = np.empty((samples, len(demand), horizon))
    for period in range(horizon):
        # One draw for all products picks the same past period, so that they keep moving together.
        back = (random.random((samples, 1)) * usable).astype(np.int64)
        error = errors[np.arange(len(demand)), -1 - back] - bias
        trend = _DAMPING * trend
        futures[..., period] = np.maximum(level + trend + error, 0)
        level, trend = level + trend + level_gain * error, trend + level_gain * trend_gain * error
    futures[:, known == 0] = np.nan
    return futures


def _smooth(demand: Floats, level_gain: Floats, trend_gain: Floats) -> tuple[Floats, Floats, Floats]:
    """The last level and trend, and the error of each forecast one period ahead."""
    shape = np.broadcast_shapes(level_gain.shape, demand.shape[:1])
    level, trend, errors = np.zeros(shape), np.zeros(shape), np.zeros((*shape, demand.shape[1]))
    seen = np.isfinite(demand).cumsum(axis=1)
    for period, count in enumerate(seen.T):
        trend = _DAMPING * trend
        error = np.nan_to_num(demand[:, period] - level - trend)
        # The running mean's gain is the least, so that the first period does not anchor a slow level.
        level = level + trend + np.maximum(level_gain, 1 / np.maximum(count, 1)) * error
        errors[..., period] = np.where(count > 1, error, 0)
        trend = trend + level_gain * trend_gain * errors[..., period]
    return level, trend, errors
