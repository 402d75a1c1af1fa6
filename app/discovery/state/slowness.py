"""Infers an open order's slowness from how long its steps have taken, given how long each usually takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from math import exp, inf, pi, sqrt
from typing import NamedTuple, cast

import numpy as np

from app.core.compilation import Floats, Ints, Row, Rows, compiled
from app.discovery.state.clock import Clock, ClockArrays, calendar_numbers, working_time_since
from app.discovery.state.replay import Record, Replayer
from app.process.features import Features
from app.process.graph import Delay, Task, Timed
from app.process.model import Model
from app.process.orders import Order
from app.process.overrides import Context
from app.process.sampling import DistributionTable, normal_score, survival
from app.process.state import Position

_RAREST = 0.005  # a step counts as no more extreme than this tail
_SLACK = 2  # seconds by which a recorded duration may be off


class _Step(NamedTuple):
    start: float
    end: float
    """Infinite while it goes on."""
    calendar: int
    distribution: int
    factor: float
    extra: float
    speed: float
    persistence: float


@dataclass
class StepsSoFar:
    """What an order's events tell of its slowness, at any instant until its next one."""

    order: Order
    features: Features
    visits: Counter[str] = field(default_factory=Counter)
    ended: tuple[float, ...] = (1.0, 0.0)
    """The precision, and the precision times the mean, after the steps that have ended."""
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
        self._delays = {node.id for node in nodes if isinstance(node, Delay)}
        self._calendars = calendar_numbers(model)
        self.persists = bool(nodes)

    def steps_of(self, order: Order, records: Sequence[Record], clock: Clock) -> StepsSoFar:
        model, steps = self._model, StepsSoFar(order, self._model.features_for(order))
        ended: list[_Step] = []

        def add(node: Timed, agent: str | None, after: str | None, start: float, end: float | None) -> None:
            if node.persistence:
                step = self._step(steps, node, agent, after, start, inf if end is None else end)
                (steps.running if end is None else ended).append(step)
            steps.visits[node.id] += 1

        records = [record for record in records if self._replayer.knows(record.activity)]
        passages = self._replayer.follow(order.released_at.timestamp(), records)[0]
        for (path, source, since), record in zip(passages, records, strict=True):
            start = (record.completed_at or since) if record.started_at is None else record.started_at
            if path.fits and len(path.delays) == 1 and isinstance(wait := model.node[path.delays[0]], Delay):
                add(wait, None, source, min(since, start), start)
            if isinstance(task := model.node[path.task or ""], Task):
                add(task, record.agent, source, start, record.completed_at)
        if ended:
            steps.ended = tuple(self._posteriors([steps.ended], [ended], clock)[0].tolist())
        return steps

    def of(
        self, orders: Sequence[StepsSoFar], positions: Sequence[Sequence[Position]], clock: Clock
    ) -> list[tuple[float, float]]:
        """The mean and the variance for each order, which stands at these positions."""
        going_on = list(map(self._going_on, orders, positions))
        precisions, totals = self._posteriors([steps.ended for steps in orders], going_on, clock).T
        return list(zip((totals / precisions).tolist(), (1 / precisions).tolist(), strict=True))

    def _going_on(self, steps: StepsSoFar, positions: Sequence[Position]) -> list[_Step]:
        going_on = steps.running
        for position in positions:
            for name, chance in position.chances.items():
                if chance > 0.5 and name in self._delays:
                    if (step := steps.waits.get(key := (name, position.after, position.since))) is None:
                        wait, since = cast(Delay, self._model.node[name]), position.since.timestamp()
                        step = steps.waits[key] = self._step(steps, wait, None, position.after, since, inf)
                    going_on = [*going_on, step]
        return going_on

    def _posteriors(self, priors: list[tuple[float, ...]], steps: list[list[_Step]], clock: Clock) -> Floats:
        """For each prior and its steps: the precision, and the precision times the mean."""
        sums = np.fromiter(chain.from_iterable(priors), float).reshape(-1, 2)
        rows = np.fromiter(chain.from_iterable(chain.from_iterable(steps)), float)
        owners = np.repeat(np.arange(len(steps)), np.fromiter(map(len, steps), int))
        rows = rows.reshape(-1, len(_Step._fields))
        _add_evidence(sums, owners, rows, self._distributions, self._values, clock.arrays)
        return sums

    def _step(
        self, steps: StepsSoFar, node: Timed, agent: str | None, after: str | None, start: float, end: float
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
        law = self._index[id(duration.distribution)], duration.factor, duration.extra
        return _Step(
            start, end, self._calendars[hours], *law, worker.speed if worker else 1, node.persistence
        )


@compiled
def _add_evidence(
    sums: Floats, owners: Ints, steps: Floats, distributions: Rows, values: Floats, clock: ClockArrays
) -> None:
    """Adds what each of the `steps` tells to its owner's row of `sums`."""
    for row in range(len(steps)):
        start, end, calendar, distribution, factor, extra, speed, share = steps[row]
        seconds = working_time_since(clock, start, int(calendar))
        seconds = (seconds - working_time_since(clock, end, int(calendar))) * speed
        shorter, longer = (seconds - _SLACK) / factor - extra, (seconds + _SLACK) / factor - extra
        score, variance = _score(distributions[int(distribution)], values, shorter, longer, end < inf)
        # Of a score known only to lie in a range, just the variance that the range explains counts.
        noise = 1 - share * (1 - variance)
        sums[owners[row], 0] += share * (1 - variance) / noise
        sums[owners[row], 1] += sqrt(share) * score / noise


@compiled
def _score(row: Row, values: Floats, shorter: float, longer: float, has_ended: bool) -> tuple[float, float]:
    """The mean and variance of a duration's normal score. Ties and censoring leave it a range."""
    most = survival(row, values, shorter) if shorter >= 0 else 1.0
    least = survival(row, values, max(longer, 0.0)) if has_ended else 0.0
    if most - least < _RAREST:
        return normal_score(min(max(most, _RAREST), 1 - _RAREST)), 0.0
    low, high = normal_score(most), normal_score(least)
    at_low = exp(-low * low / 2) / sqrt(2 * pi) / (most - least)
    at_high = exp(-high * high / 2) / sqrt(2 * pi) / (most - least)
    mean = at_low - at_high
    return mean, min(max(1 + low * at_low - high * at_high - mean * mean, 0.0), 1.0)
