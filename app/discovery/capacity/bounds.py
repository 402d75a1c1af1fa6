"""What can be said of each task's capacity, with a range."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import WEEK
from app.core.statistics import rank_correlation
from app.discovery.capacity.queue import Queue
from app.discovery.capacity.station import without_weekly_pattern
from app.discovery.capacity.teams import NEWEST_VISITS
from app.discovery.resources.workforce import Workforce
from app.process.capacity.knowledge import Basis, TaskCapacity
from app.process.model import UNLIMITED

_Z, _NOTABLE_CORRELATION = 2.0, 0.2
_MOST_HIDDEN_LOAD, _LEAST_HIDDEN_LOAD = 0.9, 0.05


def of_queue(queue: Queue) -> Iterator[tuple[str, TaskCapacity]]:
    station = queue.station
    rates = np.bincount(station.task, minlength=len(station.tasks)) / station.weeks
    for task, rate, sojourn in zip(
        station.tasks, rates, station.by_task(station.end - station.arrival), strict=True
    ):
        known = _known(queue.basis, rate, queue.load, queue.error)
        yield task, known.model_copy(update={"sojourn": round(float(sojourn), 3)})


def _known(basis: Basis, rate: float, load: float, error: float) -> TaskCapacity:
    most = rate / max(load, 1e-6)
    low, per_week, high = (float(f"{most * np.exp(side * _Z * error):.4g}") for side in (-1, 0, 1))
    return TaskCapacity(basis=basis, per_week=per_week, low=low, high=high, load=round(load, 3))


def observed(
    visits: pl.DataFrame, by_agent: dict[str, pl.DataFrame], pool: list[str], workforce: Workforce
) -> TaskCapacity:
    """From the logged work of the task's agents, on all their tasks, during its newest visits."""
    visits = visits.sort("arrival").tail(NEWEST_VISITS)
    first, last = visits["arrival"][0], max(visits["end"].to_numpy().max(), visits["arrival"][0] + 1)
    agents = [workforce.agents[name] for name in pool]
    hours = workforce.working_time(
        pl.Series([agent.calendar for agent in agents], dtype=pl.String),
        *(pl.Series([float(time)] * len(agents)) for time in (first, last)),
    )
    done = pl.concat([visits.clear(), *(by_agent[name] for name in pool if name in by_agent)])
    work = done.filter(pl.col("end").is_between(first, last))["work"].to_numpy()
    work = work if work.any() else visits["work"].to_numpy()
    load = work.sum() / max(hours @ [agent.count * agent.speed for agent in agents], work.sum(), 1)
    error = work.std() / work.mean() / np.sqrt(len(work)) if len(work) > 1 else 0.5
    return _known("observed", len(visits) / (last - first) * WEEK, float(load), float(error))


def unknown(visits: pl.DataFrame, pool: list[str], workforce: Workforce, *, can_queue: bool) -> TaskCapacity:
    """The least capacity is that at which a queue would be as long as the waits leave room for.

    Neighbours in a queue wait alike, by about its mean wait squared, so their covariance bounds that wait.
    Sakasegawa's approximation for M/M/m turns it into a load.
    """
    visits = visits.sort("arrival").tail(NEWEST_VISITS)
    agents = [workforce.agents[name] for name in pool]
    calendars = pl.Series([agents[0].calendar] * len(visits), dtype=pl.String)
    waits = workforce.working_time(calendars, visits["arrival"], visits["start"])
    period = (
        visits["arrival"].head(1),
        pl.Series([max(visits["end"].to_numpy().max(), visits["arrival"][0] + 1)]),
    )
    rate = len(visits) / (period[1][0] - period[0][0]) * WEEK
    seats = max(sum(1 if agent.count == UNLIMITED else agent.count for agent in agents), 1)
    loads = np.linspace(0.01, _MOST_HIDDEN_LOAD, 90)
    works = loads * seats * workforce.working_time(calendars.head(1), *period)[0] / len(visits)
    queueing = loads ** (np.sqrt(2 * seats + 2) - 1) / (seats * (1 - loads)) * works
    centred = (
        without_weekly_pattern(waits, visits["arrival"].to_numpy())
        if len(waits) >= 1000
        else waits - waits.mean()
    )
    shared = centred[1:] @ centred[:-1] / len(waits) + _Z * centred.var() / np.sqrt(len(waits))
    logged = float(visits["work"].to_numpy().mean())
    allowed = (queueing <= np.sqrt(max(shared, 0))) & (queueing + works <= waits.mean() + logged)
    allowed &= (loads >= _LEAST_HIDDEN_LOAD) & (works > logged)
    if can_queue and _grow_with_backlog(centred, visits):
        # Whatever the model, more people or hours than the log shows cannot then be taken for granted.
        work = max(works[-1], logged)
        return TaskCapacity(basis="unknown", low=float(f"{rate:.4g}"), most_work=round(float(work), 3))
    if not can_queue or not allowed.any():
        return TaskCapacity(basis="unknown", low=float(f"{rate:.4g}"))
    load, work = loads[allowed][-1], works[allowed][-1]
    return TaskCapacity(basis="unknown", low=float(f"{rate / load:.4g}"), most_work=round(float(work), 3))


def _grow_with_backlog(waits: Floats, visits: pl.DataFrame) -> bool:
    """Whether an order that finds more others there clearly waits longer."""
    arrivals, ends = visits["arrival"].to_numpy(), np.sort(visits["end"].to_numpy())
    backlog = np.arange(len(visits)) - np.searchsorted(ends, arrivals, side="right")
    independent = len(visits) / (
        1 + 2 * max(backlog.mean(), 0)
    )  # those who are there together share their luck
    correlation = rank_correlation(waits, without_weekly_pattern(backlog.astype(float), arrivals))
    return bool(correlation > max(_NOTABLE_CORRELATION, _Z / np.sqrt(independent)))
