"""Infers an open order's slowness from how long its steps have taken, given how long each usually takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from math import exp, pi, sqrt
from typing import NamedTuple

from app.discovery.state.inactivity import Clock
from app.discovery.state.replay import Record, Replayer
from app.process.features import Features
from app.process.graph import Delay, OrderDuration, Task, Timed
from app.process.model import Model
from app.process.orders import Order
from app.process.overrides import Context
from app.process.sampling import DistributionTable, normal_score, survival
from app.process.state import Position

_RAREST = 0.005  # a step counts as no more extreme than this tail

_Evidence = tuple[float, float]  # what a step adds to the precision, and to the precision times the mean


class _Step(NamedTuple):
    node: Timed
    duration: OrderDuration
    start: float
    calendar: str | None
    speed: float


@dataclass
class StepsSoFar:
    """What an order's events tell of its slowness, at any instant until its next one."""

    order: Order
    features: Features
    visits: Counter[str] = field(default_factory=Counter)
    ended: list[_Evidence] = field(default_factory=list)
    running: list[_Step] = field(default_factory=list)
    waits: dict[tuple[str, str | None, datetime], _Step] = field(default_factory=dict)
    """The delays in which it has been placed."""


class SlownessModel:
    """The normal posterior of an order's slowness, under the model's one-factor Gaussian copula."""

    def __init__(self, model: Model) -> None:
        self._model, self._replayer = model, Replayer(model)
        table, nodes = DistributionTable(), [n for n in model.nodes if isinstance(n, Timed) and n.persistence]
        self._index = {id(c.duration): table.add(c.duration) for n in nodes for c in (n, *n.overrides)}
        self._distributions, self._values = table.arrays()
        self.persists = bool(nodes)

    def steps_of(self, order: Order, records: Sequence[Record], clock: Clock) -> StepsSoFar:
        model, steps = self._model, StepsSoFar(order, self._model.features_for(order))

        def add(node: Timed, agent: str | None, after: str | None, start: float, end: float | None) -> None:
            if node.persistence and end is None:
                steps.running.append(self._step(steps, node, agent, after, start))
            elif node.persistence:
                steps.ended.append(self._evidence(self._step(steps, node, agent, after, start), end, clock))
            steps.visits[node.id] += 1

        records = [record for record in records if self._replayer.knows(record.activity)]
        passages = self._replayer.follow(order.released_at.timestamp(), records)[0]
        for (path, source, since), record in zip(passages, records, strict=True):
            start = (record.completed_at or since) if record.started_at is None else record.started_at
            if path.fits and len(path.delays) == 1 and isinstance(wait := model.node[path.delays[0]], Delay):
                add(wait, None, source, min(since, start), start)
            if isinstance(task := model.node[path.task or ""], Task):
                add(task, record.agent, source, start, record.completed_at)
        return steps

    def of(self, steps: StepsSoFar, positions: Sequence[Position], clock: Clock) -> tuple[float, float]:
        """The mean and the variance."""
        going_on = steps.running.copy()
        for position in positions:
            wait = self._model.node[position.node]
            if isinstance(wait, Delay) and wait.persistence and position.chances[wait.id] > 0.5:
                if (key := (wait.id, position.after, position.since)) not in steps.waits:
                    steps.waits[key] = self._step(
                        steps, wait, None, position.after, position.since.timestamp()
                    )
                going_on.append(steps.waits[key])
        precision, total = 1.0, 0.0
        for more_precision, more in (*steps.ended, *(self._evidence(step, None, clock) for step in going_on)):
            precision, total = precision + more_precision, total + more
        return total / precision, 1 / precision

    def _step(
        self, steps: StepsSoFar, node: Timed, agent: str | None, after: str | None, start: float
    ) -> _Step:
        order, worker = steps.order, self._model.agent.get(agent or "")
        path = (
            after,
            steps.visits[node.id] + 1,
            start - order.released_at.timestamp(),
            frozenset(steps.visits),
        )
        duration = node.duration_for(Context(agent, order.order_class, order.segment, *path, steps.features))
        hours = node.calendar if isinstance(node, Delay) else worker.calendar if worker else None
        return _Step(node, duration, start, hours, worker.speed if worker else 1)

    def _evidence(self, step: _Step, end: float | None, clock: Clock) -> _Evidence:
        seconds = clock.working_time_since(step.start, step.calendar)
        seconds -= 0 if end is None else clock.working_time_since(end, step.calendar)
        score, variance = self._score(step.duration, seconds * step.speed, has_ended=end is not None)
        # Of a score known only to lie in a range, just the variance that the range explains counts.
        share = step.node.persistence
        noise = 1 - share * (1 - variance)
        return share * (1 - variance) / noise, sqrt(share) * score / noise

    def _score(self, duration: OrderDuration, seconds: float, *, has_ended: bool) -> tuple[float, float]:
        """The mean and variance of the duration's normal score. Ties and censoring leave it a range."""
        row = self._distributions[self._index[id(duration.distribution)]]
        shorter, longer = ((seconds + slack) / duration.factor - duration.extra for slack in (-2, 2))
        most = survival(row, self._values, shorter) if shorter >= 0 else 1.0
        least = survival(row, self._values, max(longer, 0.0)) if has_ended else 0.0
        if most - least < _RAREST:
            return normal_score(min(max(most, _RAREST), 1 - _RAREST)), 0.0
        low, high = normal_score(most), normal_score(least)
        at_low, at_high = (exp(-end * end / 2) / sqrt(2 * pi) / (most - least) for end in (low, high))
        mean = at_low - at_high
        return mean, min(max(1 + low * at_low - high * at_high - mean * mean, 0.0), 1.0)
