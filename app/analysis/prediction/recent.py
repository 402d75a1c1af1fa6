"""Recent history: the newest period's lead times by Kaplan-Meier, and how far they have moved since learning.

Ages are in operational time, so that a period may be shorter than a week.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from app.analysis.prediction.clock import WeeklyClock, since_monday
from app.analysis.prediction.levels import ANCHORS, LEVELS
from app.core.compilation import Floats
from app.core.exposure import Exposure
from app.process.predictor import LONGEST_LEVELS, RecentHistory
from app.process.state import NEWEST_FINISHED

_HISTORY_ORDERS, _OLDER_ORDERS = 1000, 200
"""The newest period holds so many ends, and all earlier ones together count as so many."""
_FEWEST_FINISHED, _FEWEST_AT_RISK = 20, 5
_PERIODS, _POINTS = 12, 100
_LARGEST_FACTOR = 10
_BAND = np.linspace(-0.5, 0.5, 21)


class Spans(NamedTuple):
    """When orders were released and ended, on the operational clock. An open order's end is infinite."""

    releases: Floats
    ends: Floats


def operational(times: Floats, clock: WeeklyClock, origin: float, timezone: str) -> Floats:
    """Seconds since 1970 as operational seconds after `origin`. Infinite ones stay."""
    finite = np.isfinite(times)
    known = np.where(finite, times, origin)
    earlier = since_monday(np.minimum(known, origin), timezone)
    return np.where(finite, np.sign(known - origin) * clock.operational(earlier, abs(known - origin)), times)


@dataclass(frozen=True)
class LeadTimeCurve:
    """The cumulative hazard of finishing, by age."""

    ages: Floats
    hazards: Floats

    @classmethod
    def of_period(cls, spans: Spans, start: float, end: float, since: float | None = None) -> Self:
        """A period life table: every order counts at the ages that it had during the period.

        So a change of pace shows at all ages at once, and not only when the slow orders have ended. The time
        `since` an earlier instant counts a little too, and decides at the ages that no order had lately.
        """
        periods = [(Exposure.of(*spans, start, end), 1.0)]
        if since is not None and len((older := Exposure.of(*spans, since, start)).ages):
            periods.append((older, min(_OLDER_ORDERS / len(older.ages), 1)))
        ages = np.concatenate([period.ages for period, _ in periods])
        weights = np.concatenate([np.full(len(period.ages), weight) for period, weight in periods])
        ages, weights = np.sort(ages), weights[np.argsort(ages)]
        before = np.cumsum(weights) - weights
        tied = before - before[np.searchsorted(ages, ages)]
        at_risk = sum(weight * period.at_risk(ages) for period, weight in periods) - tied
        steps = weights / np.maximum(at_risk, _FEWEST_AT_RISK * weights)
        oldest = max(period.exits.max(initial=0) for period, _ in periods)
        return cls(np.append(ages, oldest), np.append(np.cumsum(steps) - steps / 2, steps.sum()))

    @classmethod
    def stored_in(cls, history: RecentHistory) -> Self:
        return cls(np.array(history.ages), np.array(history.hazards))

    def time_left(self, ages: Floats, levels: Floats = LEVELS) -> Floats:
        """By age and level. Past the oldest order seen, the hazard stays that of the curve's upper half."""
        reached, oldest = self.hazards[-1], self.ages[-1]
        slope = (oldest - np.interp(reached / 2, self.hazards, self.ages) + 1) / max(reached / 2, 0.5)
        lived = np.where(ages > 0, np.interp(ages, self.ages, self.hazards), 0)
        wanted = (lived + np.maximum(ages - oldest, 0) / slope)[:, None] - np.log1p(-levels)
        ends = np.interp(wanted, self.hazards, self.ages) + slope * np.maximum(wanted - reached, 0)
        return np.asarray(np.maximum(ends - ages[:, None], 0))

    def lead_times(self, levels: Floats = ANCHORS) -> Floats:
        """The mean of the quantiles around each level. A single one jumps when it lies between two modes."""
        bands = levels[:, None] + np.minimum(levels, 1 - levels)[:, None] * _BAND
        return np.asarray(self.time_left(np.zeros(1), bands.ravel()).reshape(bands.shape).mean(axis=1))


def recent_history(spans: Spans, now: float, since: float = -np.inf) -> RecentHistory:
    """The curve of the newest period up to `now`, and how earlier periods differed from one to the next.

    Ends are known only `since` an instant.
    """
    ends = np.sort(spans.ends[spans.ends <= now])
    if len(ends) > _HISTORY_ORDERS:
        curve = LeadTimeCurve.of_period(spans, ends[-_HISTORY_ORDERS], now, since)
    else:
        curve = LeadTimeCurve.of_period(spans, since, now)
    size = min(NEWEST_FINISHED, max(len(ends) // 5, _FEWEST_FINISHED))
    edges = ends[::-size][: _PERIODS + 1]
    periods = [LeadTimeCurve.of_period(spans, start, end) for end, start in pairwise(edges)]
    steps = np.diff([_logarithms(period.lead_times(), curve) for period in periods], axis=0)
    swings = np.sqrt((steps**2).mean(axis=0) / 2) if len(steps) else np.zeros(len(ANCHORS))
    last = len(curve.ages) - 1
    kept = np.unique([*np.linspace(0, last, _POINTS).astype(int), *range(max(last - 10, 0), last)])
    return RecentHistory(
        ages=tuple(curve.ages[kept].round(1).tolist()),
        hazards=tuple(curve.hazards[kept].round(4).tolist()),
        period_orders=size,
        swings=tuple(swings.round(3).tolist()),
        longest=tuple(np.quantile(curve.ages[: max(last, 1)], LONGEST_LEVELS).round(1).tolist()),
    )


def pace_factors(history: RecentHistory, spans: Spans, now: float) -> Floats:
    """By anchor, how much longer orders take in the newest period than when the model was learned, at 0.

    A change counts the more, the further it exceeds both sampling error and the usual swings.
    """
    ends = np.sort(spans.ends[spans.ends <= now])[-NEWEST_FINISHED:]
    if len(ends) < _FEWEST_FINISHED:
        return np.ones(len(ANCHORS))
    usual = LeadTimeCurve.stored_in(history)
    fresh = LeadTimeCurve.of_period(spans, ends[0] if len(ends) == NEWEST_FINISHED else 0, now)
    changes = _logarithms(fresh.lead_times(), usual) - _logarithms(usual.lead_times(), usual)
    margin = np.sqrt(ANCHORS * (1 - ANCHORS) / len(ends))
    low, high = (_logarithms(usual.lead_times(ANCHORS + side * margin), usual) for side in (-1, 1))
    swings = np.array(history.swings) * np.sqrt(history.period_orders / min(len(ends), history.period_orders))
    noise = np.maximum(np.maximum((high - low) / 2, swings), 0.01)
    changes *= changes**4 / (changes**4 + (2 * noise) ** 4)
    # A pace that has held for a day says little about an order that takes a month.
    changes *= -np.expm1(-max(now, 0) / (usual.lead_times() + 1))
    # Where no order is old enough yet to show a quantile, it moves with the one below.
    for anchor in np.flatnonzero(fresh.ages[-1] < np.minimum(fresh.lead_times(), usual.lead_times())):
        changes[anchor] = changes[anchor - 1] if anchor else 0
    return np.asarray(np.exp(changes).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))


def _logarithms(lead_times: Floats, usual: LeadTimeCurve) -> Floats:
    """With an offset, since a lead time of zero is common among the quickest."""
    return np.asarray(np.log(lead_times + 0.05 * usual.lead_times()[1] + 1))
