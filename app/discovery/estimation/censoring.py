"""Completes the moves that open orders are still waiting for, so that slow orders count in full.

Each borrows its outcome from moves out of the same state that took longer than it has waited so far, picked
by their Kaplan-Meier weights and by how alike the orders are. It keeps its own circumstances and weight.
"""

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.discovery.estimation.fitting import uncensored_weights

_CANDIDATES, _DONORS = 12, 3
_FEWEST_LONGER = 5
_WAITS = ("delay", "queue", "unexplained")


def completed(steps: pl.DataFrame) -> pl.DataFrame:
    """`steps` all leave one state. Those with no `target` are replaced."""
    seen = steps["target"].is_not_null().to_numpy()
    waited = (steps["start"] - steps["enabled"]).to_numpy()
    givers, takers = np.flatnonzero(seen & (waited > 0)), np.flatnonzero(~seen)
    if not len(givers) or not len(takers):
        return steps.filter(seen)
    random = np.random.default_rng(0)
    givers = givers[np.argsort(waited[givers], kind="stable")]
    weights = uncensored_weights(waited, (steps["weight"] * steps["recency"]).to_numpy(), seen)[givers]
    first = np.minimum(np.searchsorted(waited[givers], waited[takers]), max(len(givers) - _FEWEST_LONGER, 0))
    candidates = givers[_drawn_from(first, weights, random)]
    donors = _most_alike(steps, takers, candidates).ravel()
    takers = np.repeat(takers, _DONORS)
    # Past nearly all experience a donor can be too quick. As in the simulation, what is overdue stays so.
    overdue = waited[takers] * (1 + random.exponential(0.5, len(takers)))
    stretch = np.where(waited[donors] < waited[takers], overdue / waited[donors], 1)
    borrowed = steps[takers].with_columns(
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


def _most_alike(steps: pl.DataFrame, takers: Ints, candidates: Ints) -> Ints:
    passed = steps["passed"].to_numpy()
    differences = np.bitwise_count(passed[takers, None] ^ passed[candidates]).astype(int)
    for column in (pl.col("source_visit").clip(upper_bound=3), pl.struct("class", "segment").rank("dense")):
        values = steps.select(column).to_series().to_numpy()
        differences += values[takers, None] != values[candidates]
    return np.take_along_axis(candidates, np.argsort(differences, kind="stable")[:, :_DONORS], axis=1)
