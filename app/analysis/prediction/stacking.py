"""Chooses the stack's weights and conformal factors, from predictions for orders that no member has seen."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from app.analysis.prediction.levels import ANCHORS, mixture, samples_of
from app.core.compilation import Floats, Ints
from app.core.statistics import censored_quantiles

PRIOR_WEIGHTS = np.array([0.6, 0.3, 0.1])
"""Of the simulation, the direct model and recent history, while there is no evidence."""

_CANDIDATES = np.array([(a, b, 20 - a - b) for a, b in product(range(1, 21), range(20)) if a + b <= 20]) / 20
"""The simulation always has a share, so that dates respond to load."""
_MOST_ROWS, _SAMPLES = 3000, 20
_PRIOR_COST, _PRIOR_ORDERS, _TOLERANCE = 0.03, 30, 0.002
"""A squared distance from the prior weights must save this share of the loss; more in a small trial."""
_FEWEST_ORDERS, _FEWEST_PERIODS = 20, 3
_LASTING = 0.3
"""The part of a small miss that is corrected. The rest has proved to be the luck of one period."""
_SWING = 0.06
"""How much the share kept varies between periods, relative to the variance of one order's outcome."""
_WORTH_SAVING = 0.03
"""A factor on an early quantile counts by half if it saves this share of the backtest's loss."""
_CREDIBILITY = 2
CAUTIOUS_LEVEL = 0.925


@dataclass(frozen=True)
class Trial:
    """A row for each prediction of a backtest. Times are seconds from the prediction."""

    members: Floats
    """By member, row and level."""
    took: Floats
    watched: Floats
    periods: Ints
    """Rows of one period share their luck."""
    orders: int
    replications: int

    @property
    def credibility(self) -> float:
        """How far to follow it. Where most orders are censored it shows only who is right early on."""
        return float((self.took <= self.watched).mean() ** _CREDIBILITY)


def weights_from(trial: Trial) -> Floats:
    """The mixture of least loss, drawn towards the prior weights as far as that costs little.

    The loss is the continuous ranked probability score: the pinball loss over all levels.
    """
    rows = slice(None, None, len(trial.took) // _MOST_ROWS + 1)
    watched = trial.watched[rows, None]
    members = [np.minimum(samples_of(own[rows], _SAMPLES), watched) for own in trial.members]
    errors = np.array([abs(own - np.minimum(trial.took[rows, None], watched)).mean() for own in members])
    gaps = np.array([[abs(one[:, :, None] - other[:, None]).mean() for other in members] for one in members])
    # A few replications look less spread than they are, which an answer's many will not.
    gaps[0, 0] *= 1 + 1 / trial.replications
    losses = _CANDIDATES @ errors - ((_CANDIDATES @ gaps) * _CANDIDATES).sum(axis=1) / 2
    distances = ((_CANDIDATES - PRIOR_WEIGHTS) ** 2).sum(axis=1)
    scores = np.log(np.maximum(losses, 0) + 1) + (_PRIOR_COST + _PRIOR_ORDERS / trial.orders) * distances
    chances = np.exp((scores.min() - scores) / _TOLERANCE)
    best = chances @ _CANDIDATES / chances.sum()
    return np.asarray(PRIOR_WEIGHTS + trial.credibility * (best - PRIOR_WEIGHTS))


def corrections_from(trial: Trial, weights: Floats) -> tuple[Floats, float]:
    """Split conformal calibration of the mixture: a factor by anchor, and the level at which to read 90%.

    That level is one standard error higher, since the share kept is itself known only so well.
    """
    predicted = mixture([samples_of(own, 100) for own in trial.members], weights, ANCHORS).T
    factors, errors = np.array([_correction(trial, *pair) for pair in zip(predicted, ANCHORS, strict=True)]).T
    margin = min(errors[-1], CAUTIOUS_LEVEL - ANCHORS[-1])
    return factors**trial.credibility, float(ANCHORS[-1] + trial.credibility * margin)


def _correction(trial: Trial, predicted: Floats, level: float) -> tuple[float, float]:
    """The factor, and the standard error of the share kept, clustered by period."""
    # A date that has not come yet could only be known as kept.
    has_come = (predicted > 0) & (predicted <= trial.watched)
    periods = trial.periods[has_come]
    orders, count = trial.orders * has_come.mean(), len(np.unique(periods))
    if orders < _FEWEST_ORDERS or count < _FEWEST_PERIODS:
        return 1.0, 1.0
    kept = trial.took[has_come] <= predicted[has_come] + 0.001
    clustered = (np.bincount(periods, kept - kept.mean()) ** 2).sum() / len(kept) ** 2 * count / (count - 1)
    variance, miss = max(clustered, level * (1 - level) / orders), kept.mean() - level
    took, watched, dates = (each[predicted > 0] for each in (trial.took, trial.watched, predicted))
    (ratio,) = censored_quantiles(np.minimum(took, watched) / dates, took <= watched, np.array([level]))
    beyond_luck = 1 - 4 * (variance + _SWING * level * (1 - level)) / max(miss**2, 1e-12)
    ratio, share = np.clip(ratio, 0.1, 10), max(_LASTING, beyond_luck)
    if level < ANCHORS[-1]:
        # Between two modes, a slight miss takes a huge factor to mend, and that saves no loss.
        before, after = (_pinball_loss(trial, each, level) for each in (predicted, predicted * ratio))
        saved = max(1 - after / max(before, 1e-9), 0)
        share *= saved / (saved + _WORTH_SAVING)
    return float(ratio**share), float(np.sqrt(variance))


def _pinball_loss(trial: Trial, predicted: Floats, level: float) -> float:
    errors = np.minimum(trial.took, trial.watched) - np.minimum(predicted, trial.watched)
    return float(np.maximum(level * errors, (level - 1) * errors).mean())
