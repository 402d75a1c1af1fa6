"""The finite queue before or behind a machine."""

from typing import Literal

import simpy

from app.jobshop.agents.recorder import QueueLength, Recorder
from app.jobshop.agents.workpiece import QueueId, Workpiece


class Queue:
    def __init__(
        self,
        env: simpy.Environment,
        recorder: Recorder,
        machine: str,
        side: Literal["in", "out"],
        capacity: int,
    ) -> None:
        self._env, self._recorder, self._since = env, recorder, env.now
        self.machine, self.side = machine, side
        self.jobs: list[Workpiece] = []
        self.room = capacity
        """Places that are neither taken nor held for a job on its way."""
        self.job_seconds = 0.0

    def enter(self, job: Workpiece, *, at_front: bool = False) -> None:
        self.count_time()
        self.jobs.insert(0 if at_front else len(self.jobs), job)
        job.queue = QueueId(self.machine, self.side)
        self._changed(-1)

    def leave(self, job: Workpiece) -> None:
        self.count_time()
        self.jobs.remove(job)
        job.queue = None
        self._changed(+1)

    def count_time(self) -> None:
        now = self._env.now
        self.job_seconds += len(self.jobs) * self._recorder.counted(self._since, now)
        self._since = now

    def _changed(self, room: int) -> None:
        self.room += room
        if self._since <= self._recorder.traced_until:
            self._recorder.queue_lengths.append(
                QueueLength(self._since, self.machine, self.side, len(self.jobs))
            )
