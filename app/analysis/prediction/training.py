"""Learns a model's predictor from its log's orders: on their release, and at random instants while open."""

from collections import Counter
from datetime import UTC, datetime
from math import inf
from typing import Literal

import numpy as np
import polars as pl

from app.analysis.prediction.clock import WeeklyClock, mid_hour, weekly_pace
from app.analysis.prediction.digest import digest_of
from app.analysis.prediction.direct import fit_direct, with_typical
from app.analysis.prediction.features import FeatureRows, OrderPaths, logged_facts
from app.analysis.prediction.history import recent_history
from app.core.compilation import Floats, Ints
from app.discovery import Outcomes
from app.discovery.left_truncation import has_caught_up, unbiased_orders
from app.process.log import Log
from app.process.model import Model
from app.process.predictor import DirectModel, Predictor, RecentHistory, Stack, StackWeights

Verdict = Literal["refuted", "agrees", "follows_queues"]
"""What a replay of the log has shown of the simulation."""

WEIGHTS = StackWeights(simulation=0.6, direct=0.4, history=0)
"""Weights that are fitted to each company's newest orders predict no better than these."""
_IF_LEFT_TRUNCATED = StackWeights(simulation=0.6, direct=0.3, history=0.1)
"""Only the life table can learn from orders that came before ends are known. Else it blurs the attributes."""
_IF_REFUTED = StackWeights(simulation=0.05, direct=0.95, history=0)
"""For a simulation that does not reproduce the log. Changes still move the dates as far as they move it."""
_IF_QUEUES_EXPLAIN = StackWeights(simulation=0.95, direct=0.05, history=0)
"""For new orders, where simulated queues follow the real ones. A regression would lag behind the backlog."""

_FEWEST_FINISHED = 30
_REGULAR = 1.05
_NEWEST_ORDERS = 12_000
_MOST_INSTANTS, _INSTANTS_AN_ORDER = 12_000, 6
_COUNTED_ACTIVITIES = 16
_BLOCKS, _MOST_NAMES = 60, 5000
_FEWEST_SOUND = 20
_MEMORY, _LEAST_WEIGHT = 0.2, 0.05
"""An example's weight falls by the factor e over this share of the orders, down to a floor."""


def learn_predictor(
    model: Model, log: Log, past: Outcomes, timezone: str, *, verdict: Verdict = "agrees"
) -> Predictor | None:
    """Returns the predictor for `model`, or None if too few orders have finished or all take equally long."""
    if len(past.lead_times) < _FEWEST_FINISHED:
        return None
    quick, slow = np.quantile(past.lead_times, [0.1, 0.9])
    if slow <= _REGULAR * quick:  # the simulation has that right, and the others would only blur it
        return None
    newest = past.orders["release"].tail(_NEWEST_ORDERS)[0]
    orders = past.orders.filter(pl.min_horizontal("end", "watched_until") >= newest)
    releases, ends, watched = orders["release", "end", "watched_until"].to_numpy().T
    left = np.minimum(ends, np.where(watched < past.now, watched, inf))
    paths = OrderPaths(orders["order_id"].to_list(), releases, left, log.events, timezone)
    facts, seen, sound = logged_facts(log.orders, orders), ends <= watched, orders["is_sound"].to_numpy()
    waits = np.nansum(paths.first_steps() - releases) > 0.02 * (np.minimum(ends, watched) - releases).sum()

    rows = np.flatnonzero(sound) if (sound & seen).sum() >= _FEWEST_SOUND else np.arange(len(orders))
    untils, since = np.where(seen, mid_hour(ends, timezone), watched)[rows], past.ends_from
    begun, ended = releases[rows], np.where(seen, ends, inf)[rows]
    entries = np.clip(since, begun, untils)
    pace = weekly_pace(entries, untils, seen[rows], timezone)
    clock = WeeklyClock(pace)

    def fitted(features: FeatureRows, own: Ints, times: Floats, fading: bool = True) -> DirectModel:
        """`own` are indexes of `rows`. With `fading`, newer examples count more."""
        newer = fading * (1 - np.searchsorted(begun, times, side="right") / len(rows))
        weights = np.exp(-newer / _MEMORY) + _LEAST_WEIGHT
        left = clock.operational(features.since_monday, untils[own] - times)
        return fit_direct(
            features, left, seen[rows[own]], weights / weights.mean(), own * _BLOCKS // len(rows)
        )

    own = np.flatnonzero(unbiased_orders(begun, ended, since))
    released = paths.on_release(begun[own], [facts[row] for row in rows[own]])
    new = with_typical(fitted(released, own, begun[own], has_caught_up(begun, ended, since)), released)
    own, times = _instants(past, entries, np.minimum(untils, ended))
    activities = paths.commonest_activities(_COUNTED_ACTIVITIES)
    old = fitted(paths.under_way(rows[own], times, [facts[row] for row in rows[own]], activities), own, times)
    names = Counter(name for known in facts for name in known).most_common(_MOST_NAMES)
    weights = _IF_REFUTED if verdict == "refuted" else _IF_LEFT_TRUNCATED if since > -inf else WEIGHTS
    return Predictor(
        learned_at=datetime.fromtimestamp(past.now, UTC),
        learned_for=digest_of(model),
        weekly_pace=tuple(pace.tolist()),
        features=tuple(sorted(name for name, _ in names)),
        waits_for_first_step=bool(waits),
        history=_history(
            orders.filter(pl.col("end").is_finite() | (watched >= past.now)), past, clock, timezone
        ),
        new_orders=Stack(weights=_IF_QUEUES_EXPLAIN if verdict == "follows_queues" else weights, direct=new),
        open_orders=Stack(weights=weights, direct=old),
    )


def _history(orders: pl.DataFrame, past: Outcomes, clock: WeeklyClock, timezone: str) -> RecentHistory:
    """Of the orders that finished or are open. A period that is truncated gives way to the one before."""
    now, (releases, ends) = past.now, orders["release", "end"].to_numpy().T
    for window in reversed(past.windows):
        if window.sound_until < now <= window.end + 1 and (ends <= window.sound_until).sum() >= _FEWEST_SOUND:
            now = window.sound_until
    ends = np.where(ends <= now, mid_hour(ends, timezone), inf)
    now = max(now, ends[ends < inf].max(initial=now))
    releases, ends, (since,) = (
        clock.since(now, t, timezone) for t in (releases, ends, np.array([past.ends_from]))
    )
    return recent_history(releases, ends, 0, since)


def _instants(past: Outcomes, releases: Floats, untils: Floats) -> tuple[Ints, Floats]:
    """Evenly over all the time that orders were open, as a look at the open orders finds them."""
    for window in past.windows:  # towards its end, only those about to finish are left
        inside = (releases >= window.start) & (releases <= window.sound_until)
        untils = np.where(inside, np.minimum(untils, window.sound_until), untils)
    spans = untils - releases + 1e-3
    count = min(_MOST_INSTANTS, _INSTANTS_AN_ORDER * len(spans))
    places = (np.arange(count) + np.random.default_rng(0).random(count)) * (spans.sum() / count)
    own = np.minimum(np.searchsorted(np.cumsum(spans), places), len(spans) - 1)
    return own, np.clip(untils[own] - (np.cumsum(spans)[own] - places), releases[own], untils[own])
