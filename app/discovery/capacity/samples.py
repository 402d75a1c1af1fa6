"""Rewrites the samples that a model is estimated from, so that they describe a fitted queue."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy

from app.core.compilation import Floats
from app.core.fields import DAY
from app.discovery.capacity.queue import Queue
from app.discovery.capacity.teams import Hours
from app.discovery.resources.attendance import calendar_name
from app.discovery.resources.workforce import Workforce, stand_in_for
from app.process.calendars import Calendar
from app.process.model import UNLIMITED, Agent


@dataclass(frozen=True)
class Samples:
    steps: pl.DataFrame
    """Those of `annotated_steps`, with the `task` that each leads to."""
    work: pl.DataFrame
    """Those of `worked_events`."""
    workforce: Workforce


def with_queue(samples: Samples, queue: Queue, hours: Hours) -> Samples:
    """The samples with the station's work, delays and agents replaced by those of `queue`."""
    steps = _with_delays(samples.steps, queue)
    return Samples(steps, _with_work(samples.work, queue), _staffed(samples.workforce, queue, hours))


def _with_work(events: pl.DataFrame, queue: Queue) -> pl.DataFrame:
    """Keeps the visits that the queue was fitted to. All count alike, since its fit took them so."""
    station = queue.station
    delays = queue.delays.mean / (station.weekly_hours[-1] if not queue.delays.around_the_clock else 7 * DAY)
    waits = np.maximum(station.sojourn - queue.work - (delays * station.weekly_hours[-1])[station.task], 0)
    fitted = pl.DataFrame({"event": station.event, "work": queue.work, "queue": waits, "weight": 1.0})
    own = events.join(fitted.select("event"), on="event", maintain_order="left").update(fitted, on="event")
    return pl.concat([events.filter(~pl.col("activity").is_in(station.tasks)), own]).sort("event")


def _with_delays(steps: pl.DataFrame, queue: Queue) -> pl.DataFrame:
    """An order that waited longer gets the longer delay, so that what the wait depends on still shows."""
    station, random = queue.station, np.random.default_rng(0)
    delay, queueing, unexplained, recency, ready = (
        steps[name].to_numpy(writable=True) for name in ("delay", "queue", "unexplained", "recency", "ready")
    )
    for task, mean, cv in zip(station.tasks, queue.delays.mean, queue.delays.cv, strict=True):
        rows = np.flatnonzero(steps["task"].eq_missing(task))
        waits, weights = delay[rows] + queueing[rows], steps["weight"].to_numpy()[rows]
        if not mean:
            delay[rows], ready[rows] = 0, steps["enabled"].to_numpy()[rows]
        elif queue.delays.around_the_clock or station.midnights is not None or not waits.std():
            delay[rows] = _as_gamma(waits + random.uniform(0, 0.01, len(rows)), weights, mean, cv)
        else:
            delay[rows] = _reshaped(waits, weights, mean, cv)
        stretch = 7 * DAY / station.weekly_hours[-1] if queue.delays.around_the_clock else 1
        queueing[rows] = max(waits.mean() * stretch - mean, 0)
        unexplained[rows], recency[rows] = delay[rows], 1
        if not queue.is_pooled and not mean:
            delay[rows], queueing[rows] = (
                waits / 2,
                waits / 2,
            )  # waiting beside a free colleague, to the policy
    return steps.with_columns(
        delay=delay,
        queue=queueing,
        unexplained=unexplained,
        recency=recency,
        ready=pl.Series(ready).fill_nan(None),
    )


def _as_gamma(waits: Floats, weights: Floats, mean: float, cv: float) -> Floats:
    order, levels = np.argsort(waits), np.empty(len(waits))
    levels[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.asarray(mean * cv**2 * scipy.special.gammaincinv(cv**-2, levels))


def _reshaped(waits: Floats, weights: Floats, mean: float, cv: float) -> Floats:
    """A power of the waits, with this mean and as nearly as may be this coefficient of variation."""

    def powered(power: float) -> Floats:
        values = (waits / waits.mean()) ** power
        return np.asarray(values / np.average(values, weights=weights))

    def excess(power: float) -> float:
        return float(np.sqrt(np.average((powered(power) - 1) ** 2, weights=weights))) - cv

    least, most = 0.05, 3.0
    return mean * powered(
        least
        if excess(least) > 0
        else most
        if excess(most) < 0
        else scipy.optimize.brentq(excess, least, most)
    )


def with_times_of_day(steps: pl.DataFrame, tasks: list[str]) -> pl.DataFrame:
    """Spreads dated orders over their day before the first queue, or all would join it at midnight."""
    if not tasks:
        return steps
    at_queue = pl.col("task").is_in(tasks).fill_null(False)
    is_first = steps.select(at_queue & (at_queue.cum_sum().over("order") == 1)).to_series().to_numpy()
    hours = is_first * np.random.default_rng(0).uniform(0, DAY, len(steps))
    return steps.with_columns(pl.col("delay", "unexplained") + hours)


def _staffed(workforce: Workforce, queue: Queue, hours: Hours) -> Workforce:
    station, calendars = queue.station, dict(workforce.calendars)

    def name_of(calendar: Calendar | None) -> str | None:
        return calendar_name(calendar, calendars) if calendar else None

    team = {
        agent.id: agent.model_copy(update={"calendar": name_of(hours[agent.id])}) for agent in station.agents
    }
    pools, agents = dict(workforce.pools), workforce.agents | team
    for task, pool in workforce.pools.items():
        if task in station.tasks and (pool[0] in workforce.stand_ins or team.keys().isdisjoint(pool)):
            pools[task] = list(team)
        elif task not in station.tasks and workforce.never_busy.intersection(pool, team):
            # A step that takes no time must not wait in the queue that its people now have.
            pools[task] = [stand_in_for(task)]
            agents[stand_in_for(task)] = Agent(id=stand_in_for(task), count=UNLIMITED)
    working = {name for pool in pools.values() for name in pool}
    idle = {name for pool in workforce.pools.values() for name in pool} - working
    delay_hours = None if queue.delays.around_the_clock else name_of(hours[None])
    return replace(
        workforce,
        agents={name: agent for name, agent in agents.items() if name not in idle},
        pools=pools,
        pool_calendars=workforce.pool_calendars | dict.fromkeys(station.tasks, delay_hours),
        calendars=calendars,
    )
