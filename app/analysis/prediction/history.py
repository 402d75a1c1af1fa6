"""Recent history: the newest period's lead times as a life table, and the time that it leaves an order.

Ages are in operational time, so that a period may be shorter than a week.
"""

import numpy as np

from app.core.compilation import Floats
from app.core.exposure import Exposure
from app.process.predictor import LONGEST_LEVELS, RecentHistory

_HISTORY_ORDERS, _OLDER_ORDERS = 1000, 200
"""The newest period holds so many ends, and all earlier ones together count as so many."""
_FEWEST_AT_RISK, _POINTS = 5, 100


def recent_history(releases: Floats, ends: Floats, now: float, since: float = -np.inf) -> RecentHistory:
    """A period life table: every order counts at the ages that it had during the newest period.

    So a change of pace shows at all ages at once, and not only when the slow orders have ended. Earlier time
    counts a little too, and decides at the ages that no order had lately. An open order's end is infinite,
    and ends are known only `since` an instant.
    """
    known = np.sort(ends[ends <= now])
    start = known[-_HISTORY_ORDERS] if len(known) > _HISTORY_ORDERS else since
    periods = [(Exposure.of(releases, ends, start, now), 1.0)]
    if start > since and len((older := Exposure.of(releases, ends, since, start)).ages):
        periods.append((older, min(_OLDER_ORDERS / len(older.ages), 1)))
    ages = np.concatenate([period.ages for period, _ in periods])
    weights = np.concatenate([np.full(len(period.ages), weight) for period, weight in periods])
    ages, weights = np.sort(ages), weights[np.argsort(ages)]
    before = np.cumsum(weights) - weights
    tied = before - before[np.searchsorted(ages, ages)]
    at_risk = sum(weight * period.at_risk(ages) for period, weight in periods) - tied
    steps = weights / np.maximum(at_risk, _FEWEST_AT_RISK * weights)
    oldest, last = max(period.exits.max(initial=0) for period, _ in periods), len(ages)
    ages, hazards = np.append(ages, oldest), np.append(np.cumsum(steps) - steps / 2, steps.sum())
    kept = np.unique([*np.linspace(0, last, _POINTS).astype(int), *range(max(last - 10, 0), last)])
    return RecentHistory(
        ages=tuple(ages[kept].round(1).tolist()),
        hazards=tuple(hazards[kept].round(4).tolist()),
        swings=(0, 0, 0),
        longest=tuple(np.quantile(ages[: max(last, 1)], LONGEST_LEVELS).round(1).tolist()),
    )


def time_left(history: RecentHistory, ages: Floats, levels: Floats) -> Floats:
    """By age and level. Past the oldest order seen, the hazard stays that of the curve's upper half."""
    known, hazards = np.array(history.ages), np.array(history.hazards)
    reached, oldest = hazards[-1], known[-1]
    slope = (oldest - np.interp(reached / 2, hazards, known) + 1) / max(reached / 2, 0.5)
    lived = np.where(ages > 0, np.interp(ages, known, hazards), 0)
    wanted = (lived + np.maximum(ages - oldest, 0) / slope)[:, None] - np.log1p(-levels)
    ends = np.interp(wanted, hazards, known) + slope * np.maximum(wanted - reached, 0)
    return np.asarray(np.maximum(ends - ages[:, None], 0))
