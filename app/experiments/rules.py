"""Acquisition rules, which choose the next runs. Each returns indexes of candidates, or none to stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.core.compilation import Floats
from app.experiments.surrogate import Response, Surrogate

DesignRule = Literal["variance", "discrepancy", "maxpro", "random"]

_DRAWS = 512
_MOST_WEIGHED = 256  # candidates at a time, since joint draws cost their cube
_TARGET = 1.25  # equation 6 asks for a discrepancy a quarter above the largest so far


@dataclass(frozen=True)
class DesignState:
    """What a rule sees: the candidates in the unit cube, the indexes of those tried, and the surrogates."""

    candidates: Floats
    tried: list[int]
    surfaces: Callable[[], Sequence[tuple[Floats, Surrogate]]]
    """For each response, its values at the tried candidates and its surrogate. Fitted only on demand."""
    random: np.random.Generator


def by_variance(known: DesignState, count: int) -> list[int]:
    """Integrated variance reduction: the runs that remove the most variance from all surfaces together."""
    pool = np.setdiff1d(np.arange(len(known.candidates)), known.tried)
    if len(pool) > _MOST_WEIGHED:
        pool = known.random.choice(pool, _MOST_WEIGHED, replace=False)
    covariances = []
    for _, surrogate in known.surfaces():
        draws = surrogate.draws(known.candidates[pool], _DRAWS, known.random)
        covariances.append(np.atleast_2d(np.cov(draws.T)) / (draws.var() or 1))
    chosen: list[int] = []
    for _ in range(count):
        gains = np.sum([(c**2).sum(axis=0) / (np.diag(c) + 1e-6) for c in covariances], axis=0)
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        covariances = [c - np.outer(c[best], c[best]) / (c[best, best] + 1e-6) for c in covariances]
    return [int(index) for index in pool[chosen]]


def by_discrepancy(known: DesignState, count: int) -> list[int]:
    """Algorithm 1 of Lee and Yang. The responses take turns, and one is done when it asks for an old run."""
    chances = []
    for values, surrogate in known.surfaces():
        errors = np.abs(values - surrogate.left_out())
        discrepancy = Surrogate(known.candidates[known.tried], errors, Response("discrepancy"))
        spread = discrepancy.draws(known.candidates, _DRAWS, known.random).std(axis=0)
        # The normal score ranks as its probability does, and does not underflow.
        chance = (discrepancy.predict(known.candidates) - _TARGET * errors.max()) / (spread + 1e-12)
        if errors.max() > 0 and int(chance.argmax()) not in known.tried:
            chances.append(chance)
    chosen: list[int] = []
    for turn in range(count if chances else 0):
        chance = chances[(len(known.tried) + turn) % len(chances)]
        chance[known.tried + chosen] = -np.inf
        chosen.append(int(chance.argmax()))
    return chosen


def _crowding(candidates: Floats, point: Floats) -> Floats:
    """The MaxPro criterion's terms. The gap between levels keeps a repeated level finite (Joseph, 2020)."""
    gaps = [1 / len(np.unique(column)) for column in candidates.T]
    return np.asarray(1 / ((np.abs(candidates - point) + gaps) ** 2).prod(axis=1))


def by_maxpro(known: DesignState, count: int) -> list[int]:
    """Maximum projection: far from every earlier run in every subset of the factors."""
    runs = list(known.tried)
    crowding = np.sum([_crowding(known.candidates, known.candidates[run]) for run in runs], axis=0)
    for _ in range(count):
        crowding[runs] = np.inf
        runs.append(int(crowding.argmin()))
        crowding += _crowding(known.candidates, known.candidates[runs[-1]])
    return runs[len(known.tried) :]


def at_random(known: DesignState, count: int) -> list[int]:
    untried = np.setdiff1d(np.arange(len(known.candidates)), known.tried)
    return [int(index) for index in known.random.choice(untried, count, replace=False)]


RULES: dict[DesignRule, Callable[[DesignState, int], list[int]]] = {
    "variance": by_variance,
    "discrepancy": by_discrepancy,
    "maxpro": by_maxpro,
    "random": at_random,
}
