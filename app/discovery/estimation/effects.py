"""Learns how a duration or a choice depends on attributes: a multiplicative model, by forward selection.

A label's factor is shrunk towards one by its Bühlmann credibility, and a number gets a piecewise linear
curve. An attribute is kept only if it lowers the loss on periods that it was not fitted to.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from app.core.cancellation import checkpoint
from app.core.compilation import Floats, Ints
from app.core.statistics import effective_size, pinball_loss, quantiles_of
from app.discovery.estimation.covariates import Covariate
from app.process.features import AttributeEffect

Effects = tuple[AttributeEffect, ...]

FOLDS = 5
_FEWEST_SAMPLES, _NEWEST_SAMPLES = 40, 15_000
_MOST_CHANCES = 20_000  # samples times edges, which is what a gateway's fit costs
_DECILES = np.arange(1, 10) / 10


class _Evidence(NamedTuple):
    """What a covariate must show to be kept."""

    false_alarm: float
    """The chance that any covariate of pure noise passes the first test."""
    clear_gain: float
    """In standard errors, out of sample."""
    least_gain: float
    """In log-likelihood for each sample."""
    most_effects: int


_FOR_A_MODEL = _Evidence(0.002, 2.0, 0.002, 6)
"""Users read these effects, and each one is simulated."""
_FOR_A_PREDICTION = _Evidence(0.2, 0.5, 0, 10)
"""A weak effect that is shrunk costs a prediction nothing."""


class _Likelihood(Protocol):
    """Factors have a row for each outcome, and a column for each sample."""

    def moments(self, factors: Floats) -> tuple[Floats, Floats]:
        """What was observed and what is expected. They are equal on average where the factors are right."""

    def losses(self, factors: Floats) -> Floats: ...


@dataclass(frozen=True)
class _Gamma:
    """For durations, in units of their usual level. A ratio beyond `cap` counts as in Huber's loss."""

    values: Floats
    cap: float

    def moments(self, factors: Floats) -> tuple[Floats, Floats]:
        return np.minimum(self.values / factors, self.cap), np.ones_like(factors)

    def losses(self, factors: Floats) -> Floats:
        ratios = self.values / factors[0]
        beyond = self.cap * np.log(np.maximum(ratios / self.cap, 1))
        return np.asarray(np.minimum(ratios, self.cap) + beyond + np.log(factors[0]))


@dataclass(frozen=True)
class _Multinomial:
    """For choices: 1 for the edge that was taken, and each edge's probability without effects."""

    taken: Floats
    chances: Floats

    def moments(self, factors: Floats) -> tuple[Floats, Floats]:
        weights = self.chances * factors
        return self.taken, weights / weights.sum(axis=0)

    def losses(self, factors: Floats) -> Floats:
        return np.asarray(-np.log((self.taken * self.moments(factors)[1]).sum(axis=0) + 1e-9))


class _Term(NamedTuple):
    """A covariate's factors. A sample has that of its `left` knot, blended with the next by `blend`."""

    covariate: Covariate
    left: Ints
    blend: Floats | None
    knots: Floats
    credibility: Floats
    """By outcome, the expected count at which a label's own mean gets half of the weight."""
    values: Floats
    """By fold, outcome and knot. The last fold leaves nothing out, and the last knot is for the unknown."""

    def factors(self, values: Floats) -> Floats:
        own = values.take(self.left, axis=-1)
        return own if self.blend is None else own + self.blend * (values.take(self.left + 1, axis=-1) - own)


def duration_effects(
    covariates: Sequence[Covariate], orders: Ints, weeks: Ints, seconds: Floats, weights: Floats
) -> tuple[Effects, Floats]:
    """Returns the effects, and each sample's factor as predicted without its own period."""
    factors, rows = np.ones(len(seconds)), _newest(orders)
    values, own = seconds[rows], _as_counts(weights[rows])
    lasting = own[values > 0.1 * np.average(values, weights=own)].sum()
    if not covariates or lasting < _FEWEST_SAMPLES / 2 or np.ptp(values) < 0.01 * values.max():
        return (), factors
    # Where many take no time at all, a factor could shrink without end.
    mean = np.average(values, weights=own)
    floor = 0.05 * mean if (values < 0.001 * mean).mean() > 0.03 else 0.001 * mean
    likelihood = _detrended(np.maximum(values, floor), max(4, 2 * own.sum() / lasting), weeks[rows], own)
    selection = _Selection(likelihood, orders[rows], own, outcomes=1)
    terms = [_centred(term, own) for term in selection.select(covariates)]
    factors[rows] = selection.held_out(terms)[0]
    # A gain in the mean is not enough: an attribute may change how often a wait is long, not how long it is.
    if not terms or _pinball(values, factors[rows], own) > 0.995 * _pinball(values, np.ones(len(rows)), own):
        return (), np.ones(len(seconds))
    effects = (_effect(term, 0, extrapolate=True) for term in terms)
    older = np.setdiff1d(np.arange(len(seconds)), rows)
    factors[older] = np.nan
    return tuple(filter(None, effects)), factors


def route_effects(
    covariates: Sequence[Covariate], orders: Ints, outcomes: Ints, chances: Floats, weights: Floats
) -> list[Effects]:
    """Returns each edge's effects. `chances` has a row for each sample and a column for each edge."""
    edges = chances.shape[1]
    rows = _newest(orders)[-max(_MOST_CHANCES // edges, 500) :]
    terms = []
    if covariates and edges > 1:
        likelihood = _Multinomial(np.eye(edges)[:, outcomes[rows]], np.ascontiguousarray(chances[rows].T))
        terms = _Selection(likelihood, orders[rows], _as_counts(weights[rows]), edges).select(covariates)
    return [tuple(filter(None, (_effect(term, edge) for term in terms))) for edge in range(edges)]


def scale_effects(
    covariates: Sequence[Covariate], blocks: Ints, values: Floats, weights: Floats
) -> tuple[list[tuple[Covariate, Floats, Floats]], Floats]:
    """Returns each useful covariate with its knots and factors, and each sample's factor out of sample.

    Covariates have an entry for each sample here. Samples in one of the `blocks` may depend on each other.
    """
    weights, rows = _as_counts(weights), np.arange(len(values))
    likelihood = _detrended(values, 4, np.zeros(len(values), int), weights)
    selection = _Selection(likelihood, rows, weights, 1, blocks)
    terms = selection.select(covariates, _FOR_A_PREDICTION) if covariates else []
    return [(t.covariate, t.knots, t.values[-1, 0, :-1].clip(1e-6)) for t in terms], selection.held_out(
        terms
    )[0]


def _newest(orders: Ints) -> Ints:
    return np.argsort(orders, kind="stable")[-_NEWEST_SAMPLES:]


def _as_counts(weights: Floats) -> Floats:
    return np.asarray(weights * effective_size(weights) / weights.sum())


def _detrended(values: Floats, cap: float, weeks: Ints, weights: Floats) -> _Gamma:
    """Without each week's level, so that a seller who came in a slow month does not look slow."""
    level = np.average(values, weights=weights)
    for _ in range(8):
        level *= np.average(np.minimum(values / level, cap), weights=weights)
    codes, ratios = np.unique(weeks, return_inverse=True)[1], np.minimum(values / level, cap)
    score, credibility = _screened(codes, ratios[None], np.ones((1, len(values))), weights)
    pace = (np.bincount(codes, weights * ratios) + credibility) / (np.bincount(codes, weights) + credibility)
    return _Gamma(values / level / (pace[codes] if score > 3 else 1), cap)


def _screened(codes: Ints, observed: Floats, expected: Floats, weights: Floats) -> tuple[float, Floats]:
    """How clearly the groups differ, as a normal score of a chi-squared test; and their credibility."""
    known = codes >= 0
    codes, weights, scores, credibility = codes[known], weights[known], [0.0], []
    for seen, due in zip(observed[:, known], expected[:, known], strict=True):
        misses = seen - due * (weights @ seen) / max(weights @ due, 1e-12)
        sizes, totals = np.bincount(codes, weights * due), np.bincount(codes, weights * misses)
        exposure, squares = max(sizes.sum(), 1e-12), np.bincount(codes, weights**2 * due)
        variance, usual = weights @ misses**2 / exposure, weights @ due**2 / exposure
        noise = squares * variance
        used = noise > 1e-12
        excess = ((totals[used] ** 2 - noise[used]) / sizes[used]).sum()
        between = max(excess, 1e-9) / max(exposure - usual * (squares[used] / sizes[used]).sum(), 1)
        credibility.append(
            np.clip(variance / between - usual, 0.3, 1e6)
        )  # the variance within over that between
        if (freedom := used.sum() - 1) > 0:
            # The transformation of Wilson and Hilferty.
            ratio, spread = (totals[used] ** 2 / noise[used]).sum() / freedom, 2 / (9 * freedom)
            scores.append((np.cbrt(ratio) - 1 + spread) / np.sqrt(spread))
    return max(scores), np.array(credibility)


class _Selection:
    """Fits every term once for each fold: a period, as `orders` are sorted, or else a set of `blocks`."""

    def __init__(
        self,
        likelihood: _Likelihood,
        orders: Ints,
        weights: Floats,
        outcomes: int,
        blocks: Ints | None = None,
    ) -> None:
        self._likelihood, self._orders, self._weights = likelihood, orders, weights
        folds = (FOLDS * (np.cumsum(weights) - weights) / weights.sum()).astype(int)
        self._folds = (
            np.minimum(folds, FOLDS - 1)[np.searchsorted(orders, orders)]
            if blocks is None
            else blocks % FOLDS
        )
        self._clusters = orders - orders[0] if blocks is None else blocks
        self._ones = np.ones((FOLDS + 1, outcomes, len(orders)))

    def select(self, covariates: Sequence[Covariate], evidence: _Evidence = _FOR_A_MODEL) -> list[_Term]:
        terms, untried = list[_Term](), dict(enumerate(covariates))
        critical = -scipy.special.ndtri(evidence.false_alarm / len(covariates) / self._ones.shape[1])
        screens: dict[int, tuple[float, Floats]] = {}
        for _ in range(evidence.most_effects + 4 if self._weights.sum() >= _FEWEST_SAMPLES else 0):
            checkpoint()
            if not screens:
                moments = self._likelihood.moments(self._product(terms)[-1])
                screens = {
                    n: _screened(p.codes[self._orders], *moments, self._weights) for n, p in untried.items()
                }
            best = max(screens, key=lambda n: screens[n][0], default=None)
            if best is None or screens[best][0] < critical or len(terms) == evidence.most_effects:
                break
            # A whole number has two readings, and the screening favours the one with more values.
            name = untried[best].attribute
            readings = [n for n in screens if untried[n].attribute == name and screens[n][0] >= critical]
            fitted = [self._fitted(self._new_term(untried.pop(n), *screens.pop(n)), terms) for n in readings]
            term = min(fitted, key=lambda each: self._loss([*terms, each]))
            if self._helps(term, terms, evidence):
                terms, screens = [*terms, term], {}
                untried = {n: p for n, p in untried.items() if p.attribute != term.covariate.attribute}
        for index in range(len(terms) if len(terms) > 1 else 0):  # backfitting
            terms[index] = self._fitted(terms[index], terms[:index] + terms[index + 1 :])
        return terms

    def held_out(self, terms: Sequence[_Term]) -> Floats:
        return np.asarray(np.take_along_axis(self._product(terms), self._folds[None, None], axis=0)[0])

    def _product(self, terms: Sequence[_Term]) -> Floats:
        return np.asarray(reduce(np.multiply, (term.factors(term.values) for term in terms), self._ones))

    def _loss(self, terms: list[_Term]) -> float:
        return float(self._weights @ self._likelihood.losses(self.held_out(terms)))

    def _helps(self, term: _Term, terms: list[_Term], evidence: _Evidence) -> bool:
        before, after = (self._likelihood.losses(self.held_out(own)) for own in (terms, [*terms, term]))
        gains = np.bincount(self._clusters, self._weights * (before - after))
        noise = np.sqrt(len(gains)) * gains.std()
        return bool(gains.sum() > max(evidence.clear_gain * noise, evidence.least_gain * self._weights.sum()))

    def _new_term(self, covariate: Covariate, score: float, credibility: Floats) -> _Term:
        left, blend, knots = covariate.codes[self._orders], None, np.zeros(len(covariate.labels or ()))
        if covariate.numbers is not None:
            numbers = covariate.numbers[self._orders]
            known = numbers[left >= 0]
            levels = [0, 0.25, 0.5, 0.75, 0.92, 0.995] if score > 8 else [0.02, 0.5, 0.98]
            knots = np.unique(np.quantile(known, levels, method="nearest"))
            knots = knots if len(knots) > 1 else np.array([known.min(), known.max()])
            place = np.where(left >= 0, np.interp(numbers, knots, np.arange(len(knots))), -1)
            left, blend = place.astype(int), place % 1
        values = np.ones((*self._ones.shape[:2], len(knots) + 1))
        return _Term(covariate, left, blend, knots, credibility, values)

    def _fitted(self, term: _Term, others: Sequence[_Term]) -> _Term:
        values, size = term.values.copy(), len(term.knots) + 1
        left, right = term.left % size, (term.left + 1) % size

        def totals(knots: Ints, amounts: Floats) -> Floats:
            return np.array([np.bincount(knots, row, size) for row in amounts])

        for fold, (own, rest) in enumerate(zip(values, self._product(others), strict=True)):
            weights = self._weights * (self._folds != fold)
            for _ in range(4 if term.blend is None else 10):
                factors = term.factors(own)
                moments = [weights * moment for moment in self._likelihood.moments(rest * factors)]
                if term.blend is None:
                    seen, due = (totals(left, moment) for moment in moments)
                    own[:] = (own * seen + term.credibility[:, None]) / (due + term.credibility[:, None])
                else:  # an EM step, damped so that a knot with little data stays near one
                    share = term.blend * own[:, right] / factors
                    seen, due = (totals(left, m * (1 - share)) + totals(right, m * share) for m in moments)
                    own *= (seen + 3) / (due + 3)
                own[:, -1] = 1
        return term._replace(values=values)


def _centred(term: _Term, weights: Floats) -> _Term:
    """A curve with a mean of one, so that an order without the number is an average one."""
    if term.blend is None:
        return term
    values = term.values.copy()
    values[..., :-1] /= np.average(term.factors(values[-1, 0]), weights=weights * (term.left >= 0))
    return term._replace(values=values)


def _pinball(values: Floats, factors: Floats, weights: Floats) -> float:
    deciles = quantiles_of(values / factors, _DECILES, weights * np.minimum(factors, 1))
    return float(weights @ pinball_loss(values, factors[:, None] * deciles, _DECILES).mean(axis=1))


def _effect(term: _Term, outcome: int, extrapolate: bool = False) -> AttributeEffect | None:
    name, knots = term.covariate.attribute, term.knots.tolist()
    values = [float(f"{value:.3g}") for value in np.clip(term.values[-1, outcome, :-1], 1e-6, 1e3)]
    if term.covariate.labels:
        factors = {
            label: f for label, f in zip(term.covariate.labels, values, strict=True) if abs(f - 1) > 0.01
        }
        return AttributeEffect(attribute=name, factors=factors) if factors else None
    curve, middle = list(zip(knots, values, strict=True)), (len(knots) - 1) // 2
    slope = (values[-1] - values[middle]) / (knots[-1] - knots[middle])
    # Where most of the time goes by the unit, an order larger than any so far takes longer than any so far.
    if extrapolate and knots[0] >= 0 and slope * knots[-1] > values[-1] / 2:
        curve.append((1000 * knots[-1], min(round(values[-1] + 999 * knots[-1] * slope, 2), 1e6)))
    return AttributeEffect(attribute=name, curve=tuple(curve))
