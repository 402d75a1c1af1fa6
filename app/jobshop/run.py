"""Simulates one replication of a shift, and collects its statistics."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from app.core.errors import InvalidInput
from app.core.fields import HOUR, MINUTE
from app.core.progress import Progress, ignore_progress
from app.jobshop.agents.control import Control
from app.jobshop.agents.hours import Hours
from app.jobshop.agents.initial_state import initialise_shop
from app.jobshop.agents.machine import Machine
from app.jobshop.agents.random_streams import RandomStreams
from app.jobshop.agents.recorder import Recorder
from app.jobshop.agents.states import UTILISED
from app.jobshop.agents.vehicle import Vehicle
from app.jobshop.gridlock import Gridlock, find_gridlock
from app.jobshop.shop import Shop
from app.jobshop.snapshot import ShopSnapshot
from app.process.calendars import Calendar

EMPTY = ShopSnapshot(as_of=datetime(2000, 1, 1, tzinfo=UTC))

_MOST_OCCURRENCES, _MOST_KEPT = 1_000_000, 10_000_000
_MOST_TRACED = 150_000  # changes of state, which are about 20 MB of JSON
_EVENTS_PER_REPORT = 5000

_hours = lru_cache(maxsize=256)(Hours)  # every agent of every replication asks


@dataclass(frozen=True)
class Shift:
    """What to simulate."""

    shop: Shop
    horizon: float = 8 * HOUR
    """The seconds that are measured, after the warm-up."""
    warm_up: float = 0
    seed: int = 0
    start: ShopSnapshot = EMPTY
    """With its defaults filled in, as `snapshot.with_defaults` and `Tracker` give it."""
    timezone: str = "UTC"
    """For the calendars that name none."""

    @property
    def length(self) -> float:
        return self.warm_up + self.horizon

    def hours(self, calendar: Calendar | None) -> Hours:
        """Of equipment with this calendar of its own, or with None of the shop."""
        return _hours(calendar or self.shop.calendar, self.start.as_of, self.length, self.timezone)

    def vehicle_shift_seconds(self) -> float:
        """How much of the horizon the vehicles are on shift."""
        return self.hours(self.shop.vehicles.calendar).between(self.warm_up, self.length)

    def closed_warnings(self) -> list[str]:
        closed = self.horizon - self.vehicle_shift_seconds()
        warning = (
            f"The vehicles are off shift for {closed / HOUR:,.1f} of the {self.horizon / HOUR:,.1f} hours "
            "measured. Throughput, queues and lead times include those hours; `as_of` sets the start."
        )
        return [warning] if closed > MINUTE else []

    def control(self, replication: int = 0, trace: float = -1) -> Control:
        return Control(
            self.shop, RandomStreams(self.seed, replication), Recorder(self.warm_up, trace), self.hours
        )

    def check_size(self, replications: int = 1) -> None:
        """Bounds the memory of replications that are kept together."""
        shop, vehicles = self.shop, self.shop.vehicles
        upkeeps = [machine.upkeep or shop.machine_upkeep for machine in shop.machines]
        upkeeps += [vehicles.upkeep] * vehicles.count
        gaps = [shop.interarrival, *(upkeep.time_to_failure for upkeep in upkeeps)]
        gaps += [vehicles.disruptions.every] * vehicles.count if vehicles.disruptions else []
        rate = sum(1 / gap.mean for gap in gaps if gap)
        rate += sum(1 / upkeep.maintenance_every for upkeep in upkeeps if upkeep.maintenance_every)
        if rate * self.length > _MOST_OCCURRENCES:
            raise InvalidInput(
                f"one run would see about {rate * self.length:,.0f} arrivals, breakdowns and other stops, "
                f"and the limit is {_MOST_OCCURRENCES:,}; keep horizon and warm_up under "
                f"{_MOST_OCCURRENCES / rate / HOUR:,.0f} hours together"
            )
        occurrences = rate * self.length + len(self.start.jobs)
        if occurrences * replications > _MOST_KEPT:
            raise InvalidInput(
                f"runs of this length allow at most {_MOST_KEPT // occurrences:,.0f} replications"
            )


@dataclass(frozen=True)
class Replication:
    shift: Shift
    recorder: Recorder
    machine_seconds: dict[str, dict[str, float]]
    """By machine and state."""
    vehicle_seconds: dict[str, dict[str, float]]
    queue_seconds: dict[str, tuple[float, float]]
    """By machine, the time that jobs spent in its in-queue and its out-queue."""
    open_jobs: int
    held_jobs: int
    """Of those open at the end, how many no machine has room for."""
    gridlock: Gridlock | None
    warnings: list[str]

    def responses(self) -> dict[str, float]:
        """The paper's three responses (utilisation, waiting, queue), and the throughput."""
        horizon, vehicles = self.shift.horizon, self.vehicle_seconds.values()
        busy = sum(seconds.get(state, 0) for seconds in vehicles for state in UTILISED)
        off_shift = sum(seconds.get("off_shift", 0) for seconds in vehicles) / len(vehicles)
        return {
            "utilisation": busy / len(vehicles) / (horizon - off_shift) if busy else 0.0,
            "waiting": self.recorder.job_seconds["awaiting_vehicle"] / horizon,
            "queue": sum(before for before, _ in self.queue_seconds.values()) / horizon,
            "throughput_per_hour": sum(map(len, self.recorder.lead_times.values())) / horizon * HOUR,
        }


def run_shift(
    shift: Shift, replication: int = 0, progress: Progress = ignore_progress, *, trace: float = -1
) -> Replication:
    """Runs one replication with SimPy, and returns its statistics.

    `trace` is how many seconds from the start are kept for a replay. `progress` may raise to stop.
    """
    shift.check_size()
    control = shift.control(replication, trace)
    warnings = initialise_shop(control, shift.start)
    env, recorder = control.env, control.recorder
    progress(0)
    env.timeout(shift.length)
    events = 0
    while env.peek() <= shift.length:
        env.step()
        events += 1
        if events % _EVENTS_PER_REPORT == 0:
            progress(env.now / shift.length)
            if len(recorder.changes) > _MOST_TRACED and env.now < recorder.traced_until:
                recorder.traced_until = env.now
                warnings.append(f"The trace ends after {env.now:,.0f} s, as it would grow too large.")
    gridlock = find_gridlock(control, replication)
    _close(control)
    machines = control.machines.values()
    return Replication(
        shift,
        control.recorder,
        machine_seconds={machine.id: machine.seconds for machine in machines},
        vehicle_seconds={vehicle.id: vehicle.seconds for vehicle in control.vehicles},
        queue_seconds={m.id: (m.queue_in.job_seconds, m.queue_out.job_seconds) for m in machines},
        open_jobs=len(control.jobs),
        held_jobs=sum(job.state == "seeking_machine" for job in control.jobs),
        gridlock=gridlock,
        warnings=warnings + _idle_warnings(control),
    )


def _close(control: Control) -> None:
    for job in control.jobs:
        job.count_time()
    for vehicle in control.vehicles:
        vehicle.count_time()
        vehicle.close()
    for machine in control.machines.values():
        machine.count_time()
        machine.queue_in.count_time()
        machine.queue_out.count_time()


def _idle_warnings(control: Control) -> list[str]:
    everything: list[Machine | Vehicle] = [*control.machines.values(), *control.vehicles]
    return [
        f"{equipment.id!r} stays down for the whole run: its status has no `until`, and the shop does not "
        "say how long such work takes."
        for equipment in everything
        if equipment.is_down_indefinitely
    ]
