"""Infers from their inactivity which steps the open orders are waiting for.

By Bayes' rule, each way is weighted by its probability times the likelihood of so long a time without events
on it. That changes with every instant, so it is worked out for all tokens in one call of compiled code.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from math import exp, inf
from typing import NamedTuple

import numpy as np

from app.core.compilation import NONE, Floats, Ints, Row, Rows, compiled, record
from app.discovery.state.clock import Clock, ClockArrays, calendar_numbers, working_time_since
from app.discovery.state.inactivity import UNLIKELY, Delays, Way, delayed_or_queued, inactivity_of
from app.process.caching import per_model
from app.process.graph import Delay, End, Task
from app.process.model import Model

_IMPOSSIBLE = 1e-12
_QUEUE, _DELAY, _BATCH = range(3)
_WAY = record(
    kind=int,
    probability=float,
    node=int,  # this and the next count among the token's own nodes
    following=int,
    calendar=int,
    distribution=int,
    factor=float,
    extra=float,
    queue_wait=float,
    queue_calendar=int,
    batch=int,
)


class Whereabouts(NamedTuple):
    """Where a token may be, with what tells the chances after any time without events."""

    since: float
    nodes: list[str]
    ways: bytes
    """Rows of `_WAY`. Thousands of these are joined far sooner than arrays."""
    overdue: dict[str, float]
    """The chances once it has been inactive for longer than any way explains."""


class ChanceModel:
    def __init__(self, model: Model) -> None:
        self._model, self._inactivity, self._calendars = model, inactivity_of(model), calendar_numbers(model)
        self._batches = [node for node in model.nodes if isinstance(node, Delay) and node.batch]

    def whereabouts(self, ways: list[Way], since: float) -> Whereabouts:
        nodes: dict[str, int] = {}
        going_on = [way for way in ways if not isinstance(self._model.node[way.node], End)]
        rows = np.array([self._row(way, nodes) for way in going_on], _WAY)
        return Whereabouts(since, list(nodes), rows.tobytes(), self._overdue(going_on) or {ways[0].node: 1.0})

    def chances(self, tokens: Sequence[Whereabouts], clock: Clock) -> Iterator[dict[str, float]]:
        """For each token of an order that is known to be open, the probability of each node."""
        if not tokens:
            return
        sinces, nodes, ways, _ = zip(*tokens, strict=True)
        bounds = list(accumulate(map(len, nodes), initial=0))
        found = _chances(
            np.frombuffer(b"".join(ways), _WAY),
            np.array(list(accumulate(map(len, ways), initial=0))) // _WAY.itemsize,
            np.array(bounds),
            np.array(sinces, float),
            np.array([clock.last_release(batch) for batch in self._batches], float),
            self._inactivity.delays,
            clock.arrays,
        ).tolist()
        for token, (first, last) in zip(tokens, pairwise(bounds), strict=True):
            own = zip(token.nodes, found[first:last])  # noqa: B905 (the keyword takes longer than the call)
            yield {name: chance for name, chance in own if chance} or token.overdue

    def _row(self, way: Way, nodes: dict[str, int]) -> tuple[float, ...]:
        model, inactivity, node = self._model, self._inactivity, self._model.node[way.node]
        own, hours = nodes.setdefault(node.id, len(nodes)), self._calendars[inactivity.hours(node)]
        if not isinstance(node, Delay):
            wait = inactivity.queue_wait(node.id)
            return _QUEUE, way.probability, own, NONE, hours, NONE, 1, 0, _or_inf(wait), hours, NONE
        target = model.edges_from[node.id][0].target
        wait, calendar = inactivity.queue_wait(target), self._calendars[node.calendar]
        is_followed = not node.batch or isinstance(model.node[target], Task)
        place = (
            way.probability,
            own,
            nodes.setdefault(target, len(nodes)) if is_followed else NONE,
            calendar,
        )
        if not node.batch:
            return _DELAY, *place, way.distribution, way.factor, way.extra, wait or 0, hours, NONE
        distribution = way.distribution if model.usual_duration(node) else NONE
        batch = next(number for number, each in enumerate(self._batches) if each is node)
        return _BATCH, *place, distribution, way.factor, way.extra, _or_inf(wait), hours, batch

    def _overdue(self, ways: list[Way]) -> dict[str, float]:
        """Favours the ways with the longest waits."""
        means = self._inactivity.delays.distributions["mean"]

        def wait(way: Way) -> float:
            if way.distribution == NONE:
                return self._inactivity.queue_wait(way.node) or 0
            return float(means[way.distribution] + way.extra) * way.factor

        weights = {way.node: way.probability * (1 + wait(way)) for way in ways}
        least = UNLIKELY * sum(weights.values())
        kept = {name: weight for name, weight in weights.items() if weight > least}
        total = sum(kept.values())
        return {name: weight / total for name, weight in kept.items()}


def _or_inf(wait: float | None) -> float:
    return inf if wait is None else wait


@compiled
def _chances(
    ways: Rows,
    way_bounds: Ints,
    node_bounds: Ints,
    sinces: Floats,
    releases: Floats,
    delays: Delays,
    clock: ClockArrays,
) -> Floats:
    """Those of each token's nodes in turn. They are all zero if no way explains its inactivity."""
    chances = np.zeros(node_bounds[-1])
    for token in range(len(sinces)):
        own = chances[node_bounds[token] : node_bounds[token + 1]]
        for way in ways[way_bounds[token] : way_bounds[token + 1]]:
            here, behind = _likelihoods(way, sinces[token], releases, delays, clock)
            own[way.node] += way.probability * here
            if way.following != NONE:
                own[way.following] += way.probability * behind
        total = own.sum()
        for node in range(len(own)):
            own[node] *= total >= _IMPOSSIBLE and own[node] > UNLIKELY * total
        own /= own.sum() or 1.0
    return chances


@compiled
def _likelihoods(
    way: Row, since: float, releases: Floats, delays: Delays, clock: ClockArrays
) -> tuple[float, float]:
    """Of still being at the way's node, and of waiting at the one that follows it."""
    waited = working_time_since(clock, since, way.calendar)
    if way.kind == _QUEUE:
        return exp(-waited / max(way.queue_wait, 1.0)), 0.0
    if way.kind == _DELAY:
        waited = waited / way.factor - way.extra
        return delayed_or_queued(delays, way.distribution, waited, way.queue_wait / way.factor)
    # An order is still at a batch if it was not ready when all were last released.
    released_at, delayed = releases[way.batch], 0.0
    if released_at <= since:
        return 1.0, 0.0
    if way.distribution != NONE:
        waited -= working_time_since(clock, released_at, way.calendar)
        delayed = delayed_or_queued(delays, way.distribution, waited / way.factor - way.extra, 0.0)[0]
    queued = working_time_since(clock, released_at, way.queue_calendar)
    return delayed, (1 - delayed) * exp(-queued / max(way.queue_wait, 1.0))


chance_model_of = per_model(ChanceModel)
