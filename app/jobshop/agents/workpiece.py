"""A workpiece. It has no process of its own: machines, vehicles and the control move it on."""

from typing import Literal, NamedTuple

import simpy

from app.jobshop.agents.agent import Agent
from app.jobshop.agents.recorder import Recorder
from app.jobshop.agents.states import JobState
from app.jobshop.routing import Place
from app.jobshop.shop import JobType


class QueueId(NamedTuple):
    machine: str
    side: Literal["in", "out"]


class Workpiece(Agent[JobState]):
    kind = "job"

    def __init__(
        self, env: simpy.Environment, recorder: Recorder, name: str, job_type: JobType, key: int, place: Place
    ) -> None:
        super().__init__(env, recorder, name, "created")
        self.seconds = recorder.job_seconds
        self.type, self.key, self.place = job_type, key, place
        self.released_at = env.now
        self.steps_done = 0
        self.work_left: float | None = None
        """Of the present step, once it has been drawn."""
        self.origin = place.station
        """The station at which it last was."""
        self.queue: QueueId | None = None
        self.destination: str | None = None
        """The machine that has reserved a place for it. None on the way to the warehouse."""
        self.vehicle: str | None = None
        if env.now <= recorder.traced_until:
            recorder.job_types[name] = job_type.id

    @property
    def location(self) -> str | None:
        return self.vehicle if self.vehicle and self.state == "in_transit" else self.place.station

    @property
    def needs(self) -> str | None:
        """The type of machine for its present step. None once all steps are done."""
        route = self.type.route
        return route[self.steps_done].machine_type if self.steps_done < len(route) else None
