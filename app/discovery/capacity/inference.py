"""Decides for each task whether its capacity is observed, can be inferred, was stated, or is unknown."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from app.core.cancellation import checkpoint
from app.core.fields import HOUR, WEEK
from app.discovery.capacity import bounds
from app.discovery.capacity.branches import closed_again, from_the_split
from app.discovery.capacity.indirect import queue_in_aggregate, responds_to_load
from app.discovery.capacity.process_times import availability, queue_with_setups, queue_without_delay
from app.discovery.capacity.queue import Queue, no_delays, with_delays
from app.discovery.capacity.roster import (
    FEWEST_PEOPLE,
    comes_and_goes,
    head_count_of,
    learn_roster,
    with_head_count,
)
from app.discovery.capacity.samples import Samples, with_queue, with_times_of_day
from app.discovery.capacity.stated import as_stated, concerns, is_stated
from app.discovery.capacity.station import Station
from app.discovery.capacity.teams import FEWEST_VISITS, station_of, teams
from app.discovery.estimation.parameters import needs_delay
from app.discovery.training_log import TrainingLog
from app.process.capacity.knowledge import StatedCapacity, TaskCapacity
from app.process.model import UNLIMITED

_MOST_SEATS, _MOST_SEATS_IN_AGGREGATE = 200, 25
_VISITS_FOR_A_ROSTER = 30_000
_FULLY_AVAILABLE, _NOTABLE_LOAD = 0.92, 0.2
_NEGLIGIBLE = 0.03  # of the lead time


def learn_capacity(
    samples: Samples,
    history: TrainingLog,
    stated: StatedCapacity,
    branches: Mapping[str, str],
    *,
    infer: bool,
) -> tuple[Samples, dict[str, TaskCapacity]]:
    """Returns the samples with each hidden queue made explicit, and what is known of each task's capacity.

    `branches` gives the split of each entry to a parallel branch. Without `infer`, none is inferred.
    """
    original, workforce = samples.steps, samples.workforce
    samples = replace(samples, steps=from_the_split(original, branches))
    arrivals = samples.steps.drop_nulls("event").select("event", arrival="enabled")
    done = samples.work.drop_nulls("end").join(arrivals, on="event", maintain_order="left")
    done = done.select("event", "activity", "agent", "arrival", "start", "end", "work")
    visits = {task: own for (task,), own in done.group_by("activity", maintain_order=True)}
    evident = _evident(samples, visits)
    can_queue = {
        task: own for task, own in visits.items() if task in stated.per_day or _can_queue(task, own, history)
    }
    ages = original.group_by("order").agg((pl.col("end") - pl.col("release")).max())
    lead_times = float(ages["end"].sum())
    capacities, queued = dict[str, TaskCapacity](), list[str]()
    head_counts: dict[tuple[str, ...], pl.DataFrame] = {}
    for tasks in teams(can_queue, workforce, history.dated):
        checkpoint()
        own, is_told = pl.concat(visits[task] for task in tasks), concerns(stated, tasks, workforce)
        is_open = infer and len(own) >= FEWEST_VISITS and not evident.issuperset(tasks)
        may_rotate = infer and len(own) >= FEWEST_VISITS and own["agent"].n_unique() >= FEWEST_PEOPLE
        if not (is_told or is_open or may_rotate):
            continue
        station, hours = station_of(tasks, own, workforce, history.dated, stated, history.now)
        slack = _NEGLIGIBLE * lead_times / len(own) * station.weekly_hours[-1] / WEEK
        roster, stay = next((stated.roster[task] for task in tasks if task in stated.roster), None), None
        if roster:
            station, hours = with_head_count(station, head_count_of(roster), workforce.timezone)
        inferred = None
        if may_rotate and not roster and not stated.availability and comes_and_goes(station):
            weeks, _ = station_of(
                tasks, own, workforce, history.dated, stated, history.now, _VISITS_FOR_A_ROSTER
            )
            if found := learn_roster(weeks, workforce.timezone):
                inferred, hours, stay = found.queue, found.hours, found.stay
                head_counts |= found.head_counts
        if is_open and not (roster or inferred):
            inferred = queue_with_setups(station, samples.work, history) or _inferred(station, slack)
        queue = as_stated(station, inferred, stated) if is_told else inferred
        if queue and not is_told and queue.load < _NOTABLE_LOAD and not _is_hidden_by_nights(queue):
            # So short a queue hardly hides the delay before it, which is then best left as it was seen.
            if queue.basis == "observed":
                evident.update(task for task in tasks if workforce.pools[task][0] not in workforce.stand_ins)
        elif queue:
            samples, queued = with_queue(samples, queue, hours), queued + tasks
            capacities |= {
                task: capacity.model_copy(update={"stay": stay and round(stay)})
                for task, capacity in bounds.of_queue(queue)
                if inferred or task in evident or is_stated(stated, task, workforce)
            }
    steps = closed_again(samples.steps, original, branches, queued)
    steps = with_times_of_day(steps, [task for task in queued if task in history.dated])
    by_agent = {agent: own for (agent,), own in done.group_by("agent")}
    for task in visits.keys() - capacities.keys():
        pool = workforce.pools[task]
        capacities[task] = (
            bounds.observed(visits[task], by_agent, pool, workforce)
            if task in evident
            else bounds.unknown(visits[task], pool, workforce, can_queue=task in can_queue)
        )
    staffed = replace(samples.workforce, head_counts=head_counts)
    return replace(samples, steps=steps, workforce=staffed), {task: capacities[task] for task in visits}


def _evident(samples: Samples, visits: dict[str, pl.DataFrame]) -> set[str]:
    """The tasks whose waiting the logged work of their agents explains."""
    workforce, evident = samples.workforce, set()
    for (task,), steps in samples.steps.drop_nulls("task").group_by("task"):
        work = float(visits[task]["work"].to_numpy().mean()) if task in visits else 0
        is_limited = all(workforce.agents[name].count < UNLIMITED for name in workforce.pools[task])
        if work and is_limited and task not in workforce.stamped and not needs_delay(steps, work):
            evident.add(task)
    return evident


def _can_queue(task: str, visits: pl.DataFrame, history: TrainingLog) -> bool:
    """Not a step that takes no time, that is done for many orders at once, or that has a date among times."""
    if task in history.dated:
        return not history.dated[task] and bool((visits["end"] > visits["arrival"]).any())
    takes_time = (visits["end"] > visits["arrival"] + 1).to_numpy().mean() > 0.2
    return bool(takes_time and visits["end"].n_unique() > len(visits) / 2)


def _crowds_mornings(station: Station) -> bool:
    """Whether most visits begin as the station opens."""
    return bool((station.between(station.start - HOUR, station.start) < HOUR / 2).mean() > 0.5)


def _is_hidden_by_nights(queue: Queue) -> bool:
    """A delay that ends at night seems to have ended with the shift before, and so to be far shorter."""
    is_delayed = queue.delays.around_the_clock and bool(queue.delays.mean.any())
    return queue.basis == "observed" and is_delayed and _crowds_mornings(queue.station)


def _inferred(station: Station, slack: float) -> Queue | None:
    """Takes the most direct evidence that there is."""
    if (
        station.seats > _MOST_SEATS
        or station.weeks < 1
        or station.weekly_hours[-1] <= HOUR * station.weekly_days  # a job at set times, which is a batch
        or not np.bincount(station.task, minlength=len(station.tasks)).all()
    ):
        return None
    share = availability(station) if station.has_starts else None
    if share and share >= _FULLY_AVAILABLE:
        error = station.logged_work.std() / station.logged_work.mean() / np.sqrt(len(station))
        queue = Queue(station, station.logged_work, no_delays(station), "observed", float(error))
        unexplained = station.by_task(station.sojourn - queue.sojourns().mean(axis=0))
        is_hidden = queue.load >= _NOTABLE_LOAD or _crowds_mornings(station)
        return with_delays(queue, (unexplained > 0.2 * station.by_task(station.sojourn)) & is_hidden)
    if station.midnights is None and station.has_headcount and (found := queue_without_delay(station, slack)):
        return found
    if station.seats > _MOST_SEATS_IN_AGGREGATE and station.has_headcount:
        return None
    if station.weeks < 4 or not responds_to_load(station):
        return None
    return queue_in_aggregate(station, share and station.load(station.logged_work.mean()) / share)
