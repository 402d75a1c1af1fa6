"""Base classes: `Agent` tracks time in each state, and `Equipment` adds breakdowns and maintenance."""

from collections import defaultdict
from collections.abc import Generator
from math import inf
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import simpy

from app.core.random_numbers import uniform
from app.jobshop.agents.hours import INSTANT, Hours
from app.jobshop.agents.random_streams import RandomStreams
from app.jobshop.agents.recorder import Change, Kind, Recorder
from app.jobshop.shop import Upkeep

State = TypeVar("State", bound=str)
ProcessGenerator = Generator[simpy.Event, Any, None]


class Agent(Generic[State]):
    kind: ClassVar[Kind]

    def __init__(self, env: simpy.Environment, recorder: Recorder, name: str, state: State) -> None:
        self.env, self.recorder, self.id = env, recorder, name
        self.state, self.since = state, env.now
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @property
    def location(self) -> str | None:
        return None

    def act(self, action: str, state: State) -> None:
        """Every change of state goes through here."""
        self.count_time()
        self.state = state
        if self.since <= self.recorder.traced_until:
            self.recorder.changes.append(Change(self.since, self.kind, self.id, action, state, self.location))

    def count_time(self) -> None:
        now = self.env.now
        if now > self.since:
            self.seconds[self.state] += self.recorder.counted(self.since, now)
            self.since = now


class Breakdown(Exception):
    """Cuts short whatever a machine or a vehicle is doing."""


class Outage(NamedTuple):
    """A breakdown or a maintenance that is under way when a run begins."""

    failed: bool
    spent: float
    left: float | None


class Equipment(Agent[State]):
    """A machine or vehicle. Its next failure is drawn in advance, so no wait needs a SimPy interrupt.

    It ages, and is repaired and maintained, in its working hours only.
    """

    def __init__(
        self,
        env: simpy.Environment,
        recorder: Recorder,
        streams: RandomStreams,
        name: str,
        state: State,
        upkeep: Upkeep,
        hours: Hours,
    ) -> None:
        super().__init__(env, recorder, name, state)
        self.hours = hours
        self._streams = {
            purpose: streams.stream(distribution, self.kind, name, purpose)
            for purpose in ("time_to_failure", "response", "repair", "maintenance")
            if (distribution := getattr(upkeep, purpose))
        }
        self._interval = upkeep.maintenance_every or inf
        self.is_down_indefinitely = False
        """It is down, and nothing says for how long."""
        self._sleeper: simpy.Event | None = None
        # Each starts somewhere in its cycle, or the whole shop would stop for maintenance at once.
        self._renew(uniform(streams.key(self.kind, name, "age"), 0))
        if hours.has_shifts:
            env.process(self._follow_shifts())

    @property
    def is_on_shift(self) -> bool:
        return not self.hours.until_open(self.env.now)

    def _follow_shifts(self) -> ProcessGenerator:
        while True:
            yield self.env.timeout(
                self.hours.until_open(self.env.now) or self.hours.until_close(self.env.now)
            )
            self._change_shift()

    def _change_shift(self) -> None:
        self.wake()

    def _await_shift(self) -> ProcessGenerator:
        if wait := self.hours.until_open(self.env.now):
            state = self.state
            self.act("end_shift", cast(State, "off_shift"))
            yield self.env.timeout(wait)
            self.act("begin_shift", state)

    def _pass_working_time(self, seconds: float) -> ProcessGenerator:
        """Pauses at the end of each shift, and goes on in the next."""
        yield from self._await_shift()
        while (left := self.hours.until_close(self.env.now)) < seconds - INSTANT:
            yield self.env.timeout(left)
            seconds -= left
            yield from self._await_shift()
        yield self.env.timeout(seconds)

    def wake(self, _timeout: object = None) -> None:
        if sleeper := self._sleeper:
            self._sleeper = None
            sleeper.succeed()

    def _sleep(self) -> ProcessGenerator:
        """Until there may be something to do."""
        self._check_health()
        self._sleeper = self.env.event()
        yield self._sleeper
        self._check_health()

    def _wake_after(self, delay: float) -> None:
        if delay < inf:
            self.env.timeout(delay).callbacks.append(self.wake)

    def _has_come(self, instant: float) -> bool:
        return self.env.now >= instant - INSTANT

    def _check_health(self) -> None:
        if self._has_come(self._fails_at):
            raise Breakdown

    def _spend(self, seconds: float) -> ProcessGenerator:
        healthy = max(self._fails_at - self.env.now, 0)
        yield self.env.timeout(min(seconds, healthy))
        if seconds > healthy:
            raise Breakdown

    def _draw(self, purpose: str, spent: float = 0.0) -> float:
        """Infinite where the shop gives no such time."""
        return self._streams[purpose].next(spent) if purpose in self._streams else inf

    def _renew(self, share_of_cycle: float = 0.0) -> None:
        age = share_of_cycle * self._interval if self._interval < inf else 0.0
        life = self.hours.delay(self.env.now, self._draw("time_to_failure", age))
        until_service = self.hours.delay(self.env.now, self._interval - age)
        self._fails_at, self._service_at = self.env.now + life, self.env.now + until_service
        self._wake_after(life)
        self._wake_after(until_service)

    def _downtime(self, outage: Outage) -> tuple[float, float]:
        """The wait for the repair to begin, and the work itself."""
        if outage.left is not None:
            return (outage.left, 0.0) if outage.failed else (0.0, outage.left)
        if not outage.failed:
            return 0.0, self._draw("maintenance", outage.spent)
        if "repair" not in self._streams:
            return inf, inf
        response = self._draw("response")
        return max(response - outage.spent, 0), self._draw("repair", max(outage.spent - response, 0.0))

    def _restore(self, outage: Outage, maintenance: State) -> ProcessGenerator:
        response, work = self._downtime(outage)
        self.is_down_indefinitely = work == inf
        if outage.left is not None:  # a reported end is a time on the clock, whatever the shifts
            response, work = (
                self.hours.between(self.env.now, self.env.now + part) for part in (response, work)
            )
        if outage.failed:
            yield from self._pass_working_time(response)
        self.act("begin_repair" if outage.failed else "begin_maintenance", maintenance)
        yield from self._pass_working_time(work)
        self._renew()


BREAKDOWN, MAINTENANCE = Outage(True, 0.0, None), Outage(False, 0.0, None)
