"""The ways that an order can have gone since its last event, and when inactivity makes it count as closed.

After a gateway the events do not tell which way an order went until its next task starts.
"""

from collections.abc import Iterator
from functools import cached_property
from math import exp, inf
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Rows, compiled
from app.core.fields import DAY, WEEK, YEAR
from app.process.caching import per_model
from app.process.graph import Delay, End, Exclusive, Node, Parallel, Task, Timed, branch_probabilities
from app.process.model import Model
from app.process.overrides import Context
from app.process.sampling import DistributionTable, draw, survival

UNLIKELY = 1e-4
_UNKNOWN_WAIT = WEEK
_POINTS = 32


class Way(NamedTuple):
    """A node that is no exclusive gateway, and how likely a token is to go there next."""

    node: str
    probability: float
    distribution: int
    """At a delay, the index of its distribution for this order."""
    factor: float = 1
    extra: float = 0


class Delays(NamedTuple):
    """The distributions of a model's delays, and for each some quantiles of equal weight."""

    distributions: Rows
    values: Floats
    quantiles: Floats


class InactivityModel:
    """The likelihood of a time without events at each place of one model. It caches its results."""

    def __init__(self, model: Model) -> None:
        self._model = model
        distributions = DistributionTable()
        delays = [node for node in model.nodes if isinstance(node, Delay)]
        durations = [d for node in delays for d in (node.duration, *(o.duration for o in node.overrides))]
        self._distribution_index = {id(duration): distributions.add(duration) for duration in durations}
        self._distributions, self._values = distributions.arrays()
        self._queue_waits: dict[str, float | None] = {}
        self._closing_inactivities: dict[tuple[Way, ...], float] = {}
        means = sum(model.usual_duration(node) for node in model.nodes if isinstance(node, Timed))
        self.abandoned_after = (
            max(10 * means, 30 * DAY) if model.abandoned_after is None else model.abandoned_after
        )

    @cached_property
    def delays(self) -> Delays:
        return Delays(self._distributions, self._values, _quantiles(self._distributions, self._values))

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
        if not passes or depth > 8 or (depth and probability < UNLIKELY):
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

    def _still_waiting(self, way: Way, waited: float) -> float:
        node = self._model.node[way.node]
        if isinstance(node, Delay):
            behind = (self.queue_wait(self._model.edges_from[node.id][0].target) or 0.0) / way.factor
            return sum(
                delayed_or_queued(self.delays, way.distribution, waited / way.factor - way.extra, behind)
            )
        if isinstance(node, End):
            return 0
        wait = self.queue_wait(node.id)
        return exp(-waited / max(_UNKNOWN_WAIT if wait is None else wait, 1.0))

    def queue_wait(self, name: str) -> float | None:
        """The usual time until the first task from here starts, where the model knows it."""
        if name not in self._queue_waits:
            self._queue_waits[name] = self._first_wait(name, set())
        return self._queue_waits[name]

    def _first_wait(self, name: str, seen: set[str]) -> float | None:
        node = self._model.node[name]
        if isinstance(node, Task):
            return node.usual_wait
        if name in seen or (isinstance(node, Parallel) and len(self._model.edges_into[name]) > 1):
            return None
        seen.add(name)
        waits = [self._first_wait(edge.target, seen) for edge in self._model.edges_from[name]]
        return max((wait for wait in waits if wait is not None), default=None)

    def hours(self, node: Node) -> str | None:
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
                node.calendar if isinstance(node, Delay) else self.hours(node), inactivity
            )
            if isinstance(node, Delay) and node.batch:
                hold = _UNKNOWN_WAIT if node.batch.longest_hold is None else node.batch.longest_hold
                waited -= self._working_share(node.calendar, hold)
            still = self._still_waiting(way, waited)
            waiting += way.probability * still
            ended += way.probability * (1 - still) * self._leads_to_end(way)
        return ended >= waiting and ended > 0

    def _working_share(self, calendar: str | None, inactivity: float) -> float:
        if calendar is None:
            return inactivity
        spans = [(s.span, len(s.days)) for s in self._model.calendars[calendar].shifts]
        return inactivity * min(sum((end - start) * days for (start, end), days in spans) / WEEK, 1)


@compiled
def _quantiles(distributions: Rows, values: Floats) -> Floats:
    quantiles = np.empty((len(distributions), _POINTS))
    for row in range(len(distributions)):
        for point in range(_POINTS):
            quantiles[row, point] = draw(distributions[row], values, (point + 0.5) / _POINTS)
    return quantiles


@compiled
def delayed_or_queued(delays: Delays, index: int, waited: float, queue_wait: float) -> tuple[float, float]:
    """The chances that a delay is not over, and that it is but an exponential wait after it is not."""
    queued = 0.0
    if queue_wait > 0:
        for point in range(_POINTS):
            over_for = waited - delays.quantiles[index, point]
            queued += exp(-over_for / queue_wait) / _POINTS if over_for >= 0 else 0.0
    return survival(delays.distributions[index], delays.values, waited) if waited >= 0 else 1.0, queued


inactivity_of = per_model(InactivityModel)
