"""A shop as users describe it. Lengths are metres, and the origin is the floor's lower left corner."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from app.core.errors import unknown
from app.core.fields import Document, Name, Seconds, Weight
from app.process.calendars import Calendar
from app.process.distributions import Distribution, Exponential, Fixed, scaled


def _not_too_often(gap: Distribution) -> Distribution:
    if gap.mean < 1:
        raise ValueError("the mean must be at least a second")
    return gap


Coordinate = Annotated[float, Field(ge=0, le=2000)]
Extent = Annotated[float, Field(gt=0, le=2000)]
Capacity = Annotated[int, Field(ge=1, le=1_000_000)]
VehicleCount = Annotated[int, Field(ge=1, le=200)]
Gap = Annotated[Distribution, AfterValidator(_not_too_often)]

AT_ONCE = Fixed(value=0)


class Obstacle(Document):
    """A rectangle, by its lower left corner."""

    x: Coordinate
    y: Coordinate
    width: Extent
    height: Extent


class FloorPlan(Document):
    width: Extent
    height: Extent
    obstacles: Annotated[tuple[Obstacle, ...], Field(max_length=500)] = ()


class Station(Document):
    """Where a vehicle stops."""

    id: Name
    x: Coordinate
    y: Coordinate
    heading: Annotated[float, Field(ge=-360, le=360)] = 0
    """A vehicle stands along this line, facing either way: degrees anticlockwise from the x axis."""


class Upkeep(Document):
    """Breakdowns and preventive maintenance. Either kind of work leaves the equipment as good as new."""

    time_to_failure: Gap | None = None
    response: Distribution = AT_ONCE
    """From a breakdown until its repair begins."""
    repair: Distribution | None = None
    maintenance_every: Annotated[Seconds, Field(ge=1)] | None = None
    maintenance: Distribution | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.time_to_failure and not self.repair:
            raise ValueError("time_to_failure needs repair, the time that a repair takes")
        if self.maintenance_every and not self.maintenance:
            raise ValueError("maintenance_every needs maintenance, the time that it takes")
        return self


class ShopMachine(Station):
    type: Name
    footprint: Obstacle | None = None
    """The machine's body, which vehicles drive around."""
    queue_in: Capacity = 10
    queue_out: Capacity = 5
    speed: Annotated[float, Field(ge=0.001, le=1000)] = 1
    """Seconds of work done in a second."""
    priority: Literal["fifo", "shortest"] = "fifo"
    upkeep: Upkeep | None = None
    """By default the shop's `machine_upkeep`."""
    calendar: Calendar | None = None
    """When it works. By default the shop's."""


class TravelDisruptions(Document):
    every: Gap
    """Driving time between two stops for something in the way."""
    duration: Distribution


class Vehicles(Document):
    """Identical vehicles, `vehicle-1` and so on, that carry one job each and drive equally well both ways."""

    count: VehicleCount
    speed: Annotated[float, Field(ge=0.01, le=1000)] = 1.5
    """Metres a second."""
    turning_radius: Annotated[float, Field(ge=0.05, le=50)] = 1
    clearance: Annotated[float, Field(ge=0.05, le=50)] = 0.5
    """How far a vehicle's centre stays from walls and obstacles."""
    loading: Distribution = AT_ONCE
    unloading: Distribution = AT_ONCE
    dispatch: Literal["oldest", "nearest"] = "oldest"
    """Which call a vehicle answers when several jobs wait."""
    disruptions: TravelDisruptions | None = None
    upkeep: Upkeep = Upkeep()
    calendar: Calendar | None = None
    """When they take calls. By default the shop's."""

    @property
    def ids(self) -> list[str]:
        return [f"vehicle-{number}" for number in range(1, self.count + 1)]


class RouteStep(Document):
    machine_type: Name
    duration: Distribution


class JobType(Document):
    id: Name
    share: Weight = 1
    """Of all arrivals, relative to the other types."""
    route: Annotated[tuple[RouteStep, ...], Field(min_length=1, max_length=100)]


class Shop(Document):
    floor: FloorPlan
    inventory: Station
    warehouse: Station
    charging_station: Station
    machines: Annotated[tuple[ShopMachine, ...], Field(min_length=1, max_length=200)]
    machine_upkeep: Upkeep = Upkeep()
    vehicles: Vehicles
    job_types: Annotated[tuple[JobType, ...], Field(min_length=1, max_length=500)]
    interarrival: Gap | None = None
    """The time between two new jobs. Without it, a run only works off the jobs that it starts with."""
    calendar: Calendar | None = None
    """The shifts in which jobs arrive and equipment works. By default around the clock."""
    gridlock: Literal["avoid", "report"] = "avoid"
    """`avoid` keeps a job in the inventory while it could fill a loop of machines that wait on each other."""

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        places = [station.id for station in self.stations] + self.vehicles.ids
        for kind, names in ("station or vehicle", places), ("job type", [t.id for t in self.job_types]):
            name, times = Counter(names).most_common(1)[0]
            if times > 1:
                raise ValueError(f"more than one {kind} is called {name!r}")
        return self

    @model_validator(mode="after")
    def _every_step_has_a_machine(self) -> Self:
        types = {machine.type for machine in self.machines}
        for job_type in self.job_types:
            for number, step in enumerate(job_type.route, 1):
                if step.machine_type not in types:
                    cause = unknown("machine type", step.machine_type, types)
                    raise ValueError(f"no machine can do step {number} of job type {job_type.id!r}: {cause}")
        if not any(job_type.share for job_type in self.job_types):
            raise ValueError("at least one job type needs a share above zero")
        return self

    @property
    def stations(self) -> tuple[Station, ...]:
        return self.inventory, self.warehouse, self.charging_station, *self.machines

    @cached_property
    def machine(self) -> dict[str, ShopMachine]:
        return {machine.id: machine for machine in self.machines}

    @cached_property
    def job_type(self) -> dict[str, JobType]:
        return {job_type.id: job_type for job_type in self.job_types}

    def varied(self, vehicles: int | None = None, interarrival: float | None = None) -> "Shop":
        """The same shop with another number of vehicles, or another mean time between jobs."""
        parts: dict[str, Any] = {name: getattr(self, name) for name in Shop.model_fields}
        if vehicles:
            parts["vehicles"] = self.vehicles.model_copy(update={"count": vehicles})
        if interarrival and self.interarrival:
            parts["interarrival"] = scaled(self.interarrival, interarrival / self.interarrival.mean)
        elif interarrival:
            parts["interarrival"] = Exponential(mean=interarrival)
        return Shop.model_construct(**parts)
