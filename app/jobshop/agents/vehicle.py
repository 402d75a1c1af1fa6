"""A vehicle fetches and carries one job at a time, and goes back to charge when nothing waits."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING

from app.jobshop.agents.agent import BREAKDOWN, MAINTENANCE, Breakdown, Equipment, Outage, ProcessGenerator
from app.jobshop.agents.recorder import Drive
from app.jobshop.agents.states import VehicleState
from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.routing import Place, Way

if TYPE_CHECKING:
    from app.jobshop.agents.control import Control

_WAYPOINT_METRES = 4.0
"""A returning vehicle that is called turns off at the next multiple of this, so its routes can be kept."""


class Vehicle(Equipment[VehicleState]):
    kind = "vehicle"

    def __init__(self, control: Control, name: str, place: Place, outage: Outage | None) -> None:
        spec, streams = control.shop.vehicles, control.streams
        super().__init__(
            control.env, control.recorder, streams, name, "standby", spec.upkeep, control.hours(spec.calendar)
        )
        self._control, self._roadmap, self._speed = control, control.roadmap, spec.speed
        times = {"loading": spec.loading, "unloading": spec.unloading}
        if spec.disruptions:
            times |= {"clear_way": spec.disruptions.every, "disruption": spec.disruptions.duration}
        self._streams |= {
            purpose: streams.stream(distribution, self.kind, name, purpose)
            for purpose, distribution in times.items()
        }
        self._clear_metres = self._draw("clear_way") * self._speed
        self.place = place
        """Where it stands, or where its present route began."""
        self._origin = place.station or ""
        self._trip_metres = [0.0, 0.0]  # empty, and loaded
        self._route, self._driven = self._roadmap.route(place, place), 0.0
        self._left_at: float | None = None
        self.job: Workpiece | None = None
        self.act("appear", "standby" if place is self._roadmap.home else "planning")
        self.env.process(self._life_cycle(outage))

    @property
    def location(self) -> str | None:
        return None if 0 < self._driven < self._route.length else self.place.station

    def way_to(self, place: Place) -> Way:
        """For a free vehicle."""
        if self.state != "returning" and not self._driven:
            return 0.0, self.place, place
        turn_off = self._next_waypoint()
        return turn_off - self._metres_now(), self._route.waypoint_at(turn_off), place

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
        """Until it stands at the charging station with its maintenance due."""
        while True:
            is_due = self._has_come(self._service_at)
            if self.job is None:
                self._control.report(self, is_free=self.is_on_shift and not is_due)
            if self.job:
                yield from self._transport(self.job)
            elif self.state != "standby":
                yield from self._return()
            elif not self.is_on_shift:
                yield from self._await_shift()
            elif is_due:
                return
            else:
                yield from self._sleep()

    def _transport(self, job: Workpiece) -> ProcessGenerator:
        if self.state == "standby":
            self.act("receive_call", "planning")
        yield from self._travel(job.place, "fetching")
        self.act("begin_loading", "loading")
        yield from self._spend(self._draw("loading"))
        self.act("finish_loading", "planning")
        self._control.pick_up(job)
        yield from self._travel(self._control.goal_of(job), "carrying")
        self.act("begin_unloading", "unloading")
        yield from self._spend(self._draw("unloading"))
        self.act("finish_unloading", "planning")
        self.job = job.vehicle = None
        self._control.set_down(job)

    def _return(self) -> ProcessGenerator:
        yield from self._travel(self._roadmap.home, "returning")
        if self.job:
            self.act("receive_call", "planning")
        else:
            self.act("arrive_home", "standby")

    def _travel(self, goal: Place, state: VehicleState) -> ProcessGenerator:
        route = self._route = self._roadmap.route(self.place, goal)
        self._driven, stop = 0.0, route.length
        self.act("depart", state)
        while self._driven < stop:
            if self._clear_metres <= 0:
                self.act("be_disrupted", "planning")
                self._clear_metres = self._draw("clear_way") * self._speed
                yield from self._spend(self._draw("disruption"))
                self.act("depart", state)
            if state == "returning" and self.job:
                stop = self._next_waypoint()
            yield from self._drive(min(stop, self._driven + self._clear_metres))
        self._stand_at(route.waypoint_at(stop) if stop < route.length else goal)
        if self.place.station:
            self._log_trip(self.place.station, loaded=state == "carrying")

    def _drive(self, to_metres: float) -> ProcessGenerator:
        """A vehicle with no job stops short when it is called."""
        seconds = (to_metres - self._driven) / self._speed
        self._left_at, arrives_at = self.env.now, self.env.now + seconds
        try:
            if self.job:
                yield from self._spend(seconds)
            else:
                self._wake_after(seconds)
                while not (self.job or self._has_come(arrives_at)):
                    yield from self._sleep()
        except Breakdown:
            self._halt(self._metres_now())
            raise
        self._halt(to_metres if self._has_come(arrives_at) else self._metres_now())

    def _metres_now(self) -> float:
        moving = 0.0 if self._left_at is None else self.env.now - self._left_at
        return min(self._driven + moving * self._speed, self._route.length)

    def _next_waypoint(self) -> float:
        return min(ceil(self._metres_now() / _WAYPOINT_METRES) * _WAYPOINT_METRES, self._route.length)

    def _halt(self, metres: float) -> None:
        left_at, self._left_at = self._left_at, None
        if left_at is not None and left_at <= self.recorder.traced_until and metres > self._driven:
            cargo = self.job.id if self.job and self.state == "carrying" else None
            drive = Drive(self.id, cargo, self._route, left_at, self.env.now, self._driven, metres)
            self.recorder.drives.append(drive)
        is_stopped = metres >= self._driven + self._clear_metres
        self._clear_metres = 0.0 if is_stopped else self._clear_metres - (metres - self._driven)
        self._trip_metres[self.state == "carrying"] += metres - self._driven
        self._driven = metres

    def _stand_at(self, place: Place) -> None:
        self.place, self._driven = place, 0.0

    def _log_trip(self, station: str, *, loaded: bool) -> None:
        if any(self._trip_metres) and self.env.now >= self.recorder.warm_up:
            leg = self.id, self._origin, station
            self.recorder.trips[*leg, loaded] += 1
            self.recorder.metres[*leg, False] += self._trip_metres[False]
            self.recorder.metres[*leg, True] += self._trip_metres[True]
        self._origin, self._trip_metres = station, [0.0, 0.0]

    def _be_down(self, outage: Outage) -> ProcessGenerator:
        if self._driven:
            self._stand_at(self._route.place_at(self._driven))
        self._control.report(self, is_free=False)
        if outage.failed:
            self.act("break_down", "failed")
        if job := self.job:
            self.job = job.vehicle = None
            self._control.abandon(job, self.place)
        yield from self._restore(outage, "maintenance")
        self.act("be_repaired", "standby" if self.place is self._roadmap.home else "planning")

    def close(self) -> None:
        """Notes the drive that the end of the run cuts short."""
        if self._left_at is not None:
            self._halt(self._metres_now())
