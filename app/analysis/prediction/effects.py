"""An additive model of the logarithm of the time left: an effect for each label, and a curve for each number.

It is fitted by backfitting. Cross-validation decides how far each feature's effects are shrunk, and whether
it is kept, so a label may have thousands of values. Censored times are imputed as by Buckley and James.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from app.analysis.prediction.features import LOAD, Features, Label
from app.core.compilation import Floats, Ints
from app.core.statistics import kaplan_meier_weights
from app.process.predictor import FeatureEffect

FOLDS = 5
_PRIORS = (1, 4, 16, 64, 256)
"""The shrinkages to choose from, as numbers of imaginary examples with no effect."""
_MOST_FEATURES, _MOST_KEPT, _MOST_KNOTS = 150, 40, 24
_ROUNDS = 3
_LEAST_EVIDENCE = 0.5  # standard errors
_COMMON = 100


@dataclass
class _Term:
    """A feature, coded. Code 0 stands for a missing value."""

    feature: str
    codes: Ints
    labels: list[str] | None = None
    knots: Floats | None = None

    def __post_init__(self) -> None:
        self.effects = np.zeros(1 + len(self.labels if self.labels is not None else np.asarray(self.knots)))
        self.held_out = np.zeros(len(self.codes))


@dataclass(frozen=True)
class Effects:
    intercept: float
    effects: tuple[FeatureEffect, ...]
    labels: dict[str, tuple[str, ...]]
    scores: Floats
    """Each example's prediction, from the other folds."""
    columns: list[Floats]
    """Each example's effects, for the trees. That of a rare label is from the other folds."""


def fit_effects(
    features: Features, targets: Floats, seen: np.ndarray, weights: Floats, blocks: Ints
) -> Effects:
    """`blocks` numbers groups of examples that may depend on each other. Each goes into one fold."""
    folds = blocks % FOLDS
    terms = list(_terms(features, targets - targets.mean(), folds))
    scores, gains = np.zeros(len(targets)), np.zeros(len(terms))
    for round_ in range(_ROUNDS):
        residuals = _imputed(targets - scores, seen, weights)
        residuals -= np.average(residuals, weights=weights)
        if round_ == 0:  # the strongest first, so that a weak stand-in does not take their effect
            terms.sort(key=lambda term: -_update(term, residuals, weights, blocks, dry=True))
        for number, term in enumerate(terms):
            residuals += term.held_out
            gains[number] = _update(term, residuals, weights, blocks)
            residuals -= term.held_out
        terms = [terms[number] for number in sorted(np.argsort(-gains)[:_MOST_KEPT]) if gains[number] > 0]
        scores, gains = sum((term.held_out for term in terms), np.zeros(len(targets))), np.zeros(len(terms))
    intercept = float(np.average(_imputed(targets - scores, seen, weights), weights=weights))
    return Effects(
        round(intercept, 4),
        tuple(map(_stored, terms)),
        {term.feature: tuple(term.labels) for term in terms if term.labels is not None},
        scores + intercept,
        [
            np.where(np.bincount(t.codes)[t.codes] >= _COMMON, t.effects[t.codes], t.held_out)
            if t.labels is not None
            else t.held_out
            for t in terms
        ],
    )


def _stored(term: _Term) -> FeatureEffect:
    missing, *effects = term.effects.tolist()
    knots = None if term.knots is None else tuple(term.knots.tolist())
    return FeatureEffect(feature=term.feature, knots=knots, effects=tuple(effects), missing=missing)


def _update(term: _Term, residuals: Floats, weights: Floats, blocks: Ints, dry: bool = False) -> float:
    """Fits the term with the best shrinkage, and returns the squared error that it saves out of fold."""
    size, folds = len(term.effects), blocks % FOLDS
    cells = folds * size + term.codes
    sums, counts = (
        np.bincount(cells, values, FOLDS * size).astype(float).reshape(FOLDS, size)
        for values in (weights * residuals, weights)
    )
    if term.knots is not None and size > 4:
        sums, counts = _smoothed(sums), _smoothed(counts)
    other_sums, other_counts = ((each.sum(0) - each).ravel()[cells] for each in (sums, counts))
    fits = [other_sums / (other_counts + prior) for prior in _PRIORS]
    saved = [weights * fit * (2 * residuals - fit) for fit in fits]
    best = int(np.argmax([each.sum() for each in saved]))
    by_block = np.bincount(blocks, saved[best])
    is_kept = by_block.sum() > _LEAST_EVIDENCE * by_block.std() * np.sqrt(len(by_block)) + 1e-9
    if not dry:
        term.held_out = fits[best] * is_kept
        term.effects = (sums.sum(0) / (counts.sum(0) + _PRIORS[best]) * is_kept).round(4)
    return float(by_block.sum()) * bool(is_kept)


def _smoothed(cells: Floats) -> Floats:
    """Neighbouring ranges of a number lend each other evidence."""
    smoothed = cells.copy()
    smoothed[:, 2:] += 0.25 * cells[:, 1:-1]
    smoothed[:, 1:-1] += 0.25 * cells[:, 2:]
    return smoothed


def _imputed(residuals: Floats, seen: np.ndarray, weights: Floats) -> Floats:
    """A censored residual becomes the Kaplan-Meier mean of those above it."""
    order = np.lexsort((~seen, residuals))
    ended = seen.copy()
    ended[order[-1]] = True
    mass = kaplan_meier_weights(residuals, weights, ended)[order]
    above, total = (np.cumsum(values[::-1])[::-1] for values in (mass, mass * residuals[order]))
    imputed = residuals.copy()
    imputed[order] = np.where(ended[order], residuals[order], total / np.maximum(above, 1e-300))
    return imputed


def _terms(features: Features, targets: Floats, folds: Ints) -> Iterator[_Term]:
    """A number in text, such as a postal code, serves both as a label and as a number."""
    counts = Counter(name for facts in features.facts for name in facts)
    for name in sorted(counts, key=lambda name: (-counts[name], name))[:_MOST_FEATURES]:
        values = {facts.get(name) for facts in features.facts}
        if not any(isinstance(value, float) and not value.is_integer() for value in values):
            yield from _label(name, _slowest(features.labels(name), targets, folds))
        if features.may_be_number(name):
            numbers = features.numbers(name)
            if np.isfinite(numbers).sum() > 0.9 * counts[name]:
                yield from _number(name, numbers)
    for name, numbers in features.measured.items():
        if name not in LOAD:  # it changes slowly, so an effect would stand in for the date
            yield from _number(name, numbers)


def _label(name: str, values: list[str | None]) -> Iterator[_Term]:
    labels = sorted({value for value in values if value is not None})
    index = {label: code for code, label in enumerate(labels, 1)}
    codes = np.array([0 if value is None else index[value] for value in values])
    if np.ptp(codes):
        yield _Term(name, codes, labels=labels)


def _number(name: str, numbers: Floats) -> Iterator[_Term]:
    known = np.isfinite(numbers)
    if len(distinct := np.unique(numbers[known])) < 2:
        return
    count = int(np.clip(np.sqrt(known.sum()) / 2, 3, _MOST_KNOTS))
    edges = np.quantile(numbers[known], np.arange(1, count) / count, method="lower")
    edges = distinct[:-1] if len(distinct) <= count else np.unique(edges[edges < distinct[-1]])
    ranges = np.searchsorted(edges, numbers[known])
    codes = np.zeros(len(numbers), int)
    codes[known] = ranges + 1
    knots = np.array([np.median(numbers[known][ranges == each]) for each in range(len(edges) + 1)])
    yield _Term(name, codes, knots=knots)


def _slowest(labels: list[Label], targets: Floats, folds: Ints) -> list[str | None]:
    """An order with several values, such as products, goes by the slowest, as the other folds show it."""
    if tuple not in set(map(type, labels)):
        return cast(list[str | None], labels)
    sums: dict[str, Floats] = {}
    for label, target, fold in zip(labels, targets, folds, strict=True):
        for each in label if isinstance(label, tuple) else ():
            sums.setdefault(each, np.zeros((FOLDS, 2)))[fold] += target, 1
    means = {}
    for each, own in sums.items():
        others = own.sum(0) - own
        means[each] = others[:, 0] / (others[:, 1] + _PRIORS[1])
    return [
        label[int(np.argmax([means[each][fold] for each in label]))] if isinstance(label, tuple) else label
        for label, fold in zip(labels, folds.tolist(), strict=True)
    ]
