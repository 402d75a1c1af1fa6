"""What a model's predictor says about orders in a live state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from app.analysis.prediction.clock import WeeklyClock, mid_hour
from app.analysis.prediction.digest import current_predictor
from app.analysis.prediction.features import Features, Timeline, facts_of, is_term
from app.analysis.prediction.levels import ANCHORS, at_levels
from app.analysis.prediction.members import Members
from app.analysis.prediction.recent import Spans, operational, pace_factors
from app.analysis.promises.days import release_as_logged
from app.core.compilation import Floats
from app.core.memo import Memo, Same, same_items
from app.process.caching import per_model
from app.process.graph import End
from app.process.model import Model
from app.process.orders import Order
from app.process.predictor import Predictor, Stack
from app.process.state import OpenOrder, State, StateHistory


class Prediction(NamedTuple):
    """The members' quantiles for the orders of one stack, in seconds from now or from a later release."""

    columns: list[int]
    """Where these orders are among those that were asked about."""
    is_under_way: bool
    stack: Stack
    direct: Floats
    history: Floats
    starts: Floats
    """From when the seconds count, on the weekly clock."""

    def rows(self, rows: slice) -> "Prediction":
        parts = {name: getattr(self, name)[rows] for name in ("columns", "direct", "history", "starts")}
        return self._replace(**parts)


class Influence(NamedTuple):
    """How much later the direct model's median is for one of an order's terms than for a typical value."""

    feature: str
    """`class`, `customer`, `attributes.NAME`, `lines.quantity` and so on."""
    value: object
    seconds: float


@per_model
def _members(model: Model) -> Members:
    own = model.predictor
    assert own
    return Members(own.weekly_pace, own.history, own.new_orders.direct, own.open_orders.direct)


# What follows from the open orders alone is shared by the quotes on one state.
_paces, _releases = Memo[Floats](4), Memo[dict[str, float]](4)


@lru_cache(maxsize=4)
def _logged_in(history: Same[StateHistory]) -> set[str]:
    return set(history.value.events.events["order_id"].unique())


def _releases_of(orders: Sequence[Order]) -> dict[str, float]:
    return {order.id: order.released_at.timestamp() for order in orders}


def outlook_of(state: State) -> "Outlook | None":
    """None unless the state was placed in a model with a current predictor."""
    predictor = state.history and current_predictor(state.history.model)
    return Outlook(predictor, state, state.history) if predictor and state.history else None


@dataclass(frozen=True)
class Outlook:
    predictor: Predictor
    state: State
    history: StateHistory

    def predictions(self, orders: Sequence[OpenOrder]) -> Iterator[Prediction]:
        """Leaves out an order whose steps so far are not in the events: only the simulation knows them."""
        for is_new, columns, features, ahead in self._features(orders):
            direct, history = (
                np.maximum(each - ahead[:, None], 0) for each in self._members.quantiles(features, is_new)
            )
            stack = self.predictor.new_orders if is_new else self.predictor.open_orders
            yield Prediction(columns, not is_new, stack, direct, history, features.since_monday + ahead)

    def influences(self, order: OpenOrder) -> list[Influence]:
        """The order's terms that move its date, the strongest first."""
        found: list[Influence] = []
        read = {name for direct in self._members.direct.values() for name in direct.features}
        if read.isdisjoint(facts_of(order.order, 0)):
            return found
        for is_new, _, features, _ in self._features([order]):
            facts, quantiles = features.facts[0], self._members.quantiles(features, is_new)[0]
            median = float(at_levels(quantiles, np.array([0.5]))[0, 0])
            found += [
                Influence(name, facts[name], median * float(-np.expm1(-effect)))
                for name, effect in self._members.direct[is_new].effects_of(features).items()
                if is_term(name) and name in facts and effect
            ]
        return sorted(found, key=lambda influence: -abs(influence.seconds))

    @cached_property
    def pace(self) -> Floats:
        """By anchor, how much longer orders have taken lately than when the model was learned."""
        logged = [entry for entry in self.state.orders if entry.order.id in self._logged]
        key = Same(self.history), self.state.timezone, same_items(logged)
        return _paces.get(key, lambda: self._pace_of(logged))

    def _pace_of(self, logged: Sequence[OpenOrder]) -> Floats:
        history, model = self.history, self.history.model
        learned_at, timezone = self.predictor.learned_at.timestamp(), self.state.timezone
        if history.finished.is_empty():
            return np.ones(len(ANCHORS))
        spans = history.finished["release", "end"].rows()
        for entry in logged:
            # One that has most likely ended, though that is not yet sure, must not count as slow.
            is_over = all(isinstance(model.node.get(place.node), End) for place in entry.positions)
            since = max((place.since.timestamp() for place in entry.positions), default=inf)
            spans.append((entry.order.released_at.timestamp(), since if is_over else inf))
        releases, ends = np.array(spans).T
        # A feed that has stopped must not make every open order look late.
        newest = history.events.newest
        now = max(ends[ends < inf].max(), newest.timestamp() if newest else -inf)
        ends = mid_hour(ends, timezone)
        times = (releases, ends, np.array([max(now, ends[ends < inf].max())]))
        *own, (until,) = (operational(each, self._members.clock, learned_at, timezone) for each in times)
        return pace_factors(self.predictor.history, Spans(*own), until)

    @property
    def clock(self) -> WeeklyClock:
        return self._members.clock

    @property
    def _members(self) -> Members:
        return _members(self.history.model)

    @cached_property
    def _logged(self) -> set[str]:
        return _logged_in(Same(self.history))

    def _is_new(self, entry: OpenOrder) -> bool | None:
        """None if neither stack applies."""
        if entry.order.id in self.history.unlogged:
            return None
        if entry.order.id in self._logged:
            return False
        if any(place.after or place.started_at for place in entry.positions):
            return None
        return entry.order.released_at >= self.state.as_of or not self.predictor.waits_for_first_step

    def _features(self, orders: Sequence[OpenOrder]) -> Iterator[tuple[bool, list[int], Features, Floats]]:
        """For each stack: its orders, their features, and by how much those are ahead of the prediction."""
        state, model = self.state, self.history.model
        now = state.as_of.timestamp()
        begun, as_of = self._logged, state.as_of
        waiting = [e.order for e in state.orders if e.order.id in begun or e.order.released_at < as_of]
        releases = _releases.get(same_items(waiting), lambda: _releases_of(waiting))
        releases = releases | _releases_of([entry.order for entry in orders])
        rows = {name: row for row, name in enumerate(releases)}
        times = np.array([*releases.values()])
        timeline = Timeline(
            [*rows], times, np.full(len(rows), inf), self.history.events.events, state.timezone
        )
        kinds = [self._is_new(entry) for entry in orders]
        for is_new in (True, False):
            if not (columns := [column for column, kind in enumerate(kinds) if kind is is_new]):
                continue
            own = [orders[column].order for column in columns]
            facts = [facts_of(order, releases[order.id]) for order in own]
            if is_new:
                starts = [max(order.released_at, state.as_of) for order in own]
                logged = np.array([release_as_logged(at, model, state.timezone).timestamp() for at in starts])
                features = timeline.on_release(logged, facts, now)
                yield is_new, columns, features, np.array([at.timestamp() for at in starts]) - logged
            else:
                counted = [
                    n.removeprefix("path.")
                    for n in self._members.direct[False].features
                    if n.startswith("path.")
                ]
                asked = np.array([rows[order.id] for order in own])
                features = timeline.under_way(asked, np.full(len(own), now), facts, dict.fromkeys(counted))
                yield is_new, columns, features, np.zeros(len(own))
