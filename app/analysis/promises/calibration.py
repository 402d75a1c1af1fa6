"""Applies a model's `calibration`: a factor on the simulated time left, for each of three quantiles."""

from collections.abc import Sequence
from math import inf

import numpy as np
import scipy

from app.analysis.promises.days import as_logged, nearest_midnights
from app.core.compilation import Floats
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.state import OpenOrder, State

_LEVELS = {"low": 0.1, "median": 0.5, "high": 0.9}


def calibrated(completions: Floats, model: Model, state: State, orders: Sequence[OpenOrder]) -> Floats:
    """Applies the model's calibration to `completions`: seconds from the state, by replication and order.

    Each order's come back sorted, and `inf` stays so. If the model promises days, each is the start of one.
    """
    completions, as_of = np.sort(as_logged(completions, model, state), axis=0), state.as_of
    if model.calibration is None or not orders:
        return completions
    scores = scipy.special.ndtri((np.arange(len(completions)) + 0.5) / len(completions))
    for_new, for_open = (
        np.interp(
            scores, scipy.special.ndtri([*_LEVELS.values()]), [getattr(factors, name) for name in _LEVELS]
        )[:, None]
        for factors in (model.calibration.new_orders, model.calibration.open_orders)
    )
    factors = np.where([entry.order.released_at >= as_of for entry in orders], for_new, for_open)
    begins = np.maximum([seconds_after(as_of, entry.order.released_at) for entry in orders], 0)
    earliest = np.array([seconds_after(as_of, entry.order.earliest_at, -inf) for entry in orders])
    # An order that only waits for its earliest date is delivered then, however the model errs.
    corrected = np.maximum(begins + (completions - begins) * factors, earliest)
    if model.promises_days:
        corrected = nearest_midnights(corrected, as_of.timestamp(), state.timezone)
    return np.sort(np.where(completions > np.maximum(earliest, begins), corrected, completions), axis=0)
