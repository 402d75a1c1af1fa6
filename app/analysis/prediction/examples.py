"""Turns a log into training examples: each order on its release, and at random instants while it was open."""

from collections import Counter
from math import inf

import numpy as np
import polars as pl

from app.analysis.prediction.clock import WeeklyClock, mid_hour, weekly_pace
from app.analysis.prediction.direct import fit_direct, with_typical
from app.analysis.prediction.features import Features, Timeline, logged_facts
from app.analysis.prediction.members import Members
from app.analysis.prediction.recent import Spans, operational, recent_history
from app.core.compilation import Floats, Ints
from app.core.statistics import effective_size
from app.discovery import Outcomes
from app.discovery.left_truncation import has_caught_up, unbiased_orders
from app.process.log import Log
from app.process.predictor import DirectModel, RecentHistory

_NEWEST_ORDERS = 12_000
_MOST_INSTANTS, _INSTANTS_AN_ORDER = 12_000, 6
_COUNTED_ACTIVITIES = 16
_BLOCKS, _MOST_NAMES = 60, 5000
_FEWEST_SOUND = 20
_MEMORY, _LEAST_WEIGHT = 0.2, 0.05
"""An example's weight falls by the factor e over this share of the orders, down to a floor."""


class Examples:
    """The newest orders of a log, with their features at any instant."""

    def __init__(self, log: Log, past: Outcomes, timezone: str) -> None:
        self._past, self._timezone = past, timezone
        newest = past.orders["release"].tail(_NEWEST_ORDERS)[0]
        orders = past.orders.filter(pl.min_horizontal("end", "watched_until") >= newest)
        self._orders, self._rows = orders, {name: row for row, name in enumerate(orders["order_id"])}
        self._releases, self._ends, self._watched = orders["release", "end", "watched_until"].to_numpy().T
        self.facts = logged_facts(log.orders, orders)
        left = np.minimum(self._ends, np.where(self._watched < past.now, self._watched, inf))
        self._timeline = Timeline(list(self._rows), self._releases, left, log.events, timezone)
        self._counted = self._timeline.commonest_activities(_COUNTED_ACTIVITIES)

    def on_release(self, ids: pl.Series) -> Features:
        return self._on_release(np.array([self._rows[name] for name in ids], int))

    def under_way(self, ids: pl.Series, times: Floats) -> Features:
        return self._under_way(np.array([self._rows[name] for name in ids], int), times)

    def fit(self, now: float) -> Members:
        """Learns from what was known at `now`."""
        untils = np.minimum(np.minimum(self._ends, self._watched), now)
        seen, known = self._ends <= untils, self._releases <= untils
        sound = known & self._orders["is_sound"].to_numpy()
        rows = np.flatnonzero(sound if (sound & seen).sum() >= _FEWEST_SOUND else known)
        since, ends = self._past.ends_from, np.where(seen, self._ends, inf)[rows]
        untils = np.where(seen, mid_hour(self._ends, self._timezone), untils)
        releases = self._releases[rows]
        entries = np.clip(since, releases, untils[rows])
        pace = weekly_pace(entries, untils[rows], seen[rows], self._timezone)
        clock = WeeklyClock(pace)

        def fitted(features: Features, own: Ints, times: Floats, fading: bool = True) -> DirectModel:
            """`own` are indexes of `rows`. With `fading`, newer examples count more."""
            newer = fading * (1 - np.searchsorted(releases, times, side="right") / len(rows))
            weights = np.exp(-newer / _MEMORY) + _LEAST_WEIGHT
            left = clock.operational(features.since_monday, untils[rows[own]] - times)
            # Where a few slow orders give most of the examples, there is less evidence than there are orders.
            orders = max(int(effective_size(np.bincount(own, weights).astype(float))), 1)
            blocks = own * _BLOCKS // len(rows)
            return fit_direct(features, left, seen[rows[own]], weights / weights.mean(), blocks, orders)

        own = np.flatnonzero(unbiased_orders(releases, ends, since))
        released = self._on_release(rows[own])
        new = with_typical(
            fitted(released, own, releases[own], has_caught_up(releases, ends, since)), released
        )
        own, times = self._instants(entries, np.minimum(untils, self._ends)[rows])
        old = fitted(self._under_way(rows[own], times), own, times)
        return Members(tuple(pace.tolist()), self._history(clock, now), new, old)

    @property
    def term_names(self) -> tuple[str, ...]:
        counts = Counter(name for facts in self.facts for name in facts)
        return tuple(sorted(name for name, _ in counts.most_common(_MOST_NAMES)))

    @property
    def waits_for_first_step(self) -> bool:
        """Whether enough examples show orders that are released but have no event yet."""
        waits = self._timeline.first_steps() - self._releases
        return bool(np.nansum(waits) > 0.02 * (np.minimum(self._ends, self._watched) - self._releases).sum())

    def _history(self, clock: WeeklyClock, now: float) -> RecentHistory:
        """Of the orders that finished or are open. A period that is truncated gives way to the one before."""
        kept = (self._ends < inf) | (self._watched >= now)
        for window in reversed(self._past.windows):
            is_enough = (self._ends <= window.sound_until).sum() >= _FEWEST_SOUND
            if window.sound_until < now <= window.end + 1 and is_enough:
                now = window.sound_until
        ends = np.where(self._ends <= now, mid_hour(self._ends, self._timezone), inf)
        now = max(now, ends[ends < inf].max(initial=now))
        spans = (operational(times[kept], clock, now, self._timezone) for times in (self._releases, ends))
        (since,) = operational(np.array([self._past.ends_from]), clock, now, self._timezone)
        return recent_history(Spans(*spans), 0, since)

    def _instants(self, releases: Floats, untils: Floats) -> tuple[Ints, Floats]:
        """Evenly over all the time that orders were open, as a look at the open orders finds them."""
        for window in self._past.windows:  # towards its end, only those about to finish are left
            inside = (releases >= window.start) & (releases <= window.sound_until)
            untils = np.where(inside, np.minimum(untils, window.sound_until), untils)
        spans = untils - releases + 1e-3
        count = min(_MOST_INSTANTS, _INSTANTS_AN_ORDER * len(spans))
        places = (np.arange(count) + np.random.default_rng(0).random(count)) * (spans.sum() / count)
        own = np.minimum(np.searchsorted(np.cumsum(spans), places), len(spans) - 1)
        return own, np.clip(untils[own] - (np.cumsum(spans)[own] - places), releases[own], untils[own])

    def _on_release(self, rows: Ints) -> Features:
        return self._timeline.on_release(self._releases[rows], [self.facts[row] for row in rows])

    def _under_way(self, rows: Ints, times: Floats) -> Features:
        return self._timeline.under_way(rows, times, [self.facts[row] for row in rows], self._counted)
