"""A small decision tree, split by G-tests, that finds the conditions on which an outcome depends.

The leaves come out as a list of conditions of which the first that holds applies, as overrides do.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy
from numpy.typing import NDArray

from app.core.compilation import Floats, Ints
from app.core.statistics import effective_size
from app.process.overrides import When

Mask = NDArray[np.bool_]

_MOST_LEAVES = 10
_SMALLEST_LEAF = 25
_FALSE_ALARM = 0.001


class Leaf(NamedTuple):
    when: When | None
    """None for what is left over."""
    rows: Ints


@dataclass(frozen=True)
class Sample:
    """Steps with their `class`, `segment`, `after`, `visit`, `age` and `passed`, and an outcome for each."""

    steps: pl.DataFrame
    outcomes: Ints
    weights: Floats
    milestones: Mapping[str, int]


def leaves(sample: Sample) -> list[Leaf]:
    """Returns the leaves of the tree, the default last. A class or segment that differs has its own."""
    everything = np.arange(len(sample.outcomes))
    for field in ("class", "segment"):
        if kinds := distinct_kinds(sample, field, everything):
            rest = np.setdiff1d(everything, np.concatenate(list(kinds.values())))
            found = [leaf for kind, rows in kinds.items() for leaf in _tree(sample, rows, {field: kind})]
            return [*found, Leaf(None, rest if len(rest) >= _SMALLEST_LEAF else everything)]
    return _tree(sample, everything, {})


def distinct_kinds(sample: Sample, field: str, rows: Ints) -> dict[str, Ints]:
    """The rows for each common value of a column, if the outcome depends on that column."""
    column = sample.steps[field].gather(rows)
    counts = column.drop_nulls().value_counts(name="n").filter(pl.col("n") >= _SMALLEST_LEAF)
    common = counts.sort("n", field, descending=[True, False]).head(40)[field].sort()
    masks = {kind: column.eq_missing(kind).to_numpy() for kind in common}
    if not masks or _evidence(sample, rows, [*masks.values(), ~np.any(list(masks.values()), axis=0)], 1) <= 0:
        return {}
    return {kind: rows[mask] for kind, mask in masks.items()}


def _tree(sample: Sample, rows: Ints, given: dict[str, Any]) -> list[Leaf]:
    grown = [(given, rows, _best_split(sample, rows, given))]
    while len(grown) < _MOST_LEAVES:
        index = max(range(len(grown)), key=lambda index: grown[index][2][0])
        condition, rows, (evidence, narrower, holds) = grown[index]
        if evidence <= 0:
            break
        halves = (narrower, rows[holds]), (condition, rows[~holds])
        grown[index : index + 1] = [(when, part, _best_split(sample, part, when)) for when, part in halves]
    return [Leaf(When.model_validate(condition) if condition else None, rows) for condition, rows, _ in grown]


def _best_split(sample: Sample, rows: Ints, given: dict[str, Any]) -> tuple[float, dict[str, Any], Mask]:
    best = 0.0, given, np.zeros(0, bool)
    if len(rows) >= 2 * _SMALLEST_LEAF:
        splits = [
            (when, holds) for when, holds in _splits(sample, rows, given) if holds.any() and not holds.all()
        ]
        for when, holds in splits:
            if (evidence := _evidence(sample, rows, [holds, ~holds], len(splits))) > best[0]:
                best = evidence, given | when, holds
    return best


def _splits(sample: Sample, rows: Ints, given: dict[str, Any]) -> Iterator[tuple[dict[str, Any], Mask]]:
    steps = sample.steps.select("after", "visit", "age", "passed")[rows]
    visits, ages, passed = (steps[name].to_numpy() for name in ("visit", "age", "passed"))
    common = steps["after"].drop_nulls().value_counts(name="n").filter(pl.col("n") >= _SMALLEST_LEAF)
    for task in common["after"].sort():
        yield {"after": task}, steps["after"].eq_missing(task).to_numpy()
    for task, bit in sample.milestones.items():
        yield {"passed": (*given.get("passed", ()), task)}, passed & bit > 0
    for visit in (2, 3, 4, 6, 10):
        yield {"min_visit": visit}, visits >= visit
    for age in np.unique(np.ceil(np.quantile(ages, [0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95]))):
        yield {"min_age": float(age)}, ages >= age


def _evidence(sample: Sample, rows: Ints, groups: list[Mask], tries: int) -> float:
    """By how much the groups' G statistic exceeds its critical value, Bonferroni-corrected for `tries`."""
    outcomes, weights = sample.outcomes[rows], sample.weights[rows]
    groups = [group for group in groups if group.any()]
    if len(groups) < 2 or (
        len(groups) == 2 and min(effective_size(weights[g]) for g in groups) < _SMALLEST_LEAF / 2
    ):
        return 0.0
    kinds = int(outcomes.max()) + 1
    table = np.array([np.bincount(outcomes[group], weights[group], kinds) for group in groups])
    table *= effective_size(weights) / table.sum()
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    freedom = (len(groups) - 1) * (np.count_nonzero(table.sum(axis=0)) - 1)
    statistic = 2 * (scipy.special.xlogy(table, table) - scipy.special.xlogy(table, expected)).sum()
    return float(statistic - scipy.special.chdtri(freedom, _FALSE_ALARM / tries)) if freedom else 0.0
