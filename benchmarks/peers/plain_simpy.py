"""The order-to-cash network as one would write it by hand in SimPy.

It is kept as quick as SimPy allows: first come, first served, with no preemption, deadlines or profit, all of
which the kernel simulates in the same benchmark.
"""

import random
from collections.abc import Generator
from typing import Any

import simpy

from app.process.distributions import Normal
from app.process.model import Model
from app.process.overrides import Context

Steps = Generator[simpy.Event, Any, None]


class OrderToCash:
    def __init__(self, model: Model, seed: int) -> None:
        assert model.arrivals
        self.tasks_done = 0
        self._env, self._random = simpy.Environment(), random.Random(seed)
        self._gap, self._classes = model.arrivals.interarrival.mean, list(model.arrivals.classes)
        self._agents = {task.id: simpy.Resource(self._env, len(task.agents)) for task in model.tasks}
        self._durations = {
            (task.id, kind): (law.mean, law.std)
            for task in model.tasks
            for kind in self._classes
            if isinstance(law := task.duration_in(Context(order_class=kind)), Normal)
        }

    def run(self, seconds: float) -> None:
        self._env.process(self._arrivals())
        self._env.run(seconds)

    def _arrivals(self) -> Steps:
        while True:
            yield self._env.timeout(self._random.expovariate(1 / self._gap))
            self._env.process(self._order(self._random.choice(self._classes)))

    def _order(self, kind: str) -> Steps:
        yield from self._task("create-order", kind)
        yield from self._task("credit-check", kind)
        yield self._both("reserve-inventory", "schedule-shipment", kind)
        yield from self._task("check-in", kind)
        yield from self._task("load-goods", kind)
        yield self._both("create-invoice", "goods-issue", kind)

    def _both(self, one: str, other: str, kind: str) -> simpy.Event:
        return self._env.process(self._task(one, kind)) & self._env.process(self._task(other, kind))

    def _task(self, name: str, kind: str) -> Steps:
        with self._agents[name].request() as turn:
            yield turn
            yield self._env.timeout(max(self._random.gauss(*self._durations[name, kind]), 0))
        self.tasks_done += 1
