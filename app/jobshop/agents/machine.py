"""A machine takes jobs from its in-queue, and is blocked while its out-queue is full."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from app.jobshop.agents.agent import BREAKDOWN, MAINTENANCE, Breakdown, Equipment, Outage, ProcessGenerator
from app.jobshop.agents.queue import Queue
from app.jobshop.agents.states import MachineState
from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.shop import ShopMachine

if TYPE_CHECKING:
    from app.jobshop.agents.control import Control


class Machine(Equipment[MachineState]):
    kind = "machine"

    def __init__(self, control: Control, spec: ShopMachine, outage: Outage | None) -> None:
        env, recorder, upkeep = control.env, control.recorder, spec.upkeep or control.shop.machine_upkeep
        super().__init__(
            env, recorder, control.streams, spec.id, "idle", upkeep, control.hours(spec.calendar)
        )
        self._control, self.spec, self.type = control, spec, spec.type
        self.place = control.roadmap.places[spec.id]
        self.queue_in = Queue(env, recorder, spec.id, "in", spec.queue_in)
        self.queue_out = Queue(env, recorder, spec.id, "out", spec.queue_out)
        self.job: Workpiece | None = None
        self.is_out = outage is not None
        """It takes no jobs and gives up those that it has. Routine maintenance is too short for that."""
        self.act("appear", "idle")
        env.process(self._life_cycle(outage))

    @property
    def load(self) -> int:
        return self.spec.queue_in - self.queue_in.room + (self.job is not None)

    def _life_cycle(self, outage: Outage | None) -> ProcessGenerator:
        while True:
            try:
                if outage:
                    yield from self._be_down(outage)
                outage = None
                yield from self._work()
                outage = MAINTENANCE
            except Breakdown:
                outage = BREAKDOWN

    def _work(self) -> ProcessGenerator:
        """Until maintenance is due and no job is on the machine."""
        while True:
            yield from self._await_shift()
            if self.job is None and not self._has_come(self._service_at):
                self._take_next()
            if self.job:
                yield from self._process(self.job)
            elif self._has_come(self._service_at):
                return
            else:
                yield from self._sleep()

    def _change_shift(self) -> None:
        super()._change_shift()
        self._control.offer(self.type)

    def _spend(self, seconds: float) -> ProcessGenerator:
        """Unlike a vehicle, a machine stops where it is when its shift ends."""
        never = self._fails_at == inf
        healthy = inf if never else max(self.hours.between(self.env.now, self._fails_at), 0)
        yield from self._pass_working_time(min(seconds, healthy))
        if seconds > healthy:
            raise Breakdown

    def _take_next(self) -> None:
        waiting = (job for job in self.queue_in.jobs if job.state == "queued")
        if self.spec.priority == "shortest":
            self.job = min(
                waiting, key=lambda job: job.type.route[job.steps_done].duration.mean, default=None
            )
        else:
            self.job = next(waiting, None)
        if self.job:
            self.queue_in.leave(self.job)
            self.job.act("begin", "processing")
            self._control.offer(self.type)

    def _process(self, job: Workpiece) -> ProcessGenerator:
        self.act("begin", "processing")
        if job.state == "processing":
            work = self._control.work_of(job) if job.work_left is None else job.work_left
            began = self.env.now
            try:
                yield from self._spend(work / self.spec.speed)
            except Breakdown:
                job.work_left = max(work - self.hours.between(began, self.env.now) * self.spec.speed, 0)
                raise
            job.steps_done, job.work_left = job.steps_done + 1, None
            job.act("end", "blocked")
        self.act("end", "finishing")
        while not self.queue_out.room:
            yield from self._await_shift()
            if not self.queue_out.room:
                yield from self._sleep()
                yield from self._await_shift()
        self.act("release", "idle")
        self._release(job)

    def _release(self, job: Workpiece) -> None:
        self.job = None
        self.queue_out.enter(job)
        job.act("enter_queue_out", "seeking_machine")
        self._control.seek(job)

    def _be_down(self, outage: Outage) -> ProcessGenerator:
        if outage.failed:
            self.is_out = True
            self.act("break_down", "failed")
        if self.is_out:
            self._control.evacuate(self)
        yield from self._restore(outage, "maintenance")
        self.is_out = False
        self.act("be_repaired", "idle")
        self._control.offer(self.type)

    def unload(self) -> None:
        """While the machine is out, its job goes to a queue as soon as that has room."""
        job = self.job
        if job and job.state == "blocked" and self.queue_out.room:
            self._release(job)
        elif job and job.state == "processing" and self.queue_in.room:
            self.job = None
            self.queue_in.enter(job, at_front=True)
            job.act("reallocate", "queued")
