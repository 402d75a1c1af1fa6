"""Runs the replications of a shift, and summarises them as means with confidence intervals."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from statistics import fmean
from typing import Any, get_args

import numpy as np

from app.core.fields import Document
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress
from app.experiments.estimates import MeanInterval
from app.jobshop.agents.states import JobState, MachineState, VehicleState
from app.jobshop.graphs import StationGraph, job_flow, vehicle_travel
from app.jobshop.gridlock import Gridlock
from app.jobshop.replay import FloorTrace, floor_trace
from app.jobshop.run import Replication, Shift, run_shift

_BACKLOG_SHARE = 0.03  # of all arrivals


class MachineUse(Document):
    id: str
    type: str
    states: dict[MachineState, float]
    """Shares of the time. `finishing` is time spent blocked."""
    queue_in: float
    """The mean number of jobs."""
    queue_out: float


class VehicleUse(Document):
    id: str
    states: dict[VehicleState, float]
    """Shares of the time."""
    metres: float
    empty_share: float | None
    """Of those metres."""


class JobTypeFlow(Document):
    id: str
    completed: float
    lead_time_seconds: float | None
    """The mean."""
    lead_time_p90_seconds: float | None


class ShiftOutcome(Document):
    """Counts and distances are means over the replications."""

    replications: int
    utilisation: MeanInterval
    """The share of the vehicles' time on shift spent fetching, loading, carrying and unloading."""
    waiting: MeanInterval
    """The mean number of jobs that wait for a vehicle."""
    queue: MeanInterval
    """The mean number of jobs in all in-queues together."""
    throughput_per_hour: MeanInterval
    lead_time_seconds: MeanInterval | None
    """From release to the warehouse, of the jobs that got there."""
    open_jobs: MeanInterval
    """At the end."""
    empty_travel_share: MeanInterval | None
    """Of the distance driven."""
    job_states: dict[JobState, float]
    """The mean number of jobs in each state."""
    job_types: tuple[JobTypeFlow, ...]
    machines: tuple[MachineUse, ...]
    vehicles: tuple[VehicleUse, ...]
    job_flow: StationGraph
    vehicle_travel: StationGraph
    gridlocks: tuple[Gridlock, ...]
    trace: FloorTrace | None
    warnings: tuple[str, ...] = ()


def simulate_shift(
    shift: Shift,
    replications: int,
    trace: float = 0,
    progress: Progress = ignore_progress,
    parallel_map: ParallelMap = serial_map,
) -> ShiftOutcome:
    """Simulates the shift `replications` times, and returns utilisation, queues, lead times and flows.

    `trace` is how many seconds of the first replication are kept for a replay.
    """
    shift.check_size(replications)
    return summarise(list(parallel_map(partial(_replicate, shift, trace), range(replications), progress)))


def _replicate(shift: Shift, trace: float, number: int, progress: Progress) -> Replication:
    return run_shift(shift, number, progress, trace=trace if trace and not number else -1)


def summarise(runs: Sequence[Replication]) -> ShiftOutcome:
    shop, horizon, recorders = runs[0].shift.shop, runs[0].shift.horizon, [run.recorder for run in runs]
    responses = [run.responses() for run in runs]
    lead_times = (
        [time for times in recorder.lead_times.values() for time in times] for recorder in recorders
    )
    job_states = _shares((recorder.job_seconds for recorder in recorders), get_args(JobState)[1:-1], horizon)
    return ShiftOutcome(
        replications=len(runs),
        **{name: MeanInterval.of([response[name] for response in responses]) for name in responses[0]},
        lead_time_seconds=_interval(fmean(times) if times else None for times in lead_times),
        open_jobs=MeanInterval.of([run.open_jobs for run in runs]),
        empty_travel_share=_interval(_travel([run], shop.vehicles.ids)[1] for run in runs),
        job_states=job_states,
        job_types=tuple(_job_type_flow(runs, job_type.id) for job_type in shop.job_types),
        machines=tuple(_machine_use(runs, machine.id) for machine in shop.machines),
        vehicles=tuple(_vehicle_use(runs, name) for name in shop.vehicles.ids),
        job_flow=job_flow(shop, recorders),
        vehicle_travel=vehicle_travel(shop, recorders),
        gridlocks=tuple(run.gridlock for run in runs if run.gridlock),
        trace=floor_trace(runs[0]) if recorders[0].traced_until >= 0 else None,
        warnings=(*runs[0].warnings, *_warnings(runs)),
    )


def _interval(samples: Iterable[float | None]) -> MeanInterval | None:
    known = [sample for sample in samples if sample is not None]
    return MeanInterval.of(known) if known else None


def _shares(
    seconds: Iterable[Mapping[str, float]], states: Sequence[Any], horizon: float
) -> dict[Any, float]:
    by_run = list(seconds)
    return {state: fmean(run.get(state, 0) for run in by_run) / horizon for state in states}


def _travel(runs: Sequence[Replication], vehicles: Collection[str]) -> tuple[float, float | None]:
    """The metres of one replication, and the share of them that were driven empty."""
    driven = [0.0, 0.0]
    for run in runs:
        for (vehicle, _, _, loaded), metres in run.recorder.metres.items():
            driven[loaded] += metres * (vehicle in vehicles)
    return sum(driven) / len(runs), driven[False] / sum(driven) if any(driven) else None


def _job_type_flow(runs: Sequence[Replication], name: str) -> JobTypeFlow:
    times = [time for run in runs for time in run.recorder.lead_times.get(name, ())]
    return JobTypeFlow(
        id=name,
        completed=len(times) / len(runs),
        lead_time_seconds=fmean(times) if times else None,
        lead_time_p90_seconds=float(np.quantile(times, 0.9)) if times else None,
    )


def _machine_use(runs: Sequence[Replication], name: str) -> MachineUse:
    shift = runs[0].shift
    before, behind = np.mean([run.queue_seconds[name] for run in runs], axis=0) / shift.horizon
    states = _shares((run.machine_seconds[name] for run in runs), get_args(MachineState), shift.horizon)
    return MachineUse(
        id=name, type=shift.shop.machine[name].type, states=states, queue_in=before, queue_out=behind
    )


def _vehicle_use(runs: Sequence[Replication], name: str) -> VehicleUse:
    states = _shares(
        (run.vehicle_seconds[name] for run in runs), get_args(VehicleState), runs[0].shift.horizon
    )
    metres, empty_share = _travel(runs, [name])
    return VehicleUse(id=name, states=states, metres=metres, empty_share=empty_share)


def _warnings(runs: Sequence[Replication]) -> Iterable[str]:
    if locked := [run.gridlock for run in runs if run.gridlock]:
        yield (
            f"The shop locked up in {len(locked)} of {len(runs)} replications, as after "
            f"{locked[0].after_seconds:,.0f} s at {', '.join(locked[0].machines)}: "
            "each waits for room at another of them."
        )
    shift = runs[0].shift
    yield from shift.closed_warnings()
    arrivals = (
        shift.hours(None).between(0, shift.length) / shift.shop.interarrival.mean
        if shift.shop.interarrival
        else 0
    )
    held = fmean(run.held_jobs for run in runs)
    if arrivals and held > max(_BACKLOG_SHARE * arrivals, 10):
        yield (
            f"The shop does not keep up: about {held:,.0f} jobs are still waiting for a machine at the end. "
            "The lead time covers finished jobs only, and grows with the horizon."
        )
