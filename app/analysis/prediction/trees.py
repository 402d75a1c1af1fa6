"""Boosted trees for a binary outcome: grown by scikit-learn, stored as data, evaluated without it."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from app.core.compilation import Floats, Ints, compiled
from app.process.predictor import BoostedTrees

MISSING = -1e15
"""Stands for an unknown number, below every known one."""

_RANGES = 48
_SETTINGS = {
    "learning_rate": 0.15,
    "max_iter": 80,
    "max_leaf_nodes": 12,
    "max_features": 0.5,
    "l2_regularization": 20.0,
    "n_iter_no_change": 6,
}


def fit_trees(
    inputs: Floats, outcomes: np.ndarray, weights: Floats, held_out: np.ndarray, fewest: int, signs: list[int]
) -> BoostedTrees:
    """Adds trees while the `held_out` rows gain. An input with a sign may only move the odds that way."""
    from sklearn.ensemble import HistGradientBoostingClassifier  # slow to import, and only learning needs it

    # Binned here, since scikit-learn's weighted quantiles would take longer than the boosting.
    levels = np.arange(1, _RANGES) / _RANGES
    edges = [
        np.unique(np.quantile(column[:: len(column) // 5000 + 1], levels, method="lower"))
        for column in inputs.T
    ]
    ranks = np.column_stack(
        [np.searchsorted(own, column) for own, column in zip(edges, inputs.T, strict=True)]
    )
    boosting = HistGradientBoostingClassifier(
        **_SETTINGS, min_samples_leaf=fewest, monotonic_cst=signs, early_stopping=True, random_state=0
    )
    (x, y, weight), (x_val, y_val, weight_val) = (
        (ranks[rows], outcomes[rows], weights[rows]) for rows in (~held_out, held_out)
    )
    with threadpool_limits(1, "openmp"):
        boosting.fit(x, y, weight, X_val=x_val, y_val=y_val, sample_weight_val=weight_val)
    return _exported(boosting, int(np.argmax(boosting.validation_score_)), edges)


def _exported(boosting: Any, count: int, edges: list[Floats]) -> BoostedTrees:
    roots: list[int] = []
    nodes: list[tuple[int, float, int]] = []
    for (tree,) in boosting._predictors[:count]:
        roots.append(root := len(nodes))
        for node in tree.nodes:  # depth first, so the left child follows its parent
            if node["is_leaf"]:
                nodes.append((-1, round(float(node["value"]), 4), 0))
            else:
                tested = int(node["feature_idx"])
                nodes.append((tested, edges[tested][int(node["num_threshold"])], root + int(node["right"])))
    if not nodes:
        return BoostedTrees()
    inputs, values, rights = zip(*nodes, strict=True)
    intercept = boosting._baseline_prediction.item()
    return BoostedTrees(roots=tuple(roots), inputs=inputs, values=values, rights=rights, intercept=intercept)


class Forest:
    """Stored trees as arrays. Their validation has shown that every path ends inside them."""

    def __init__(self, trees: BoostedTrees) -> None:
        self._links = [np.array(each, np.int64) for each in (trees.roots, trees.inputs, trees.rights)]
        self._values, self._intercept = np.array(trees.values, float), trees.intercept

    def log_odds(self, rows: Floats) -> Floats:
        roots, inputs, rights = self._links
        return _sum_leaves(np.ascontiguousarray(rows), roots, inputs, rights, self._values) + self._intercept


@compiled
def _sum_leaves(rows: Floats, roots: Ints, inputs: Ints, rights: Ints, values: Floats) -> Floats:
    sums = np.zeros(len(rows))
    for row in range(len(rows)):
        for node in roots:
            while inputs[node] >= 0:
                node = node + 1 if rows[row, inputs[node]] <= values[node] else rights[node]
            sums[row] += values[node]
    return sums
