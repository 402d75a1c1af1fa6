"""Dispatches the real floor: what the simulation's control would decide now, as orders to the vehicles."""

from collections.abc import Sequence
from typing import Literal
from uuid import UUID, uuid4

from app.core.fields import Document, Instant
from app.jobshop.agents.control import Control
from app.jobshop.agents.initial_state import place_agents
from app.jobshop.agents.vehicle import Vehicle
from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.run import Shift
from app.jobshop.shop import Shop
from app.jobshop.snapshot import ShopSnapshot


class TransportOrder(Document):
    id: UUID
    """A cancellation has the id of the order that it cancels."""
    action: Literal["transport", "cancel"] = "transport"
    vehicle: str
    job: str
    origin: str
    """A station, or the vehicle that the job is on."""
    destination: str
    decided_at: Instant


class Dispatch(Document):
    as_of: Instant
    decisions: tuple[TransportOrder, ...]
    """What is news to the floor: cancellations, and then new orders."""
    standing: tuple[TransportOrder, ...]
    """Every order that is now in force. A vehicle has at most one."""
    warnings: tuple[str, ...]


def dispatch(
    shop: Shop,
    state: ShopSnapshot,
    standing: Sequence[TransportOrder] = (),
    timezone: str = "UTC",
    *,
    afresh: bool = False,
) -> Dispatch:
    """Gives a next station and a vehicle to each job that can have them, and returns the orders.

    An order that is `standing` keeps its vehicle and its place in the queue until it is done or impossible,
    unless `afresh` cancels it. No simulated time passes, so nothing is counted on that is not reported.
    """
    control = Shift(shop, 0, start=state, timezone=timezone).control()
    placed, where = place_agents(control, state), {seen.job: seen.location for seen in state.jobs}
    down = {status.vehicle for status in state.vehicles if status.status != "up"}
    vehicles = {vehicle.id: vehicle for vehicle in control.vehicles if vehicle.id not in down}
    stranded = _stranded_jobs(control)
    movable = {job.id: job for job in (*placed.seeking, *placed.unreleased, *stranded)}
    kept, cancelled = [], []
    for order in standing:
        job, vehicle = movable.get(order.job), vehicles.get(order.vehicle)
        if job and vehicle and not afresh and _resumed(control, order, job, vehicle, where):
            kept.append(order)
        elif job or where.get(order.job, shop.warehouse.id) != order.destination:
            cancelled.append(order.model_copy(update={"action": "cancel", "decided_at": state.as_of}))

    seeking = [job for job in placed.seeking if not job.vehicle]
    on_board = [job for job in seeking if where[job.id] in vehicles]
    for job in on_board:
        control.seek(job)
    for machine_type in dict.fromkeys(job.needs or "" for job in stranded):
        control.offer(machine_type)
    for job in seeking:
        if job not in on_board:
            control.seek(job)
    for job in placed.unreleased:
        if not job.vehicle:
            control.release(job)
    _assign_vehicles(control, vehicles, on_board, where)

    busy = {order.vehicle for order in kept}
    new = [
        TransportOrder(
            id=uuid4(),
            vehicle=name,
            job=job.id,
            origin=where[job.id],
            destination=job.destination or shop.warehouse.id,
            decided_at=state.as_of,
        )
        for name, vehicle in vehicles.items()
        if (job := vehicle.job) and name not in busy
    ]
    return Dispatch(
        as_of=state.as_of, decisions=(*cancelled, *new), standing=(*kept, *new), warnings=placed.warnings
    )


def _stranded_jobs(control: Control) -> list[Workpiece]:
    """The jobs that wait at a machine which is down."""
    down = [machine for machine in control.machines.values() if machine.is_out]
    for machine in down:
        machine.unload()
    return [job for machine in down for job in machine.queue_in.jobs]


def _resumed(
    control: Control, order: TransportOrder, job: Workpiece, vehicle: Vehicle, where: dict[str, str]
) -> bool:
    """Puts the order back in force, if it can still be carried out."""
    machine = control.machines.get(order.destination)
    if machine:
        fits = machine.type == job.needs and not machine.is_out and machine.queue_in.room > 0
    else:
        fits = job.needs is None and order.destination == control.shop.warehouse.id
    took_another = where[job.id] != vehicle.id and vehicle.id in where.values()
    if not fits or took_another or where[job.id] not in (order.origin, order.vehicle):
        return False
    control.admission.enrol(job)
    control.resume(job, machine, vehicle)
    return True


def _assign_vehicles(
    control: Control, vehicles: dict[str, Vehicle], on_board: Sequence[Workpiece], where: dict[str, str]
) -> None:
    """A loaded vehicle delivers its own job, on shift or not, and takes no other."""
    for job in on_board:
        carrier = vehicles[where[job.id]]
        if job.state == "awaiting_vehicle":
            first = carrier.job
            control.assign(job, carrier)
            carrier.job = first or job  # reported with two jobs, it delivers one at a time
    loaded = set(where.values())
    control.report_together(
        [v for name, v in vehicles.items() if not v.job and v.is_on_shift and name not in loaded]
    )
