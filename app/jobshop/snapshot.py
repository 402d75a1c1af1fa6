"""A shop's state at one instant, and the tracker that updates it from floor reports."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, model_validator

from app.core.errors import InvalidInput, unknown
from app.core.fields import Document, Instant, Name
from app.jobshop.shop import Shop


class EquipmentStatus(Document):
    status: Literal["up", "failed", "maintenance"] = "up"
    at: Instant | None = None
    """Since when. By default the snapshot's instant, or the moment that a report arrives."""
    until: Instant | None = None
    """When it will be up again. By default that is drawn from its upkeep."""


Condition = TypeVar("Condition", bound=EquipmentStatus)


class ShopMachineStatus(EquipmentStatus):
    machine: Name


class VehicleStatus(EquipmentStatus):
    vehicle: Name
    location: Name | None = None
    """A station. By default the charging station."""


class JobLocation(Document):
    job: Name
    location: Name
    """A station or a vehicle. A job at the warehouse is done."""
    type: Name | None = None
    """Needed when the job is first seen, unless the shop has only one type."""
    stage: Literal["queue_in", "processing", "queue_out"] = "queue_in"
    """Where at a machine."""
    steps_done: Annotated[int, Field(ge=0, le=100)] | None = None
    """By default it follows from the machines at which the job has been seen."""
    at: Instant | None = None
    """Since when. By default the snapshot's instant, or the moment that a report arrives."""
    released_at: Instant | None = None
    """By default when the job was first seen."""


Report = ShopMachineStatus | VehicleStatus | JobLocation
REPORT_KINDS: dict[str, type[Report]] = {
    "machine": ShopMachineStatus,
    "vehicle": VehicleStatus,
    "job": JobLocation,
}
"""By the field that names what a report is about."""

_MOST_WARNINGS = 20


class FloorReports(Document):
    """What has changed. Whatever is left out stays as it was."""

    machines: Annotated[tuple[ShopMachineStatus, ...], Field(max_length=100_000)] = ()
    vehicles: Annotated[tuple[VehicleStatus, ...], Field(max_length=100_000)] = ()
    jobs: Annotated[tuple[JobLocation, ...], Field(max_length=100_000)] = ()

    def entries(self) -> list[Report]:
        return [*self.machines, *self.vehicles, *self.jobs]


class ShopSnapshot(FloorReports):
    """Every open job. A machine or a vehicle that is left out is up."""

    as_of: Instant

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        named = [
            *(("machine", entry.machine, entry.at) for entry in self.machines),
            *(("vehicle", entry.vehicle, entry.at) for entry in self.vehicles),
            *(("job", entry.job, entry.at) for entry in self.jobs),
        ]
        listed = Counter((kind, name) for kind, name, _ in named)
        for kind, name, at in named:
            if listed[kind, name] > 1:
                raise ValueError(f"{kind} {name!r} is listed more than once")
            if at and at > self.as_of:
                raise ValueError(f"the `at` of {kind} {name!r} lies after the snapshot's as_of")
        return self


class Tracker:
    """Follows a shop through reports in the order of their instants, filling in what they leave out."""

    def __init__(self, shop: Shop, types: Mapping[str, str] | None = None) -> None:
        """`types` are those of jobs whose first report names none."""
        self._shop, self._types = shop, types or {}
        self._stations = {station.id for station in shop.stations}
        self._vehicle_ids = set(shop.vehicles.ids)
        self._machines: dict[str, ShopMachineStatus] = {}
        self._vehicles: dict[str, VehicleStatus] = {}
        self._jobs: dict[str, JobLocation] = {}

    def snapshot(self, as_of: datetime) -> ShopSnapshot:
        return ShopSnapshot.model_construct(
            as_of=as_of,
            machines=tuple(_at_instant(status, as_of) for status in self._machines.values()),
            vehicles=tuple(_at_instant(status, as_of) for status in self._vehicles.values()),
            jobs=tuple(self._jobs.values()),
        )

    def check_names(self, report: Report) -> None:
        """What can be judged without the reports before it, which may still be on their way."""
        shop = self._shop
        if isinstance(report, ShopMachineStatus):
            _require("machine", report.machine, shop.machine)
        elif isinstance(report, VehicleStatus):
            _require("vehicle", report.vehicle, self._vehicle_ids)
            _require("station", report.location, self._stations)
        else:
            _require("location", report.location, self._stations | self._vehicle_ids)
            _require("job type", report.type, shop.job_type)

    def note(self, report: Report, at: datetime) -> None:
        """`at` stands in for a report's own. A report that does not fit the shop changes nothing."""
        self.check_names(report)
        report = report if report.at else report.model_copy(update={"at": at})
        if isinstance(report, VehicleStatus):
            self._vehicles[report.vehicle] = _continued(report, self._vehicles.get(report.vehicle))
        elif isinstance(report, JobLocation):
            if report.location != self._shop.warehouse.id:
                self._jobs[report.job] = self._completed(report, self._jobs.get(report.job))
            else:
                self._jobs.pop(report.job, None)
        else:
            self._machines[report.machine] = _continued(report, self._machines.get(report.machine))

    def _completed(self, seen: JobLocation, before: JobLocation | None) -> JobLocation:
        only_type = self._shop.job_types[0].id if len(self._shop.job_types) == 1 else None
        job_type = seen.type or (before.type if before else self._types.get(seen.job, only_type))
        if job_type is None:
            raise InvalidInput(f"job {seen.job!r} has no type; send `type` with any of its reports")
        stays = before and (before.location, before.stage) == (seen.location, seen.stage)
        route = [step.machine_type for step in self._shop.job_type[job_type].route]
        filled = {
            "type": job_type,
            "steps_done": self._steps_done(seen, before, route),
            "at": before.at if before and stays else seen.at,
            "released_at": seen.released_at or (before.released_at if before else seen.at),
        }
        return seen.model_copy(update=filled)

    def _steps_done(self, seen: JobLocation, before: JobLocation | None, route: list[str]) -> int:
        machine, finished = self._shop.machine.get(seen.location), seen.stage == "queue_out"
        if seen.steps_done is not None:
            fitting = [seen.steps_done] if seen.steps_done <= len(route) else []
        else:
            # One step back is the last resort: the job was moved to another machine before it was done.
            least = self._least_done(seen, before)
            fitting = [*range(least, len(route) + 1), least - 1]
        if machine:
            steps = {index + finished for index, kind in enumerate(route) if kind == machine.type}
            fitting = [done for done in fitting if done in steps]
        if not fitting:
            raise InvalidInput(
                f"job {seen.job!r} cannot be at {seen.location!r} at that point of its route "
                f"({', '.join(route)}); check its type, stage and steps_done"
            )
        return fitting[0]

    def _least_done(self, seen: JobLocation, before: JobLocation | None) -> int:
        """A job that has left a machine was done there, unless the machine was down."""
        if before is None:
            return 0
        left_unseen = before.location in self._shop.machine and before.stage != "queue_out"
        status = self._machines.get(before.location)
        was_down = status is not None and status.status != "up"
        return (before.steps_done or 0) + (left_unseen and before.location != seen.location and not was_down)


def replay_reports(
    shop: Shop, snapshot: ShopSnapshot | None, reports: Iterable[Report], as_of: datetime
) -> tuple[ShopSnapshot, list[str]]:
    """Applies reports to a snapshot, and returns the shop's state at `as_of` with warnings.

    A report that does not fit the shop is left out with a warning, since the shop may have changed since.
    """
    dated = [(report.at or as_of, report) for report in reports]
    later = [(at, report) for at, report in dated if at <= as_of and not (snapshot and at <= snapshot.as_of)]
    later.sort(key=lambda entry: entry[0])
    # A job's type may come with any of its reports, and those can arrive in any order.
    types = {
        seen.job: seen.type for _, seen in reversed(later) if isinstance(seen, JobLocation) and seen.type
    }
    tracker, faults = Tracker(shop, types), list[str]()
    for at, report in (
        [(snapshot.as_of, entry) for entry in snapshot.entries()] + later if snapshot else later
    ):
        try:
            tracker.note(report, at)
        except InvalidInput as error:
            faults.append(f"A report is left out: {error}.")
    warnings = list(dict.fromkeys(faults))
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"{len(warnings) - _MOST_WARNINGS:,} more reports are left out."]
    return tracker.snapshot(as_of), warnings


def with_defaults(shop: Shop, snapshot: ShopSnapshot) -> ShopSnapshot:
    """The snapshot with every default filled in. Raises `InvalidInput` if it does not fit the shop."""
    tracker = Tracker(shop)
    for entry in snapshot.entries():
        tracker.note(entry, snapshot.as_of)
    return tracker.snapshot(snapshot.as_of)


def _require(kind: str, name: str | None, known: Collection[str]) -> None:
    if name is not None and name not in known:
        raise unknown(kind, name, known)


def _continued(report: Condition, before: Condition | None) -> Condition:
    """A heartbeat restarts no clock."""
    is_same = before and before.status == report.status and before.until in (None, report.until)
    return report.model_copy(update={"at": before.at}) if before and is_same else report


def _at_instant(condition: Condition, as_of: datetime) -> Condition:
    if condition.status != "up" and condition.until and condition.until <= as_of:
        return condition.model_copy(update={"status": "up", "at": condition.until, "until": None})
    return condition
