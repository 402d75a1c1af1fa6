"""Baseline predictors of remaining time: quantiles of past lead times, conditional on an order's age."""

import numpy as np

from app.core.compilation import Floats
from app.core.statistics import censored_quantiles
from app.discovery import Outcomes

_NEWEST_ORDERS = 2000


def from_lead_times(past: Outcomes, ages: Floats, levels: Floats) -> Floats:
    """Remaining-time quantiles by age and level, from the lead times of all finished orders."""
    times = past.lead_times
    return _time_left(times, np.ones(len(times), bool), ages, levels)


def from_kaplan_meier(past: Outcomes, ages: Floats, levels: Floats) -> Floats:
    """Remaining-time quantiles by age and level, from the newest orders, with open ones right-censored."""
    return _time_left(*past.lead_time_samples(past.orders.tail(_NEWEST_ORDERS)), ages, levels)


def _time_left(times: Floats, seen: np.ndarray, ages: Floats, levels: Floats) -> Floats:
    """An order older than all of them is taken to be as good as done."""
    order = np.argsort(times)
    times, seen = times[order], seen[order]
    firsts, rows = np.unique(np.searchsorted(times, ages), return_inverse=True)
    lead_times = [
        censored_quantiles(times[first:], seen[first:], levels) if first < len(times) else 0 * levels
        for first in firsts
    ]
    return np.maximum(np.reshape(lead_times, (-1, len(levels)))[rows] - ages[:, None], 0)
