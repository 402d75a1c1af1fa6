"""Infers from an order's inactivity which step it is waiting for, and when it should count as closed.

After a gateway the events do not tell which way an order went until its next task starts. By Bayes' rule,
each way is weighted by its probability times the likelihood of so long a time without events on it.
"""

from collections.abc import Iterator
from math import exp, floor, inf
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, Rows, compiled
from app.core.fields import DAY, WEEK, YEAR
from app.process.caching import per_model
from app.process.graph import Delay, End, Exclusive, Node, Parallel, Task, Timed, branch_probabilities
from app.process.model import Model
from app.process.overrides import Context
from app.process.sampling import DistributionTable, draw, survival
from app.process.timetable import ALWAYS, Timetable, shift_before, working_time

_UNLIKELY = 1e-4
_UNKNOWN_WAIT = WEEK


class Way(NamedTuple):
    """A node that is no exclusive gateway, and how likely a token is to go there next."""

    node: str
    probability: float
    distribution: int
    """At a delay, the index of its distribution for this order."""
    factor: float = 1
    extra: float = 0


class Ways(NamedTuple):
    """A token's ways, with what tells their likelihood after any time without events."""

    ways: list[Way]
    followers: list[str | None]
    """For each way that is a delay without a batch, the node behind it."""
    delays: Floats
    """For each of those: its calendar, distribution, factor and extra, and the queue wait behind it."""


class InactivityModel:
    """The likelihood of a time without events at each place of one model. It caches its results."""

    def __init__(self, model: Model) -> None:
        self._model = model
        distributions = DistributionTable()
        delays = [node for node in model.nodes if isinstance(node, Delay)]
        durations = [d for node in delays for d in (node.duration, *(o.duration for o in node.overrides))]
        self._distribution_index = {id(duration): distributions.add(duration) for duration in durations}
        self._distributions, self._values = distributions.arrays()
        self._calendar_numbers = {
            name: number for number, name in enumerate(model.calendars)
        }  # as in `Clock`
        self._queue_waits: dict[str, float | None] = {}
        self._closing_inactivities: dict[tuple[Way, ...], float] = {}
        means = sum(model.usual_duration(node) for node in model.nodes if isinstance(node, Timed))
        self.abandoned_after = (
            max(10 * means, 30 * DAY) if model.abandoned_after is None else model.abandoned_after
        )

    def ways(
        self, node: str, context: Context, visits: dict[str, int], through_merges: bool = False
    ) -> list[Way]:
        """The nodes that a token at `node` can reach next through gateways, with prior probabilities."""
        found: dict[str, float] = {}
        for name, probability in self._follow(node, 1.0, context, visits, through_merges, depth=0):
            found[name] = found.get(name, 0) + probability
        return [
            Way(name, p, *self._duration_at(self._model.node[name], context, visits))
            for name, p in found.items()
        ]

    def _follow(
        self,
        name: str,
        probability: float,
        context: Context,
        visits: dict[str, int],
        merges: bool,
        depth: int,
    ) -> Iterator[tuple[str, float]]:
        node, edges = self._model.node[name], self._model.edges_from[name]
        passes = isinstance(node, Exclusive) or (merges and isinstance(node, Parallel) and len(edges) == 1)
        if not passes or depth > 8 or (depth and probability < _UNLIKELY):
            yield name, probability
            return
        here = context._replace(visit=visits.get(name, 0) + 1)
        for edge, chance in zip(edges, branch_probabilities(edges, here), strict=True):
            if chance:
                yield from self._follow(edge.target, probability * chance, context, visits, merges, depth + 1)

    def _duration_at(self, node: Node, context: Context, visits: dict[str, int]) -> tuple[int, float, float]:
        if not isinstance(node, Delay):
            return -1, 1, 0
        duration = node.duration_for(context._replace(visit=visits.get(node.id, 0) + 1))
        return self._distribution_index[id(duration.distribution)], duration.factor, duration.extra

    def prepared(self, ways: list[Way]) -> Ways:
        model, followers, delays = self._model, list[str | None](), []
        for way in ways:
            if isinstance(node := model.node[way.node], Delay) and not node.batch:
                followers.append(following := model.edges_from[node.id][0].target)
                calendar = self._calendar_numbers.get(node.calendar or "", ALWAYS)
                delays.append(
                    (calendar, way.distribution, way.factor, way.extra, self._queue_wait(following) or 0)
                )
            else:
                followers.append(None)
        return Ways(ways, followers, np.array(delays, float).reshape(-1, 5))

    def chances(self, prepared: Ways, since: float, clock: "Clock") -> dict[str, float]:
        """Each node's probability for a token of an order known to be open, with no event since `since`."""
        (ways, followers, delays), weights = prepared, dict[str, float]()
        at_delays = iter(
            _at_delays(delays, self._distributions, self._values, *clock.period_since(since)).tolist()
        )
        for way, following in zip(ways, followers, strict=True):
            if following is None:
                shares = self._elsewhere(way, since, clock)
            else:
                delayed, queued = next(at_delays)
                shares = [(way.node, delayed), (following, queued)]
            for name, chance in shares:
                weights[name] = weights.get(name, 0) + way.probability * chance
        if sum(weights.values()) < 1e-12:
            weights = self._overdue(ways)
        total = sum(weights.values())
        kept = {name: weight for name, weight in weights.items() if weight > _UNLIKELY * total}
        total = sum(kept.values())
        return {name: weight / total for name, weight in kept.items()}

    def _elsewhere(self, way: Way, since: float, clock: "Clock") -> list[tuple[str, float]]:
        if isinstance(node := self._model.node[way.node], Delay):
            return self._held(way, since, clock)
        if isinstance(node, End):
            return []
        return self._still_waiting(way, clock.working_time_since(since, self._hours(node)), inf)

    def _held(self, way: Way, since: float, clock: "Clock") -> list[tuple[str, float]]:
        """An order is still at a batch if it was not ready when all were last released."""
        node, following = self._model.node[way.node], self._model.edges_from[way.node][0].target
        assert isinstance(node, Delay)
        released_at = clock.last_release(node)
        if released_at <= since:
            return [(node.id, 1.0)]
        waited = clock.working_time_since(since, node.calendar) - clock.working_time_since(
            released_at, node.calendar
        )
        delayed = self._still_waiting(way, waited, inf)[0][1] if self._model.usual_duration(node) else 0.0
        queued = clock.working_time_since(released_at, self._hours(node))
        after = self._still_waiting(Way(following, 1, -1), queued, inf) if self._is_task(following) else []
        return [(node.id, delayed), *((name, (1 - delayed) * chance) for name, chance in after)]

    def _is_task(self, name: str) -> bool:
        return isinstance(self._model.node[name], Task)

    def _overdue(self, ways: list[Way]) -> dict[str, float]:
        """For an order inactive for longer than any way explains: favours the ways with the longest waits."""
        waits = [
            (self._distributions["mean"][w.distribution] + w.extra) * w.factor
            if w.distribution >= 0
            else self._queue_wait(w.node) or 0
            for w in ways
        ]
        open_ways = [(w, wait) for w, wait in zip(ways, waits, strict=True) if not self._is_end(w.node)]
        return {w.node: w.probability * (1 + wait) for w, wait in open_ways} or {ways[0].node: 1.0}

    def _still_waiting(self, way: Way, waited: float, default_wait: float) -> list[tuple[str, float]]:
        node = self._model.node[way.node]
        if isinstance(node, Delay):
            following = self._model.edges_from[node.id][0].target
            delayed, queued = _delayed_or_queued(
                self._distributions,
                self._values,
                way.distribution,
                waited / way.factor - way.extra,
                (self._queue_wait(following) or 0.0) / way.factor,
            )
            return [(node.id, delayed), (following, queued)]
        if isinstance(node, End):
            return []
        wait = self._queue_wait(node.id)
        wait = default_wait if wait is None else wait
        return [(node.id, exp(-waited / max(wait, 1.0)))]

    def _queue_wait(self, name: str) -> float | None:
        """The usual time until the first task from here starts, where the model knows it."""
        if name not in self._queue_waits:
            node, self._queue_waits[name] = self._model.node[name], None
            if isinstance(node, Task):
                self._queue_waits[name] = node.usual_wait
            elif not isinstance(node, Parallel) or len(self._model.edges_into[name]) == 1:
                waits = [self._queue_wait(edge.target) for edge in self._model.edges_from[name]]
                self._queue_waits[name] = max((wait for wait in waits if wait is not None), default=None)
        return self._queue_waits[name]

    def _hours(self, node: Node) -> str | None:
        """The calendar in which the wait for a node passes: that of its first task's first agent."""
        for _ in range(8):
            if isinstance(node, Task):
                return self._model.agent[node.agents[0]].calendar
            if edges := self._model.edges_from[node.id]:
                node = self._model.node[edges[0].target]
        return None

    def _is_end(self, name: str) -> bool:
        return isinstance(self._model.node[name], End)

    def closing_inactivity(self, ways: list[Way]) -> float:
        """The inactivity after which the order has more likely ended than not. Infinite if it cannot have."""
        key = tuple(ways)
        if key not in self._closing_inactivities:
            times = [0.0, *np.geomspace(1, 10 * YEAR, 200)] if any(map(self._leads_to_end, ways)) else []
            self._closing_inactivities[key] = next(
                (time for time in times if self._has_ended(ways, time)), inf
            )
        return self._closing_inactivities[key]

    def _leads_to_end(self, way: Way) -> bool:
        name = way.node
        while not isinstance(self._model.node[name], Task) and len(self._model.edges_from[name]) == 1:
            name = self._model.edges_from[name][0].target
        return self._is_end(name)

    def _has_ended(self, ways: list[Way], inactivity: float) -> bool:
        ended = waiting = 0.0
        for way in ways:
            node = self._model.node[way.node]
            waited = self._working_share(
                node.calendar if isinstance(node, Delay) else self._hours(node), inactivity
            )
            if isinstance(node, Delay) and node.batch:
                hold = _UNKNOWN_WAIT if node.batch.longest_hold is None else node.batch.longest_hold
                waited -= self._working_share(node.calendar, hold)
            still = sum(chance for _, chance in self._still_waiting(way, waited, _UNKNOWN_WAIT))
            waiting += way.probability * still
            ended += way.probability * (1 - still) * self._leads_to_end(way)
        return ended >= waiting and ended > 0

    def _working_share(self, calendar: str | None, inactivity: float) -> float:
        if calendar is None:
            return inactivity
        spans = [(s.span, len(s.days)) for s in self._model.calendars[calendar].shifts]
        return inactivity * min(sum((end - start) * days for (start, end), days in spans) / WEEK, 1)


class Clock:
    """Working time up to one instant."""

    def __init__(self, model: Model, now: float, earliest: float, timezone: str) -> None:
        # From a whole second, differences are exact, so a past period is as long on every clock.
        self._now, self._origin = now, floor(now)
        timetable = Timetable(self._origin, min(earliest - now, 0), 0, timezone)
        self._index = {name: timetable.add(calendar) for name, calendar in model.calendars.items()}
        self._runs = {
            node.id: timetable.add(runs)
            for node in model.nodes
            if isinstance(node, Delay) and node.batch and not node.batch.limit
            if (runs := node.batch.runs(model.calendars.get(node.calendar or "")))
        }
        self._spans, self._bounds = timetable.arrays()

    def last_release(self, delay: Delay) -> float:
        """The last time by which an order that was ready must have left the delay's batch."""
        ago = inf if delay.batch is None or delay.batch.max_wait is None else delay.batch.max_wait
        if delay.id in self._runs:
            now = self._now - self._origin
            ago = min(ago, now - shift_before(self._spans, self._bounds, self._runs[delay.id], now))
        return self._now - ago

    def working_time_since(self, since: float, calendar: str | None) -> float:
        index = ALWAYS if calendar is None else self._index[calendar]
        spans, bounds, start, end = self.period_since(since)
        return end - start if index == ALWAYS else working_time(spans, bounds, index, start, end)

    def period_since(self, since: float) -> tuple[Rows, Ints, float, float]:
        """The model's calendars, in their order, and the start and end of the period on them."""
        return self._spans, self._bounds, min(since, self._now) - self._origin, self._now - self._origin


@compiled
def _at_delays(
    delays: Floats, distributions: Rows, values: Floats, spans: Rows, bounds: Ints, start: float, end: float
) -> Floats:
    """`_delayed_or_queued` for each row of `Ways.delays`."""
    chances = np.empty((len(delays), 2))
    for row in range(len(delays)):
        calendar, distribution, factor, extra, queue_wait = delays[row]
        waited = working_time(spans, bounds, int(calendar), start, end) / factor - extra
        chances[row] = _delayed_or_queued(
            distributions, values, int(distribution), waited, queue_wait / factor
        )
    return chances


@compiled
def _delayed_or_queued(
    distributions: Rows, values: Floats, distribution: int, waited: float, queue_wait: float
) -> tuple[float, float]:
    """The chances that a delay is not over, and that it is but an exponential wait after it is not."""
    queued, points = 0.0, 32
    if queue_wait > 0:
        for point in range(points):
            over_for = waited - draw(distributions[distribution], values, (point + 0.5) / points)
            queued += exp(-over_for / queue_wait) / points if over_for >= 0 else 0.0
    return survival(distributions[distribution], values, waited) if waited >= 0 else 1.0, queued


inactivity_of = per_model(InactivityModel)
