"""The finite queue before or behind a machine."""

from typing import Literal

import simpy

from app.jobshop.agents.ledger import Ledger, QueueLength
from app.jobshop.agents.workpiece import Workpiece


class Queue:
    def __init__(
        self, env: simpy.Environment, ledger: Ledger, machine: str, side: Literal["in", "out"], capacity: int
    ) -> None:
        self._env, self._ledger, self._since = env, ledger, env.now
        self.machine, self.side = machine, side
        self.jobs: list[Workpiece] = []
        self.room = capacity
        """Places that are neither taken nor held for a job on its way."""
        self.job_seconds = 0.0

    def enter(self, job: Workpiece, *, at_front: bool = False) -> None:
        self.count_time()
        self.jobs.insert(0 if at_front else len(self.jobs), job)
        job.queue = self
        self._changed(-1)

    def leave(self, job: Workpiece) -> None:
        self.count_time()
        self.jobs.remove(job)
        job.queue = None
        self._changed(+1)

    def count_time(self) -> None:
        now = self._env.now
        self.job_seconds += len(self.jobs) * self._ledger.counted(self._since, now)
        self._since = now

    def _changed(self, room: int) -> None:
        self.room += room
        if self._since <= self._ledger.traced_until:
            self._ledger.queue_lengths.append(
                QueueLength(self._since, self.machine, self.side, len(self.jobs))
            )
