"""Infers an open order's slowness from how long its steps have taken, given how long each usually takes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import exp, pi, sqrt

from app.discovery.state.inactivity import Clock
from app.discovery.state.replay import Record, Replayer
from app.process.graph import Delay, Task, Timed
from app.process.model import Model
from app.process.overrides import Context
from app.process.sampling import DistributionTable, normal_score, survival
from app.process.state import OpenOrder

_RAREST = 0.005  # a step counts as no more extreme than this tail

_Sample = tuple[Timed, Context, float, bool]  # with its seconds, and whether it has ended


class SlownessModel:
    """The normal posterior of an order's slowness, under the model's one-factor Gaussian copula."""

    def __init__(self, model: Model) -> None:
        self._model, self._replayer = model, Replayer(model)
        table, nodes = DistributionTable(), [n for n in model.nodes if isinstance(n, Timed) and n.persistence]
        self._index = {id(c.duration): table.add(c.duration) for n in nodes for c in (n, *n.overrides)}
        self._distributions, self._values = table.arrays()

    def of(self, entry: OpenOrder, records: Sequence[Record], clock: Clock) -> tuple[float, float]:
        """The mean and the variance."""
        precision, total = 1.0, 0.0
        for node, context, seconds, has_ended in self._samples(entry, records, clock):
            if node.persistence:
                score, variance = self._score(node, context, seconds, has_ended)
                # Of a score known only to lie in a range, just the variance that the range explains counts.
                noise = 1 - node.persistence * (1 - variance)
                precision += node.persistence * (1 - variance) / noise
                total += sqrt(node.persistence) * score / noise
        return total / precision, 1 / precision

    def _score(self, node: Timed, context: Context, seconds: float, has_ended: bool) -> tuple[float, float]:
        """The mean and variance of the duration's normal score. Ties and censoring leave it a range."""
        duration = node.duration_for(context)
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

    def _samples(self, entry: OpenOrder, records: Sequence[Record], clock: Clock) -> Iterator[_Sample]:
        model, order, visits = self._model, entry.order, Counter[str]()
        release, features = order.released_at.timestamp(), model.features_for(order)

        def sample(
            node: Timed, agent: str | None, after: str | None, start: float, end: float | None
        ) -> _Sample:
            path = after, visits[node.id] + 1, start - release, frozenset(visits)
            visits[node.id] += 1
            worker = model.agent.get(agent or "")
            hours = node.calendar if isinstance(node, Delay) else worker.calendar if worker else None
            seconds = clock.working_time_since(start, hours)
            seconds -= 0 if end is None else clock.working_time_since(end, hours)
            context = Context(agent, order.order_class, order.segment, *path, features)
            return node, context, seconds * (worker.speed if worker else 1), end is not None

        records = [record for record in records if self._replayer.knows(record.activity)]
        for (path, source, since), record in zip(
            self._replayer.follow(release, records)[0], records, strict=True
        ):
            start = (record.completed_at or since) if record.started_at is None else record.started_at
            if path.fits and len(path.delays) == 1 and isinstance(wait := model.node[path.delays[0]], Delay):
                yield sample(wait, None, source, min(since, start), start)
            if isinstance(task := model.node[path.task or ""], Task):
                yield sample(task, record.agent, source, start, record.completed_at)
        for position in entry.positions:
            if isinstance(wait := model.node[position.node], Delay) and position.chances[wait.id] > 0.5:
                yield sample(wait, None, position.after, position.since.timestamp(), None)
