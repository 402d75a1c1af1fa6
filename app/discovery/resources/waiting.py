"""Tells waiting for an agent from waiting for something outside.

If a task's agents were all busy or away from some moment until it began, the order may have been in their
queue since then. Before that moment somebody was free and did not take it, so something else held it up.
"""

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import MINUTE
from app.discovery.resources.workforce import Workforce

_Periods = tuple[Floats, Floats]

_CHANGEOVER = 5.0  # seconds between two tasks that do not make an agent idle
_SHIFT_SLACK = 15 * MINUTE


def with_idle_times(events: pl.DataFrame, workforce: Workforce, now: float) -> pl.DataFrame:
    """Adds the last moment before each start at which any agent of the activity was free, and its own."""
    work = events.drop_nulls("agent").partition_by("agent", as_dict=True)
    taken = {
        name: _taken(work.get((name,), events.clear()), name, workforce, now) for name in workforce.agents
    }
    starts = events["start"].to_numpy()
    any_idle, own_idle = starts.copy(), starts.copy()
    numbered = events.with_row_index("row")
    for (activity,), group in numbered.group_by("activity"):
        pool, rows = [taken[name] for name in workforce.pools[activity]], group["row"].to_numpy()
        any_idle[rows] = _since(_covered_by(pool, len(pool)), starts[rows])
    for (name,), group in numbered.filter(pl.col("agent").is_in(list(taken))).group_by("agent"):
        rows = group["row"].to_numpy()
        own_idle[rows] = _since(taken[name], starts[rows])
    return events.with_columns(idle_until=any_idle, own_idle_until=own_idle)


def _taken(work: pl.DataFrame, agent: str, workforce: Workforce, now: float) -> _Periods:
    """When the agent had no free seat or was off shift."""
    lost_at = pl.when(pl.col("watched_until").is_between("start", now, closed="left")).then("watched_until")
    work = work.with_columns(end=pl.coalesce("end", lost_at))
    work = work.filter(pl.col("end").is_not_null() | (pl.col("start") == pl.max("start")))
    tasks = work["start"].to_numpy(), work["end"].fill_null(now).to_numpy() + _CHANGEOVER
    off_from, off_until = workforce.time_off(agent)
    off = off_from - _SHIFT_SLACK, off_until + _SHIFT_SLACK
    return _covered_by([_covered_by([tasks], workforce.agents[agent].count), off], 1)


def _covered_by(periods: list[_Periods], least: int) -> _Periods:
    """The periods in which at least so many of the given ones hold."""
    starts, ends = (np.concatenate(side) for side in zip(*periods, strict=True))
    times = np.concatenate([starts, ends])
    order = np.argsort(times, kind="stable")
    enough = np.cumsum(np.where(order < len(starts), 1, -1)) >= least
    changes = times[order][np.flatnonzero(np.diff(enough, prepend=False))]
    return changes[0::2], changes[1::2]


def _since(periods: _Periods, times: Floats) -> Floats:
    """For each time, the start of the period that runs up to it; the time itself if there is none."""
    starts, ends = np.append(-np.inf, periods[0]), np.append(-np.inf, periods[1])
    index = np.searchsorted(starts, times) - 1
    return np.where(ends[index] >= times, starts[index], times)
