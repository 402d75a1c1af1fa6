"""The direct model: the distribution of an order's time left, straight from its features.

Additive effects give the order's time scale. On that scale all orders share a baseline distribution, which
is cut into bins of equal hazard; boosted trees then give each order its own hazard in each bin. An open order
counts in the bins that it has lived through, so it is censored and not dropped. Times are operational.
"""

import numpy as np

from app.analysis.prediction.effects import FOLDS, fit_effects
from app.analysis.prediction.features import LOAD, Features, Label, is_term
from app.analysis.prediction.levels import LEVELS, at_levels
from app.analysis.prediction.trees import MISSING, Forest, fit_trees
from app.core.compilation import Floats, Ints
from app.process.predictor import BIN_FEATURES, HAZARD_STEPS, BoostedTrees, DirectModel, FeatureEffect

_HAZARDS = np.array([0, 0.002, 0.01, 0.025, *np.arange(1, HAZARD_STEPS - 3) / 20])
"""The cumulative hazards at which the baseline is stored."""
_WIDTH, _BINS = 0.25, 14
_SHRINKAGE = np.linspace(0.15, 0.85, _BINS)
"""Of each bin's hazard, towards the baseline. Few orders reach the late bins, and none of the newest."""
_FEWEST_FOR_TREES = 200
_TYPICAL, _ALIKE, _DONORS = 200, 50, 16
_FINE_LEVELS = (np.arange(100) + 0.5) / 100
_OFFSET = 0.05


def fit_direct(
    features: Features, times: Floats, seen: np.ndarray, weights: Floats, blocks: Ints, orders: int
) -> DirectModel:
    """Learns from examples, oldest first, whose `times` ended if `seen`. They come from so many `orders`."""
    # Errors count in hours, so very short times must not weigh as much as their logarithms would.
    offset = _OFFSET * np.average(times, weights=weights) + 1
    effects = fit_effects(features, np.log(times + offset), seen, weights, blocks)
    baseline, hazards = _baseline(times / np.exp(effects.scores), seen, weights)
    measured = [name for name, column in features.measured.items() if np.ptp(np.nan_to_num(column))]
    numbers = tuple(
        dict.fromkeys([*measured, *(effect.feature for effect in effects.effects if effect.knots)])
    )
    columns = np.array([*effects.columns, *(_known(features.numbers(name)) for name in numbers)]).T
    trees = BoostedTrees()
    if min(orders, seen.sum()) >= _FEWEST_FOR_TREES and columns.size:
        counts = np.minimum(hazards // _WIDTH + 1, _BINS).astype(int)
        rows = np.repeat(np.arange(len(times)), counts)
        bins = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        lived = np.minimum(hazards[rows] / _WIDTH - bins, 1)
        ended = seen[rows] & (lived < 1)
        inputs = _inputs(baseline, effects.scores[rows], columns[rows], _elapsed(features)[rows], bins)
        # A longer queue never makes an order quicker.
        signs = [0] * (BIN_FEATURES + len(effects.effects)) + [-int(name in LOAD) for name in numbers]
        held_out = blocks[rows] % FOLDS == 2
        if all(0 < ended[part].sum() < part.sum() for part in (held_out, ~held_out)):
            fewest = 40 * max(len(times) // orders, 1)
            trees = fit_trees(
                inputs, ended, weights[rows] * np.where(ended, 1, lived), held_out, fewest, signs
            )
    return DirectModel(
        intercept=effects.intercept,
        effects=effects.effects,
        labels=effects.labels,
        numbers=numbers,
        baseline=tuple(baseline.tolist()),
        trees=trees,
    )


def with_typical(model: DirectModel, features: Features) -> DirectModel:
    """Keeps some of the newest examples, if there is any term that a quote could leave out."""
    evaluated = Direct(model)
    if not any(map(is_term, evaluated.features)):
        return model
    newest = evaluated.columns(features)[-5 * _TYPICAL :]
    rows = np.unique(np.linspace(0, len(newest) - 1, _TYPICAL).astype(int))
    kept = np.where(list(map(is_term, evaluated.features)), newest[rows], 0).round(4)
    return model.model_copy(update={"typical": tuple(map(tuple, kept.tolist()))})


def _baseline(ratios: Floats, seen: np.ndarray, weights: Floats) -> tuple[Floats, Floats]:
    """By Nelson-Aalen: the ratio at each of `_HAZARDS`, and the cumulative hazard of each example."""
    order = np.lexsort((np.random.default_rng(0).random(len(ratios)), ~seen, ratios))
    steps = (weights * seen)[order] / np.cumsum(weights[order][::-1])[::-1]
    hazards = np.empty(len(ratios))
    hazards[order] = np.cumsum(steps) - steps / 2
    ends = order[seen[order]]
    # Beyond the longest example the tail is exponential, with the slope of the upper half.
    reached, longest = hazards.max() + 1e-9, ratios.max()
    known = np.append(hazards[ends], reached), np.append(ratios[ends], longest)
    slope = (longest - np.interp(reached / 2, *known)) / max(reached / 2, 0.5)
    baseline = np.interp(_HAZARDS, *known) + slope * np.maximum(_HAZARDS - reached, 0)
    return np.maximum.accumulate(baseline.clip(0, 1e9)).round(5), hazards


def _known(numbers: Floats) -> Floats:
    return np.where(np.isnan(numbers), MISSING, numbers)


def _elapsed(features: Features) -> Floats:
    zeros = np.zeros(len(features))
    return np.column_stack([features.measured.get(name, zeros) for name in ("now.age", "now.idle")])


def _inputs(baseline: Floats, scores: Floats, columns: Floats, elapsed: Floats, bins: Ints) -> Floats:
    ahead = np.exp(scores) * np.interp((np.arange(_BINS) + 0.5) * _WIDTH, _HAZARDS, baseline)[bins]
    return np.column_stack([bins, scores, elapsed + ahead[:, None], columns])


class Direct:
    """A stored direct model, ready to predict."""

    def __init__(self, model: DirectModel) -> None:
        self.features = [*(effect.feature for effect in model.effects), *model.numbers]
        """The feature behind each of the `columns`."""
        self._model, self._forest = model, Forest(model.trees)
        self._baseline = np.array(model.baseline)
        self._typical = np.array(model.typical).reshape(len(model.typical), len(self.features))
        self._by_label = {
            effect.feature: dict(zip(model.labels.get(effect.feature, ()), effect.effects, strict=True))
            for effect in model.effects
            if effect.knots is None
        }

    def quantiles(self, features: Features) -> Floats:
        """By row and level, the seconds left. Terms that a row lacks are averaged over."""
        columns, elapsed = self.columns(features), _elapsed(features)
        quantiles = self._quantiles(columns, elapsed)
        if len(self._typical):
            absent = np.array(
                [[is_term(name) and name not in facts for name in self.features] for facts in features.facts]
            )
            if len(rows := np.flatnonzero(absent.any(axis=1))):
                filled = np.concatenate([self._filled(columns[row], absent[row]) for row in rows])
                each = self._quantiles(filled, np.repeat(elapsed[rows], _DONORS, axis=0))
                pooled = at_levels(each, _FINE_LEVELS).reshape(len(rows), -1)
                quantiles[rows] = np.quantile(pooled, LEVELS, axis=1).T
        return quantiles

    def columns(self, features: Features) -> Floats:
        """Each effect, then each number."""
        columns = np.empty((len(features), len(self.features)))
        for index, effect in enumerate(self._model.effects):
            columns[:, index] = self._effect(effect, features)
        for index, name in enumerate(self._model.numbers, len(self._model.effects)):
            columns[:, index] = _known(features.numbers(name))
        return columns

    def effects_of(self, features: Features) -> dict[str, float]:
        """Of the first row. A feature that is both a label and a number has the sum."""
        found: dict[str, float] = {}
        for effect in self._model.effects:
            found[effect.feature] = found.get(effect.feature, 0) + float(self._effect(effect, features)[0])
        return found

    def _effect(self, effect: FeatureEffect, features: Features) -> Floats:
        if effect.knots:
            numbers = features.numbers(effect.feature)
            return np.where(
                np.isnan(numbers), effect.missing, np.interp(numbers, effect.knots, effect.effects)
            )
        known = self._by_label[effect.feature]

        def of(label: Label) -> float:
            if isinstance(label, tuple):
                return max(map(of, label))
            return effect.missing if label is None else known.get(label, 0.0)

        return np.array([of(label) for label in features.labels(effect.feature)])

    def _filled(self, columns: Floats, absent: np.ndarray) -> Floats:
        """Copies of a row, with its gaps filled from typical orders that are like it in the rest."""
        count = len(self._model.effects)
        given = ~absent[:count] & np.array([is_term(name) for name in self.features[:count]], bool)
        distances = ((self._typical[:, :count] - columns[:count]) ** 2)[:, given].sum(axis=1)
        alike = self._typical[distances <= np.sort(distances)[:_ALIKE][-1]]
        alike = alike[np.argsort(alike[:, :count][:, absent[:count]].sum(axis=1), kind="stable")]
        return np.where(
            absent, alike[((np.arange(_DONORS) + 0.5) * len(alike) / _DONORS).astype(int)], columns
        )

    def _quantiles(self, columns: Floats, elapsed: Floats) -> Floats:
        scores = (self._model.intercept + columns[:, : len(self._model.effects)].sum(axis=1)).clip(-25, 25)
        wanted = np.tile(-np.log1p(-LEVELS), (len(columns), 1))
        if self._model.trees.roots:
            rows, bins = np.divmod(np.arange(len(columns) * _BINS), _BINS)
            inputs = _inputs(self._baseline, scores[rows], columns[rows], elapsed[rows], bins)
            rates = np.logaddexp(0, self._forest.log_odds(inputs).clip(-12, 12)).reshape(-1, _BINS)
            rates += _SHRINKAGE * (_WIDTH - rates)
            before = np.cumsum(rates, axis=1) - rates
            inside = (before[:, None, :] <= wanted[:, :, None]).sum(axis=2) - 1
            start, rate = (np.take_along_axis(each, inside, axis=1) for each in (before, rates))
            wanted = (inside + (wanted - start) / rate) * _WIDTH
        return np.asarray(np.exp(scores)[:, None] * np.interp(wanted, _HAZARDS, self._baseline))
