"""Hot-deck imputation of the right-censored waits of open orders, so that slow orders count in full.

Each takes its outcome from donors: moves out of the same state that took longer than it has waited so far,
picked by their Kaplan-Meier weights and by how alike the orders are. It keeps its own context and weight.
"""

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.core.statistics import kaplan_meier_weights

_CANDIDATES, _DONORS = 12, 3
_FEWEST_LONGER = 5
_HALF_CREDIBLE = 20
"""Open waits among the very longest. The end of a Kaplan-Meier curve that rests on a few is mostly noise."""
_WAITS = ("delay", "queue", "unexplained")


def impute_censored(steps: pl.DataFrame) -> pl.DataFrame:
    """Returns `steps`, which all leave one state, with those that have no `target` yet imputed."""
    seen = steps["target"].is_not_null().to_numpy()
    waited = (steps["start"] - steps["enabled"]).to_numpy()
    finished, censored = np.flatnonzero(seen & (waited > 0)), np.flatnonzero(~seen)
    if not len(finished) or not len(censored):
        return steps.filter(seen)
    random = np.random.default_rng(0)
    finished = finished[np.argsort(waited[finished], kind="stable")]
    masses = (steps["weight"] * steps["recency"]).to_numpy()
    weights = kaplan_meier_weights(waited, masses, seen)
    beyond, weights = max(masses.sum() - weights.sum(), 0), weights[finished]
    first = np.minimum(
        np.searchsorted(waited[finished], waited[censored]), max(len(finished) - _FEWEST_LONGER, 0)
    )
    candidates = finished[_drawn_from(first, weights, random)]
    donors = _most_alike(steps, censored, candidates).ravel()
    # Where the Kaplan-Meier curve ends above zero, that share outlasts every donor.
    witnesses = (waited[censored] > waited[finished[max(len(finished) - _FEWEST_LONGER, 0)]]).sum()
    beyond *= witnesses**2 / (witnesses**2 + _HALF_CREDIBLE**2)
    censored, longer = np.repeat(censored, _DONORS), np.repeat(np.cumsum(weights[::-1])[::-1][first], _DONORS)
    outlasts = random.random(len(censored)) * (beyond + longer) < beyond
    least = np.maximum(waited[censored], outlasts * waited[finished[-1]])
    # As in the simulation, what is overdue stays so.
    overdue = least * (1 + random.exponential(0.5, len(censored)))
    stretch = np.where(outlasts | (waited[donors] < least), overdue / waited[donors], 1)
    borrowed = steps[censored].with_columns(
        steps["target"].gather(donors),
        *(steps[name].gather(donors) * pl.Series(stretch) for name in _WAITS),
        weight=pl.col("weight") / _DONORS,
    )
    return pl.concat([steps.filter(seen), borrowed])


def _drawn_from(first: Ints, weights: Floats, random: np.random.Generator) -> Ints:
    """For each entry of `first`, a row of indexes from there on, drawn by weight."""
    below = np.concatenate([[0], np.cumsum(weights)])
    chances = random.random((len(first), _CANDIDATES))
    goals = below[first, None] + chances * (below[-1] - below[first, None])
    return np.asarray(np.clip(np.searchsorted(below, goals) - 1, first[:, None], len(weights) - 1))


def _most_alike(steps: pl.DataFrame, censored: Ints, candidates: Ints) -> Ints:
    passed = steps["passed"].to_numpy()
    differences = np.bitwise_count(passed[censored, None] ^ passed[candidates]).astype(int)
    for column in (pl.col("source_visit").clip(upper_bound=3), pl.struct("class", "segment").rank("dense")):
        values = steps.select(column).to_series().to_numpy()
        differences += values[censored, None] != values[candidates]
    return np.take_along_axis(candidates, np.argsort(differences, kind="stable")[:, :_DONORS], axis=1)
