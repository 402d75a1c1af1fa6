"""Creates the agents in the state that a snapshot gives, and starts the arrival process."""

from bisect import bisect
from collections.abc import Iterator
from datetime import datetime
from itertools import accumulate, count
from typing import NamedTuple

from app.core.random_numbers import key_of, uniform
from app.jobshop.agents.agent import Outage, ProcessGenerator
from app.jobshop.agents.control import Control
from app.jobshop.agents.hours import Hours
from app.jobshop.agents.machine import Machine
from app.jobshop.agents.vehicle import Vehicle
from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.snapshot import EquipmentStatus, JobLocation, ShopSnapshot
from app.process.distributions import Distribution


class Placed(NamedTuple):
    seeking: list[Workpiece]
    """The jobs on the floor that need a next station, the longest waiting first."""
    unreleased: list[Workpiece]
    """Those in the inventory."""
    warnings: list[str]


def initialise_shop(control: Control, snapshot: ShopSnapshot) -> list[str]:
    """Places equipment and jobs, and returns warnings. The snapshot must have its defaults filled in."""
    placed = place_agents(control, snapshot)
    for job in placed.seeking:
        control.seek(job)
    for job in placed.unreleased:
        control.release(job)
    if control.shop.interarrival:
        control.env.process(_arrivals(control, control.shop.interarrival, {job.job for job in snapshot.jobs}))
    return placed.warnings


def place_agents(control: Control, snapshot: ShopSnapshot) -> Placed:
    """Puts equipment and jobs where the snapshot has them, and decides nothing."""
    _place_equipment(control, snapshot)
    return _place_jobs(control, snapshot)


def _ago(as_of: datetime, instant: datetime | None) -> float:
    return max((as_of - (instant or as_of)).total_seconds(), 0.0)


def _outage(entry: EquipmentStatus | None, as_of: datetime, hours: Hours) -> Outage | None:
    if entry is None or entry.status == "up":
        return None
    left = _ago(entry.until, as_of) if entry.until else None
    return Outage(entry.status == "failed", hours.between(-_ago(as_of, entry.at), 0), left)


def _place_equipment(control: Control, snapshot: ShopSnapshot) -> None:
    statuses = {status.machine: status for status in snapshot.machines}
    for spec in control.shop.machines:
        outage = _outage(statuses.get(spec.id), snapshot.as_of, control.hours(spec.calendar))
        machine = control.machines[spec.id] = Machine(control, spec, outage)
        control.machines_of[spec.type].append(machine)
        if outage:
            control.admission.remove_capacity(spec.type, spec.queue_in + 1 + spec.queue_out)
    vehicles = {status.vehicle: status for status in snapshot.vehicles}
    for name in control.shop.vehicles.ids:
        status = vehicles.get(name)
        place = (
            control.roadmap.places[status.location] if status and status.location else control.roadmap.home
        )
        outage = _outage(status, snapshot.as_of, control.hours(control.shop.vehicles.calendar))
        control.vehicles.append(Vehicle(control, name, place, outage))


def _place_jobs(control: Control, snapshot: ShopSnapshot) -> Placed:
    """Jobs take their own places before any is handed out."""
    as_of = snapshot.as_of
    places = {vehicle.id: vehicle.place for vehicle in control.vehicles} | control.roadmap.places
    seeking, unreleased, crowded = [], [], []
    for seen in sorted(snapshot.jobs, key=lambda seen: seen.at or as_of):
        place = places.get(seen.location, control.roadmap.home)  # its vehicle may not be in this run's fleet
        job_type = control.shop.job_type[seen.type or ""]
        job = Workpiece(control.env, control.recorder, seen.job, job_type, key_of(seen.job), place)
        job.steps_done, job.released_at = seen.steps_done or 0, -_ago(as_of, seen.released_at)
        if seen.location == control.shop.inventory.id and not job.steps_done:
            unreleased.append(job)
            continue
        control.jobs[job] = None
        control.admission.enrol(job)
        machine = control.machines.get(seen.location)
        if machine and not _place_at_machine(control, machine, job, seen, _ago(as_of, seen.at)):
            crowded.append(machine.id)
        if job.state == "created":
            job.act("appear", "seeking_machine")
            seeking.append(job)
    warnings = [
        f"{machine!r} has fewer places than jobs reported there; the rest stand beside it and choose again."
        for machine in dict.fromkeys(crowded)
    ]
    return Placed(seeking, unreleased, warnings)


def _place_at_machine(
    control: Control, machine: Machine, job: Workpiece, seen: JobLocation, spent: float
) -> bool:
    """False if the machine has no place for the job."""
    if seen.stage == "queue_out":
        if not machine.queue_out.room:
            return False
        machine.queue_out.enter(job)
    elif seen.stage == "processing" and machine.job is None:
        work_done = machine.hours.between(-spent, 0) * machine.spec.speed
        machine.job, job.work_left = job, control.work_of(job, work_done)
        job.act("appear", "processing")
    elif machine.queue_in.room:
        machine.queue_in.enter(job)
        job.act("appear", "queued")
    else:
        return False
    return True


def _arrivals(control: Control, interarrival: Distribution, taken: set[str]) -> ProcessGenerator:
    env, shop, hours = control.env, control.shop, control.hours(None)
    gaps, mix = control.streams.stream(interarrival, "arrivals"), control.streams.key("mix")
    shares = list(accumulate(job_type.share for job_type in shop.job_types))
    inventory = control.roadmap.places[shop.inventory.id]
    for serial, name in enumerate(_new_names(taken)):
        yield env.timeout(hours.delay(env.now, gaps.next()))
        job_type = shop.job_types[bisect(shares, uniform(mix, serial) * shares[-1], hi=len(shares) - 1)]
        control.release(Workpiece(env, control.recorder, name, job_type, serial, inventory))


def _new_names(taken: set[str]) -> Iterator[str]:
    return (name for number in count(1) if (name := f"arrival-{number}") not in taken)
