"""Splits the wait before a task into queueing and outside (extraneous) delay, by agent availability.

If a task's agents were all busy or away from some moment until it began, the order may have been in their
queue since then. Before that moment somebody was free and did not take it, so something else held it up.
Discovery and the observed load both use this one split.
"""

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import MINUTE
from app.core.step_function import Intervals
from app.discovery.resources.workforce import Workforce

_CHANGEOVER = 5.0  # seconds between two tasks that do not make an agent idle
_SHIFT_SLACK = 15 * MINUTE  # nor does coming a little late or leaving a little early


def with_idle_times(events: pl.DataFrame, workforce: Workforce, now: float) -> pl.DataFrame:
    """Adds the last idle moment before a start, of its pool (`idle_until`) and agent (`own_idle_until`).

    An event that `is_stamped` shows no queue.
    """
    work = events.drop_nulls("agent").partition_by("agent", as_dict=True)
    unavailable = {
        name: _unavailable(work.get((name,), events.clear()), name, workforce, now)
        for name in workforce.agents
    }
    starts = events["start"].to_numpy()
    any_idle, own_idle = starts.copy(), starts.copy()
    numbered = events.with_row_index("row")
    for (activity,), group in numbered.group_by("activity"):
        pool, rows = [unavailable[name] for name in workforce.pools[activity]], group["row"].to_numpy()
        any_idle[rows] = last_idle(all_unavailable(pool), starts[rows])
    for (name,), group in numbered.filter(pl.col("agent").is_in(list(unavailable))).group_by("agent"):
        rows = group["row"].to_numpy()
        own_idle[rows] = last_idle(unavailable[name], starts[rows])
    stamped = events["activity"].is_in(list(workforce.stamped)).to_numpy()
    any_idle[stamped] = own_idle[stamped] = starts[stamped]
    return events.with_columns(idle_until=any_idle, own_idle_until=own_idle, is_stamped=stamped)


def _unavailable(work: pl.DataFrame, agent: str, workforce: Workforce, now: float) -> Intervals:
    """The agent's unavailable periods. An unfinished task lasts until now, or until its order was lost."""
    lost_at = pl.when(pl.col("watched_until").is_between("start", now, closed="left")).then("watched_until")
    work = work.with_columns(end=pl.coalesce("end", lost_at))
    work = work.filter(pl.col("end").is_not_null() | (pl.col("start") == pl.max("start")))
    tasks = work["start"].to_numpy(), work["end"].fill_null(now).to_numpy()
    return unavailable_periods(tasks, workforce.agents[agent].count, workforce.time_off(agent))


def unavailable_periods(tasks: Intervals, seats: int, off_shift: Intervals) -> Intervals:
    """When an agent could not have taken a task: all `seats` were busy or changing over, or off shift."""
    busy = _covered_by([(tasks[0], tasks[1] + _CHANGEOVER)], seats)
    return _covered_by([busy, (off_shift[0] - _SHIFT_SLACK, off_shift[1] + _SHIFT_SLACK)], 1)


def all_unavailable(pool: list[Intervals]) -> Intervals:
    """When no agent of a pool could have taken a task, from the unavailable periods of each."""
    return _covered_by(pool, len(pool))


def _covered_by(periods: list[Intervals], least: int) -> Intervals:
    """The periods in which at least so many of the given ones hold."""
    starts, ends = (np.concatenate(side) for side in zip(*periods, strict=True))
    times = np.concatenate([starts, ends])
    order = np.argsort(times, kind="stable")
    enough = np.cumsum(np.where(order < len(starts), 1, -1)) >= least
    changes = times[order][np.flatnonzero(np.diff(enough, prepend=False))]
    return changes[0::2], changes[1::2]


def last_idle(unavailable: Intervals, times: Floats) -> Floats:
    """For each time, the last idle moment up to it. Waiting before that is delay, and after it queueing."""
    starts, ends = np.append(-np.inf, unavailable[0]), np.append(-np.inf, unavailable[1])
    index = np.searchsorted(starts, times) - 1
    return np.where(ends[index] >= times, starts[index], times)
