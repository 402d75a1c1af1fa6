"""The order in which simultaneous events are processed."""

from enum import IntEnum
from math import inf

import simpy
from simpy.events import EventPriority


class Stage(IntEnum):
    """SimPy's own priorities are 0 and 1, so whatever a stage sets off runs before the next stage."""

    COMPLETION = 2
    LOSS = 3
    EXPIRY = 4
    STOP = 5
    CHANGE = 6
    ARRIVAL = 7
    BATCH = 8
    DISPATCH = 9
    CLOSE = 10


class At(simpy.Event):
    """Happens at a stage of an instant, or never if the instant is infinite."""

    def __init__(self, env: simpy.Environment, time: float, stage: Stage) -> None:
        super().__init__(env)
        if time < inf:
            self._ok, self._value = True, None
            env.schedule(self, EventPriority(stage), max(time - env.now, 0))
