"""Weights recent waits exponentially more, where rolling-origin validation shows that to predict better."""

from itertools import pairwise

import numpy as np
import polars as pl

from app.core.fields import WEEK
from app.core.statistics import effective_size, kaplan_meier_weights, pinball_loss, quantiles_of
from app.discovery.training_log import TrainingLog

_MEMORIES = WEEK * np.array([8, 4, 2, 1])  # shorter ones would chase the day of the week
_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_ORIGINS, _NEWEST_STEPS, _FEWEST_STEPS = 8, 3000, 30
_CLEAR_GAIN = 0.1
"""Of the pinball loss. The best of several memories gains a little by chance, and rests on less data."""


def with_recency(steps: pl.DataFrame, history: TrainingLog) -> pl.DataFrame:
    """Adds `recency`, a factor on the weight of each wait. `steps` all leave one state."""
    enabled, weights = steps["enabled"].to_numpy(), steps["weight"].to_numpy()
    waited, seen = (steps["start"] - steps["enabled"]).to_numpy(), steps["target"].is_not_null().to_numpy()
    sound = history.is_sound(enabled)
    if sound.sum() < 4 * _FEWEST_STEPS or not waited.any() or history.rests_on_finished:
        return steps.with_columns(recency=1.0)
    age = np.where(sound, enabled[sound].max() - enabled, np.inf)
    choices = [np.ones(len(steps)), *(np.exp(-age / memory) + 1e-6 for memory in _MEMORIES)]
    choices = [factors for factors in choices if effective_size(factors * weights) >= _FEWEST_STEPS]
    newest = np.sort(enabled[sound])[-min(sound.sum() // 2, _NEWEST_STEPS) :]
    origins = np.quantile(newest, np.linspace(0, 1, _ORIGINS + 1))
    losses = np.zeros((_ORIGINS, len(choices)))
    for row, (origin, until) in enumerate(pairwise(origins)):
        before, after = enabled < origin, sound & (enabled >= origin) & (enabled < until)
        so_far = np.minimum(waited, origin - enabled)[before]
        ended = (seen & (waited <= origin - enabled))[before]
        if ended.any() and after.any():
            ended |= so_far == so_far.max()
            for column, factors in enumerate(choices):
                known = kaplan_meier_weights(so_far, (factors * weights)[before], ended)
                predicted = quantiles_of(so_far, _LEVELS, known)
                watched = history.now - enabled[after]
                losses[row, column] = pinball_loss(waited[after], predicted, _LEVELS, watched).sum()
    best = int(losses.sum(axis=0).argmin()) if choices else 0
    if not best or losses[:, best].sum() > (1 - _CLEAR_GAIN) * losses[:, 0].sum():
        return steps.with_columns(recency=1.0)
    return steps.with_columns(recency=choices[best])
