"""The direct model: the distribution of an order's time left, straight from its features.

It is an accelerated failure time model. Effects multiply to the order's time scale, and on that scale all
orders share a baseline distribution. Open orders are censored, not dropped. Times are operational.
"""

from collections import Counter
from collections.abc import Iterator
from typing import cast

import numpy as np

from app.analysis.prediction.features import AMOUNTS, FeatureRows, Label, is_term
from app.analysis.prediction.quantiles import LEVELS, at_levels, sample_levels
from app.core.cancellation import checkpoint
from app.core.compilation import Floats, Ints
from app.core.statistics import kaplan_meier_weights
from app.discovery.estimation.covariates import Covariate, as_labels, as_numbers
from app.discovery.estimation.effects import FOLDS, scale_effects
from app.process.predictor import HAZARD_STEPS, DirectModel, FeatureEffect

_HAZARDS = np.array([0, 0.002, 0.01, 0.025, *np.arange(1, HAZARD_STEPS - 3) / 20])
"""The cumulative hazards at which the baseline is stored."""
_ROOT = 3
"""Effects are fitted to this root of the times, which is nearly symmetric (Wilson and Hilferty)."""
_OFFSET = 0.05
"""Of the mean time. Errors count in hours, so very short times must not weigh as their ratios would."""
_ROUNDS, _FEW_CENSORED = 3, 0.05
_MOST_FEATURES, _PRIOR_ORDERS = 150, 4
_TYPICAL, _ALIKE, _DONORS = 200, 50, 16
_MISSING = ""


def fit_direct(
    features: FeatureRows, times: Floats, seen: np.ndarray, weights: Floats, blocks: Ints
) -> DirectModel:
    """Learns from examples, oldest first, whose `times` ended if `seen`.

    `blocks` numbers groups of examples that may depend on each other. Censored times are imputed as by
    Buckley and James.
    """
    targets = np.log(times + _OFFSET * np.average(times, weights=weights) + 1)
    covariates, scores = list(_covariates(features, targets - targets.mean(), blocks)), np.zeros(len(times))
    for _ in range(_ROUNDS if seen.mean() < 1 - _FEW_CENSORED else 1):
        roots = np.exp((scores + _imputed(targets - scores, seen, weights)) / _ROOT)
        terms, factors = scale_effects(covariates, blocks, roots, weights)
        scores = _ROOT * np.log(factors)
    intercept = round(float(np.average(_imputed(targets - scores, seen, weights), weights=weights)), 4)
    effects, labels = [], {}
    for covariate, knots, values in terms:
        name, logarithms = covariate.attribute, (_ROOT * np.log(values)).clip(-25, 25).round(4).tolist()
        if covariate.labels is None:
            effects.append(FeatureEffect(feature=name, knots=tuple(knots.tolist()), effects=logarithms))
        else:
            by_label = dict(zip(covariate.labels, logarithms, strict=True))
            missing, labels[name] = by_label.pop(_MISSING, 0), tuple(by_label)
            effects.append(FeatureEffect(feature=name, effects=tuple(by_label.values()), missing=missing))
    baseline = tuple(_baseline(times / np.exp(intercept + scores), seen, weights).tolist())
    return DirectModel(intercept=intercept, effects=effects, labels=labels, numbers=(), baseline=baseline)


def with_typical(model: DirectModel, features: FeatureRows) -> DirectModel:
    """Keeps the effects of some of the newest examples, if there is any term that a quote could leave out."""
    direct = Direct(model)
    if not any(map(is_term, direct.features)):
        return model
    newest = direct.effects(features)[-5 * _TYPICAL :]
    rows = np.unique(np.linspace(0, len(newest) - 1, _TYPICAL).astype(int))
    kept = np.where(list(map(is_term, direct.features)), newest[rows], 0).round(4)
    return model.model_copy(update={"typical": tuple(map(tuple, kept.tolist()))})


def _covariates(features: FeatureRows, targets: Floats, blocks: Ints) -> Iterator[Covariate]:
    """A number in text, such as a postal code, serves both as a label and as a number."""
    counts = Counter(name for facts in features.facts for name in facts)
    for name in sorted(counts, key=lambda name: (-counts[name], name))[:_MOST_FEATURES]:
        checkpoint()
        numbers = features.numbers(name) if features.may_be_number(name) else np.empty(0)
        if is_number := np.isfinite(numbers).sum() > 0.9 * counts[name]:
            yield from as_numbers(name, numbers)
        if not (is_number and (name in AMOUNTS or np.nansum(numbers % 1))):
            labels = _slowest(features.labels(name), targets, blocks % FOLDS)
            yield from as_labels(name, [label or _MISSING for label in labels])
    for name, numbers in features.measured.items():
        yield from as_numbers(name, numbers)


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
        means[each] = others[:, 0] / (others[:, 1] + _PRIOR_ORDERS)
    return [
        label[int(np.argmax([means[each][fold] for each in label]))] if isinstance(label, tuple) else label
        for label, fold in zip(labels, folds.tolist(), strict=True)
    ]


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


def _baseline(ratios: Floats, seen: np.ndarray, weights: Floats) -> Floats:
    """By Nelson-Aalen, the ratio at each of `_HAZARDS`."""
    order = np.lexsort((~seen, ratios))
    steps = (weights * seen)[order] / np.cumsum(weights[order][::-1])[::-1]
    hazards, ended = np.cumsum(steps) - steps / 2, seen[order]
    # Beyond the longest example the tail is exponential, with the slope of the upper half.
    reached, longest = hazards[-1] + 1e-9, ratios.max()
    known = np.append(hazards[ended], reached), np.append(ratios[order][ended], longest)
    slope = (longest - np.interp(reached / 2, *known)) / max(reached / 2, 0.5)
    baseline = np.interp(_HAZARDS, *known) + slope * np.maximum(_HAZARDS - reached, 0)
    return np.asarray(np.maximum.accumulate(baseline.clip(0, 1e9)).round(5))


class Direct:
    """A stored direct model, ready to predict."""

    def __init__(self, model: DirectModel) -> None:
        self.features = [effect.feature for effect in model.effects]
        self._model, self._shape = model, np.interp(-np.log1p(-LEVELS), _HAZARDS, model.baseline)
        self._typical = np.array([row[: len(self.features)] for row in model.typical])
        self._by_label = {
            effect.feature: dict(zip(model.labels.get(effect.feature, ()), effect.effects, strict=True))
            for effect in model.effects
            if effect.knots is None
        }

    def quantiles(self, features: FeatureRows) -> Floats:
        """By row and level, the seconds left. Terms that a row lacks are averaged over."""
        effects = self.effects(features)
        quantiles = self._quantiles(effects)
        if len(self._typical):
            absent = np.array(
                [[is_term(name) and name not in facts for name in self.features] for facts in features.facts]
            )
            if len(rows := np.flatnonzero(absent.any(axis=1))):
                each = self._quantiles(np.concatenate([self._filled(effects[n], absent[n]) for n in rows]))
                pooled = at_levels(each, sample_levels(100)).reshape(len(rows), -1)
                quantiles[rows] = np.quantile(pooled, LEVELS, axis=1).T
        return quantiles

    def effects(self, features: FeatureRows) -> Floats:
        """By row and feature, what it adds to the logarithm of the time left."""
        columns = [self._effect(effect, features) for effect in self._model.effects]
        return np.column_stack(columns) if columns else np.empty((len(features), 0))

    def effects_of(self, features: FeatureRows) -> dict[str, float]:
        """Of the first row. A feature that is both a label and a number has the sum."""
        found: dict[str, float] = {}
        for name, effect in zip(self.features, self.effects(features)[0].tolist(), strict=True):
            found[name] = found.get(name, 0) + effect
        return found

    def _effect(self, effect: FeatureEffect, features: FeatureRows) -> Floats:
        if effect.knots:
            numbers = features.numbers(effect.feature)
            curve = np.interp(numbers, effect.knots, effect.effects)
            return np.where(np.isnan(numbers), effect.missing, curve)
        known = self._by_label[effect.feature]

        def of(label: Label) -> float:
            if isinstance(label, tuple):
                return max(map(of, label))
            return effect.missing if label is None else known.get(label, 0.0)

        return np.array([of(label) for label in features.labels(effect.feature)])

    def _filled(self, effects: Floats, absent: np.ndarray) -> Floats:
        """Copies of a row, with its gaps filled from typical orders that are like it in the rest."""
        given = ~absent & np.array([is_term(name) for name in self.features], bool)
        distances = ((self._typical - effects) ** 2)[:, given].sum(axis=1)
        alike = self._typical[distances <= np.sort(distances)[:_ALIKE][-1]]
        alike = alike[np.argsort(alike[:, absent].sum(axis=1), kind="stable")]
        return np.where(absent, alike[(sample_levels(_DONORS) * len(alike)).astype(int)], effects)

    def _quantiles(self, effects: Floats) -> Floats:
        scores = (self._model.intercept + effects.sum(axis=1)).clip(-25, 25)
        return np.asarray(np.exp(scores)[:, None] * self._shape)
