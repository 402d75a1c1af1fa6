"""The dispatcher (the paper's cloud layer): assigns each job a machine and a vehicle.

A job sets out only once a place in the next in-queue is held for it, so no vehicle ever waits loaded.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence

import simpy

from app.jobshop.agents.admission import Admission
from app.jobshop.agents.hours import Hours
from app.jobshop.agents.machine import Machine
from app.jobshop.agents.random_streams import RandomStreams
from app.jobshop.agents.recorder import Recorder
from app.jobshop.agents.vehicle import Vehicle
from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.routing import Place, roadmap_of
from app.jobshop.shop import Shop
from app.process.calendars import Calendar


class Control:
    def __init__(
        self,
        shop: Shop,
        streams: RandomStreams,
        recorder: Recorder,
        hours: Callable[[Calendar | None], Hours],
    ) -> None:
        self.hours = hours
        """Of equipment with this calendar of its own, or with None of the shop."""
        self.shop, self.streams, self.recorder = shop, streams, recorder
        self.env, self.roadmap = simpy.Environment(0.0), roadmap_of(shop)
        self.machines: dict[str, Machine] = {}
        self.machines_of: defaultdict[str, list[Machine]] = defaultdict(list)
        self.vehicles: list[Vehicle] = []
        self.jobs: dict[Workpiece, None] = {}
        """The open jobs. Here a dict is a set that keeps its order."""
        self.admission = Admission(shop)
        self._awaiting_machine: defaultdict[str, deque[Workpiece]] = defaultdict(deque)
        self._calls: dict[Workpiece, None] = {}
        self._free: dict[Vehicle, None] = {}
        self._work = {
            job_type.id: [
                streams.stream(step.duration, "work", job_type.id, str(number))
                for number, step in enumerate(job_type.route)
            ]
            for job_type in shop.job_types
        }

    def work_of(self, job: Workpiece, spent: float = 0.0) -> float:
        return self._work[job.type.id][job.steps_done].of(job.key, spent)

    def release(self, job: Workpiece) -> None:
        """Puts a new job into the inventory."""
        self.jobs[job] = None
        job.act("seek_machine", "seeking_machine")
        self.admission.hold(job)
        self.offer(job.type.route[0].machine_type)

    def seek(self, job: Workpiece) -> None:
        """Requests the next machine, or the warehouse, for a job on the floor."""
        if job.needs is None:
            self._send(job, None)
        else:
            self._awaiting_machine[job.needs].append(job)
            self.offer(job.needs)

    def offer(self, machine_type: str) -> None:
        """Hands out the room at one type of machine: jobs on the floor go before those in the inventory."""
        machines, awaiting = self.machines_of[machine_type], self._awaiting_machine[machine_type]
        usable = [machine for machine in machines if not machine.is_out]
        usable = [machine for machine in usable if machine.is_on_shift] or usable
        while roomy := [machine for machine in usable if machine.queue_in.room]:
            job = self._stranded(machines) or (
                awaiting.popleft() if awaiting else self.admission.admit(machine_type)
            )
            if job is None:
                return
            least = min(machine.load for machine in roomy)
            emptiest = {
                machine: (0.0, job.place, machine.place) for machine in roomy if machine.load == least
            }
            self._send(job, self.roadmap.shortest(emptiest))

    def _stranded(self, machines: list[Machine]) -> Workpiece | None:
        for machine in machines:
            for job in machine.queue_in.jobs if machine.is_out else ():
                if job.state == "queued":
                    job.act("reallocate", "seeking_machine")
                    return job
        return None

    def evacuate(self, machine: Machine) -> None:
        """Jobs that wait for a vehicle to take them to a failed machine choose again."""
        for job in reversed([job for job in self._calls if job.destination == machine.id]):
            del self._calls[job]
            job.destination = None
            machine.queue_in.room += 1
            if job.queue and job.queue.side == "in":  # it was to leave another failed machine
                job.act("reallocate", "queued")
                self.machines[job.queue.machine].wake()
            else:
                job.act("reallocate", "seeking_machine")
                self._awaiting_machine[machine.type].appendleft(job)
        machine.unload()
        self.offer(machine.type)

    def _send(self, job: Workpiece, machine: Machine | None) -> None:
        job.destination = machine.id if machine else None
        if machine:
            machine.queue_in.room -= 1
        job.act("call_vehicle", "awaiting_vehicle")
        self._call(job)

    def resume(self, job: Workpiece, machine: Machine | None, vehicle: Vehicle) -> None:
        """Takes over a transport that was decided earlier."""
        self._send(job, machine)
        self.assign(job, vehicle)

    def assign(self, job: Workpiece, vehicle: Vehicle) -> None:
        del self._calls[job]
        vehicle.job, job.vehicle = job, vehicle.id

    def report_together(self, vehicles: Sequence[Vehicle]) -> None:
        """For vehicles that are all free at once. If there are enough, each call gets the nearest."""
        if len(self._calls) > len(vehicles):
            for vehicle in vehicles:
                self.report(vehicle, is_free=True)
            return
        calls, self._calls = self._calls, {}
        self._free |= dict.fromkeys(vehicles)
        for job in calls:
            self._call(job)

    def _call(self, job: Workpiece) -> None:
        if not self._free:
            self._calls[job] = None
            return
        vehicle = self.roadmap.shortest({vehicle: vehicle.way_to(job.place) for vehicle in self._free})
        del self._free[vehicle]
        vehicle.job, job.vehicle = job, vehicle.id
        vehicle.wake()

    def report(self, vehicle: Vehicle, *, is_free: bool) -> None:
        """A free vehicle answers a call at once, or waits for one."""
        if not is_free:
            self._free.pop(vehicle, None)
        elif self._calls:
            job = next(iter(self._calls))
            if self.shop.vehicles.dispatch == "nearest":
                job = self.roadmap.shortest({job: vehicle.way_to(job.place) for job in self._calls})
            self.assign(job, vehicle)
        else:
            self._free[vehicle] = None

    def goal_of(self, job: Workpiece) -> Place:
        return self.roadmap.places[job.destination or self.shop.warehouse.id]

    def pick_up(self, job: Workpiece) -> None:
        job.act("be_loaded", "in_transit")
        if queue := job.queue:
            machine = self.machines[queue.machine]
            (machine.queue_in if queue.side == "in" else machine.queue_out).leave(job)
            if machine.is_out:
                machine.unload()
            machine.wake()
            if queue.side == "in":
                self.offer(machine.type)
        for machine_type in self.admission.note_progress(job):
            self.offer(machine_type)

    def set_down(self, job: Workpiece) -> None:
        recorder, job.place = self.recorder, self.goal_of(job)
        machine = self.machines[job.destination] if job.destination else None
        is_counted = self.env.now >= recorder.warm_up
        if is_counted:
            recorder.flows[job.type.id, job.origin or "", job.place.station or ""] += 1
        job.origin, job.destination = job.place.station, None
        if machine is None:
            job.act("exit", "done")
            del self.jobs[job]
            if is_counted:
                recorder.lead_times[job.type.id].append(self.env.now - job.released_at)
            return
        machine.queue_in.room += 1
        machine.queue_in.enter(job)
        job.act("enter_queue_in", "queued")
        machine.wake()
        if machine.is_out:
            self.offer(machine.type)

    def abandon(self, job: Workpiece, place: Place) -> None:
        """Its vehicle has failed. A job that was on board is set down there. It is fetched before others."""
        if job.state == "in_transit":
            job.place = place
            job.act("be_dropped", "awaiting_vehicle")
        self._call(job)
        if job in self._calls:
            self._calls = {job: None} | self._calls
