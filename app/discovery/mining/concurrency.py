"""Concurrency detection: finds sets of activities that run as parallel branches."""

from collections.abc import Iterator
from itertools import combinations
from statistics import fmean

import networkx as nx
import numpy as np
import polars as pl

Branches = list[list[str]]
_Scores = dict[frozenset[str], float]

_LEAST_TOGETHER = 10
_THRESHOLDS = (0.1, 0.25, 0.5, 0.75)
_SAME_BRANCH, _OTHER_BRANCH = 0.1, 0.2


def parallel_blocks(events: pl.DataFrame) -> list[Branches]:
    """Returns the branches of each parallel block, judged by how often activities overlap or swap order.

    `events` has `trace`, `activity`, `start` and `end`, sorted by trace and then by start.
    """
    scores, overlaps = _scores(events)
    blocks: list[Branches] = []
    for threshold in _THRESHOLDS:
        taken = {activity for block in blocks for branch in block for activity in branch}
        graph = nx.Graph(
            sorted(sorted(pair) for pair, score in scores.items() if score >= threshold and not pair & taken)
        )
        for activities in nx.connected_components(graph):
            if not _all_concurrent(branches := _branches(sorted(activities), scores), scores):
                continue
            branches = _without_sequences(branches, events, overlaps)
            if len(branches) > 1 and _behaves_as_block(events, branches, overlaps):
                blocks.append(branches)
    return sorted(blocks)


def _scores(events: pl.DataFrame) -> tuple[_Scores, _Scores]:
    """How often two activities overlap or come in their rarer order; and how often they overlap."""
    firsts = events.filter(pl.col("trace").is_in(pl.col("trace").unique().sort().tail(5000).implode()))
    firsts = firsts.drop_nulls("end").unique(["trace", "activity"], keep="first", maintain_order=True)
    firsts = firsts.select("trace", "activity", "start", "end")
    pairs = (
        firsts.join(firsts, on="trace")
        .filter(pl.col("activity") < pl.col("activity_right"))
        .group_by("activity", "activity_right")
        .agg(
            together=pl.len(),
            overlap=(
                (pl.col("start") < pl.col("end_right")) & (pl.col("start_right") < pl.col("end"))
            ).mean(),
            before=(
                (pl.col("end") <= pl.col("start_right")) & (pl.col("start") < pl.col("end_right"))
            ).mean(),
            after=((pl.col("end_right") <= pl.col("start")) & (pl.col("start_right") < pl.col("end"))).mean(),
        )
        .filter(pl.col("together") >= _LEAST_TOGETHER)
    )
    rows = [
        (frozenset((one, other)), overlap, min(before, after))
        for one, other, _, overlap, before, after in pairs.rows()
    ]
    return {pair: overlap + 2 * rarer for pair, overlap, rarer in rows}, {
        pair: overlap for pair, overlap, _ in rows
    }


def _across(one: list[str], other: list[str], scores: _Scores) -> Iterator[float]:
    return (scores.get(frozenset((a, b)), 0.0) for a in one for b in other)


def _branches(activities: list[str], scores: _Scores) -> Branches:
    """Average-linkage clustering: joins the two least concurrent groups while some are hardly concurrent."""
    groups = [[activity] for activity in activities]
    totals = np.array([[scores.get(frozenset((a, b)), 0.0) for a in activities] for b in activities])
    while len(groups) > 1:
        sizes = np.array([len(group) for group in groups])
        means = totals / np.outer(sizes, sizes) + np.diag(np.full(len(groups), np.inf))
        one, other = sorted(map(int, np.unravel_index(means.argmin(), means.shape)))
        if means[one, other] >= _SAME_BRANCH:
            break
        groups[one] += groups.pop(other)
        totals[one] += totals[other]
        totals[:, one] += totals[:, other]
        totals = np.delete(np.delete(totals, other, 0), other, 1)
    return sorted(map(sorted, groups))


def _without_sequences(branches: Branches, events: pl.DataFrame, overlaps: _Scores) -> Branches:
    """Joins branches of which one always begins first. Rework can shuffle their activities all the same."""
    while len(branches) > 1:
        heads = {activity: branch[0] for branch in branches for activity in branch}
        scores, _ = _scores(events.with_columns(pl.col("activity").replace_strict(heads, default=None)))
        sequences = [
            (score, one, other)
            for one, other in combinations(branches, 2)
            if (score := scores.get(frozenset((one[0], other[0])), 0.0)) < _SAME_BRANCH
            and max(_across(one, other, overlaps)) < _SAME_BRANCH
        ]
        if not sequences:
            break
        _, one, other = min(sequences)
        branches = sorted(
            [sorted(one + other), *(branch for branch in branches if branch not in (one, other))]
        )
    return branches


def _all_concurrent(branches: Branches, scores: _Scores) -> bool:
    """A few loosely ordered pairs can chain a whole process together without making it parallel."""
    pairs = list(combinations(branches, 2))
    return bool(pairs) and all(fmean(_across(one, other, scores)) >= _OTHER_BRANCH for one, other in pairs)


def _behaves_as_block(events: pl.DataFrame, branches: Branches, overlaps: _Scores) -> bool:
    """The branches come together, with nothing else between, and do not merely take turns."""
    branch_of = {activity: number for number, branch in enumerate(branches) for activity in branch}
    runs = (
        events.with_columns(branch=pl.col("activity").replace_strict(branch_of, default=None))
        .with_columns(run=pl.struct("trace", pl.col("branch").is_null()).rle_id())
        .drop_nulls(["branch", "end"])
        .with_columns(took=pl.col("end") - pl.col("start").min().over("run"))
        .group_by("run", "branch")
        .agg(pl.max("took"))
        .sort("run", "branch")
    )
    whole = runs.filter(pl.len().over("run") == len(branches))
    share = whole["run"].n_unique() / runs["run"].n_unique()
    if any(max(_across(one, other, overlaps)) >= 0.3 for one, other in combinations(branches, 2)):
        return share >= 0.8 or (share >= 0.1 and _stand_together(events, list(branch_of)))
    if share < 0.8:
        return False
    # Parallel branches take their time independently. Steps done in either order by turns do not.
    took = whole["took"].to_numpy().reshape(-1, len(branches))
    return bool(
        np.random.default_rng(0).permuted(took, axis=0).max(axis=1).mean() <= 1.15 * took.max(axis=1).mean()
    )


def _stand_together(events: pl.DataFrame, activities: list[str]) -> bool:
    """Whether a trace's events of these activities are nearly always one unbroken run."""
    inside = pl.col("activity").is_in(activities)
    runs = events.group_by("trace").agg(runs=(inside & ~inside.shift(fill_value=False)).sum())
    counts = runs["runs"].to_numpy()
    return bool((counts == 1).sum() >= 0.95 * (counts > 0).sum())
