"""Mixes simulated dates with the other members of a model's predictor: the direct model and history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from app.analysis.prediction.clock import WeeklyClock
from app.analysis.prediction.days import release_as_logged
from app.analysis.prediction.digest import current_predictor
from app.analysis.prediction.direct import Direct
from app.analysis.prediction.features import FeatureRows, OrderPaths, facts_of, is_term
from app.analysis.prediction.history import time_left
from app.analysis.prediction.quantiles import LEVELS, at_levels, mixture, sample_levels
from app.core.compilation import Floats
from app.core.fields import HOUR, WEEK
from app.core.memo import Memo, Same, same_items
from app.process.caching import per_model
from app.process.model import Model
from app.process.orders import Order
from app.process.predictor import LONGEST_LEVELS, Predictor, Stack
from app.process.profit import seconds_after
from app.process.state import OpenOrder, State, StateHistory
from app.simulation import Scenario

_SAMPLES_AT_ONCE = 500_000
_MEMBER_LEVELS = sample_levels(200)
_REACH = 3
"""No time left exceeds this multiple of the slow orders' lead time, or of the order's age if greater.

Where most orders are censored, the tails are extrapolated, and could reach centuries.
"""


class Influence(NamedTuple):
    """How much later the direct model's median is for one of an order's terms than for a typical value."""

    feature: str
    """`class`, `customer`, `attributes.NAME`, `lines.quantity` and so on."""
    value: object
    seconds: float


class Members:
    """A stored predictor, ready to predict."""

    def __init__(self, predictor: Predictor) -> None:
        self.clock, self._history = WeeklyClock(predictor.weekly_pace), predictor.history
        self.opening_hours = WeeklyClock(np.minimum(predictor.weekly_pace, 1))
        """Without the peaks, in which a few minutes would count as hours."""
        self.stacks = {True: predictor.new_orders, False: predictor.open_orders}
        """For new orders (True), and for open ones."""
        self.direct = {is_new: Direct(stack.direct) for is_new, stack in self.stacks.items()}

    def quantiles(self, features: FeatureRows, is_new: bool) -> list[Floats]:
        """By row and level, the seconds left according to the direct model, and to recent history."""
        week, ages = features.since_monday, features.measured.get("now.age", np.zeros(len(features)))
        lived = self.clock.operational((week - ages) % WEEK, ages)
        reach = _REACH * np.maximum(lived[:, None], np.interp(LEVELS, LONGEST_LEVELS, self._history.longest))
        members = self.direct[is_new].quantiles(features), time_left(self._history, lived, LEVELS)
        return [self.clock.real(week[:, None], np.minimum(each, reach)) for each in members]


@per_model
def _members_of(model: Model) -> Members | None:
    return Members(predictor) if (predictor := current_predictor(model)) else None


def blend_of(state: State) -> "Blend | None":
    """None unless the state was placed in a model with a current predictor."""
    members = state.history and _members_of(state.history.model)
    return Blend(members, state, state.history) if members and state.history else None


# What follows from the open orders alone is shared by the quotes on one state.
_releases = Memo[dict[str, float]](4)


@lru_cache(maxsize=4)
def _logged_in(history: Same[StateHistory]) -> set[str]:
    return set(history.value.events.events["order_id"].unique())


def _releases_of(orders: Sequence[Order]) -> dict[str, float]:
    return {order.id: order.released_at.timestamp() for order in orders}


@dataclass(frozen=True)
class Blend:
    """What a model's predictor says about the orders of one state."""

    members: Members
    state: State
    history: StateHistory

    @property
    def model(self) -> Model:
        return self.history.model

    def mixed(self, scenario: Scenario, simulated: Floats) -> Floats:
        """Sorted samples of the mixture, from sorted simulated ones. Both are seconds from the state.

        An order whose steps so far are not in the events stays as it is: only the simulation knows them.
        """
        orders, begins, result = scenario.watched, scenario.begins, simulated.copy()
        earliest = np.array([seconds_after(self.state.as_of, e.order.earliest_at, -inf) for e in orders])
        step = max(_SAMPLES_AT_ONCE // (len(simulated) + 2 * len(_MEMBER_LEVELS)), 1)
        for is_new, columns, features, ahead in self._features(orders):
            others = [np.maximum(q - ahead[:, None], 0) for q in self.members.quantiles(features, is_new)]
            for rows in (slice(first, first + step) for first in range(0, len(columns), step)):
                own = columns[rows]
                left = simulated[:, own].T - begins[own, None]
                mixed = self._mixture(self.members.stacks[is_new], left, [q[rows] for q in others], is_new)
                result[:, own] = np.maximum(begins[own] + mixed.T, np.minimum(earliest[own], result[:, own]))
        return result

    def _mixture(self, stack: Stack, simulated: Floats, others: list[Floats], is_new: bool) -> Floats:
        """By order and rank, the time left."""
        # Only the simulation knows that an order may have ended unseen, or may be lost. The others follow it.
        is_done, is_over = simulated < inf, (simulated <= 0) & (not is_new)
        done, ended = (each.mean(axis=1, keepdims=True) for each in (is_done, is_over))
        levels = _MEMBER_LEVELS
        if is_over.any() or not is_done.all():
            levels = ((np.minimum(levels, done) - ended) / np.maximum(1 - ended, 1e-9)).clip(1e-6, 1)
        finite = np.where(is_done, simulated, np.where(is_done, simulated, 0).max(axis=1, keepdims=True))
        if self.model.promises_days:
            finite = finite + HOUR / 2  # the weekly clock runs in the first hour of each day
        members = [finite, *(np.where(ended > _MEMBER_LEVELS, 0, at_levels(q, levels)) for q in others)]
        mixed = mixture(members, [share for _, share in stack.weights], sample_levels(simulated.shape[1]))
        return np.sort(np.where(is_done & ~is_over, mixed, simulated), axis=1)

    def influences(self, order: OpenOrder) -> list[Influence]:
        """The order's terms that move its date, the strongest first."""
        found: list[Influence] = []
        read = {name for direct in self.members.direct.values() for name in direct.features}
        if read.isdisjoint(facts_of(order.order, 0)):
            return found
        for is_new, _, features, _ in self._features([order]):
            facts, quantiles = features.facts[0], self.members.quantiles(features, is_new)[0]
            median = float(at_levels(quantiles, np.array([0.5]))[0, 0])
            found += [
                Influence(name, facts[name], median * float(-np.expm1(-effect)))
                for name, effect in self.members.direct[is_new].effects_of(features).items()
                if is_term(name) and name in facts and effect
            ]
        return sorted(found, key=lambda influence: -abs(influence.seconds))

    def is_new(self, entry: OpenOrder) -> bool | None:
        """Whether it counts as a new order or as an open one. None if only the simulation knows its steps."""
        if entry.order.id in self.history.unlogged:
            return None
        if entry.order.id in _logged_in(Same(self.history)):
            return False
        if any(place.after or place.started_at for place in entry.positions):
            return None
        waits = self.model.predictor and self.model.predictor.waits_for_first_step
        return entry.order.released_at >= self.state.as_of or not waits

    def _features(self, orders: Sequence[OpenOrder]) -> Iterator[tuple[bool, list[int], FeatureRows, Floats]]:
        """For new and for open orders: which they are, their features, and how far those lie behind."""
        state, logged, as_of = self.state, _logged_in(Same(self.history)), self.state.as_of
        left_out = self.history.added | state.dormant
        begun = (e.order for e in state.orders if e.order.id in logged or e.order.released_at < as_of)
        backlog = [order for order in begun if order.id not in left_out]
        releases = _releases.get(same_items(backlog), lambda: _releases_of(backlog))
        counted = len(releases)
        releases = releases | _releases_of([entry.order for entry in orders])
        rows, times = {name: row for row, name in enumerate(releases)}, np.array([*releases.values()])
        ends = np.where(np.arange(len(rows)) < counted, inf, times)
        paths = OrderPaths([*rows], times, ends, self.history.events.events, state.timezone)
        kinds = [self.is_new(entry) for entry in orders]
        for is_new in (True, False):
            if not (columns := [column for column, kind in enumerate(kinds) if kind is is_new]):
                continue
            own = [orders[column].order for column in columns]
            facts = [facts_of(order, releases[order.id]) for order in own]
            if is_new:
                starts = [max(order.released_at, as_of) for order in own]
                at = np.array([release_as_logged(s, self.model, state.timezone).timestamp() for s in starts])
                features = paths.on_release(at, facts, as_of.timestamp())
                yield is_new, columns, features, np.array([start.timestamp() for start in starts]) - at
            else:
                read = self.members.direct[False].features
                activities = dict.fromkeys(n.removeprefix("path.") for n in read if n.startswith("path."))
                asked, now = np.array([rows[order.id] for order in own]), np.full(len(own), as_of.timestamp())
                yield is_new, columns, paths.under_way(asked, now, facts, activities), np.zeros(len(own))
