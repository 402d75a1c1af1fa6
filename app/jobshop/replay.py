"""A trace from which the floor can be drawn at any moment. Times are seconds after the run's start."""

from typing import Literal

from app.core.fields import Document
from app.jobshop.agents.recorder import Kind
from app.jobshop.run import Replication
from app.jobshop.shop import Shop


class StateChange(Document):
    at: float
    kind: Kind
    id: str
    action: str
    state: str
    location: str | None
    """A station, or the vehicle that carries a job. Null between stations."""


class QueueChange(Document):
    at: float
    machine: str
    side: Literal["in", "out"]
    length: int


class VehicleDrive(Document):
    """At an even speed along part of a path. Between its drives a vehicle stands still."""

    vehicle: str
    job: str | None
    """What it carries."""
    start: float
    end: float
    path: int
    """An index into `paths`."""
    from_share: float
    """How far along the path it is at `start`, from 0 to 1."""
    to_share: float


class FloorTrace(Document):
    """The first replication. Every list is in the order of time."""

    shop: Shop
    """As it was run, so that the trace can be drawn by itself."""
    seconds: float
    jobs: dict[str, str]
    """The type of each job."""
    changes: tuple[StateChange, ...]
    queues: tuple[QueueChange, ...]
    """Every queue is empty until its first change."""
    drives: tuple[VehicleDrive, ...]
    paths: tuple[tuple[tuple[float, float], ...], ...]
    """Lines of x and y."""


def floor_trace(run: Replication) -> FloorTrace:
    recorder = run.recorder
    routes = {route: index for index, route in enumerate(dict.fromkeys(d.route for d in recorder.drives))}
    drives = (
        VehicleDrive(
            vehicle=drive.vehicle,
            job=drive.job,
            start=round(drive.start, 3),
            end=round(drive.end, 3),
            path=routes[drive.route],
            from_share=round(drive.from_metres / drive.route.length, 4),
            to_share=round(drive.to_metres / drive.route.length, 4),
        )
        for drive in sorted(recorder.drives, key=lambda drive: drive.start)
    )
    return FloorTrace(
        shop=run.shift.shop,
        seconds=min(recorder.traced_until, run.shift.length),
        jobs=recorder.job_types,
        changes=tuple(
            StateChange(at=round(at, 3), kind=kind, id=name, action=action, state=state, location=location)
            for at, kind, name, action, state, location in recorder.changes
        ),
        queues=tuple(
            QueueChange(at=round(at, 3), machine=machine, side=side, length=length)
            for at, machine, side, length in recorder.queue_lengths
        ),
        drives=tuple(drives),
        paths=tuple(tuple((round(x, 2), round(y, 2)) for x, y in route.points()) for route in routes),
    )
