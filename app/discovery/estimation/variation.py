"""Estimates how durations move together, within an order and within a week, and the error of their fit."""

from collections.abc import Mapping

import numpy as np
import polars as pl
import scipy

from app.core.compilation import Floats, Ints
from app.core.statistics import effective_size

_FALSE_ALARM, _CRITICAL_Z = 0.001, 3.0
_LEAST_SHARE, _MOST_SWING, _MOST_PERSISTENCE = 0.01, 0.3, 0.64
_MOST_UNCERTAINTY = 0.3


def normal_scores(values: Floats, weights: Floats) -> Floats:
    """The standard normal quantile of each value's mid-rank."""
    codes = np.unique(values.round(), return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    return np.asarray(scipy.special.ndtri(np.clip(np.cumsum(shares) - shares / 2, 0.001, 0.999))[codes])


def swing_of(scores: Floats, weeks: Ints, weights: Floats) -> float:
    """The intraclass correlation of normal scores by week, if an analysis of variance shows one."""
    codes = np.unique(weeks, return_inverse=True)[1]
    totals = np.maximum(np.bincount(codes, weights), 1e-300)
    means, shares = np.bincount(codes, weights * scores) / totals, totals / totals.sum()
    if (count := effective_size(shares)) < 2:
        return 0.0
    sizes = totals**2 / np.maximum(np.bincount(codes, weights**2), 1e-300)
    between = shares @ (means - shares @ means) ** 2
    by_chance = (shares * (1 - shares)) @ (1 / np.maximum(sizes, 1))
    if between * (count - 1) < by_chance * scipy.special.chdtri(count - 1, _FALSE_ALARM):
        return 0.0
    swing = min(float(between - by_chance), _MOST_SWING)
    return round(swing, 3) if swing >= _LEAST_SHARE else 0.0


def uncertainty_of(values: Floats, weeks: Ints, weights: Floats) -> float:
    """The relative standard error of the mean, clustered by week. The longest twentieth is winsorised."""
    values, shares = np.minimum(values, np.quantile(values, 0.95)), weights / weights.sum()
    if not (mean := shares @ values):
        return 0.0
    codes, misses = np.unique(weeks, return_inverse=True)[1], shares * (values / mean - 1)
    count = effective_size(np.bincount(codes, shares).astype(float))
    by_week = (np.bincount(codes, misses) ** 2).sum() * count / max(count - 1, 1)
    error = min(float(np.sqrt(max(by_week, misses @ misses))), _MOST_UNCERTAINTY)
    return round(error, 3) if error >= _LEAST_SHARE else 0.0


def persistence_of(samples: Mapping[str, pl.DataFrame]) -> dict[str, float]:
    """By node, the squared loading in a one-factor model of each `order`'s normal `score`s."""
    if not samples:
        return {}
    table = pl.concat(own.with_columns(node=n) for n, own in enumerate(samples.values()))
    table = table.with_columns(
        pl.col("score") - pl.mean("score").over("node", "week"),
        pl.col("weight") / pl.len().over("order"),  # or one order in a long loop would decide
    )
    nodes, orders, scores, weights = (table[name].to_numpy() for name in ("node", "order", "score", "weight"))

    def of_others(values: Floats) -> Floats:
        return np.asarray(np.bincount(orders, values)[orders] - values)

    def by_node(values: Floats) -> Floats:
        return np.asarray(np.bincount(nodes, values, len(samples)), float)

    loadings = np.full(len(samples), 0.3)
    for _ in range(15):
        products = weights * scores * of_others(loadings[nodes] * scores)
        fitted = by_node(products) / np.maximum(by_node(weights * of_others(loadings[nodes] ** 2)), 1e-12)
        loadings = (loadings + np.clip(fitted, 0, np.sqrt(_MOST_PERSISTENCE))) / 2
    is_clear = by_node(products) > _CRITICAL_Z * np.sqrt(by_node(products**2))
    shares = zip(samples, (loadings**2 * is_clear).round(3).tolist(), strict=True)
    return {name: share for name, share in shares if share >= _LEAST_SHARE}
