"""Prepares a log for learning: which orders are still open, and how much each one counts.

Three things would otherwise make orders look quicker than they are, or as they once were: open orders taken
for finished, an export that holds only the orders finished inside its period, and a process that has changed.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.process.log import FIRST_SEEN, Log

_MOST_EVENTS = 250_000
_RECENT_ORDERS = 1000  # an order's weight falls by the factor e over this many newer ones
_LEAST_WEIGHT = 0.02


class Window(NamedTuple):
    """A period of which the log holds only the orders that finished inside it."""

    start: float
    end: float
    sound_until: float
    """From here on, so many slow orders are missing that the rest look quick."""


@dataclass(frozen=True)
class TrainingLog:
    """Times are seconds since 1970."""

    events: pl.DataFrame
    """`order`, `activity`, `agent`, `start`, `end` (null while it runs); by order, then as they began."""
    orders: pl.DataFrame
    """Row `order` has `release`, `last`, `open` (a probability), `watched_until`, `weight`, and its terms."""
    now: float
    windows: list[Window]

    @property
    def weighted_events(self) -> pl.DataFrame:
        terms = self.orders.select("order", "weight", "class", "segment", "open", "watched_until")
        return self.events.join(terms, on="order", maintain_order="left")

    def is_sound(self, times: Floats) -> NDArray[np.bool_]:
        """Whether each time lies outside the ends of the windows, where truncation biases the sample."""
        sound = np.ones(len(times), bool)
        for window in self.windows:
            sound &= (times <= window.sound_until) | (times > window.end)
        return sound


def prepare(
    log: Log, as_of: datetime, open_ids: Collection[str] | None, most_events: float = _MOST_EVENTS
) -> TrainingLog:
    """Returns the newest orders up to `as_of`, with their weights and events.

    Without `open_ids`, each order gets its probability of being open.
    """
    log = log.until(as_of)
    if log.events.is_empty():
        raise InvalidInput(
            f"there are no events up to {as_of.isoformat()}; import a log or post events first"
        )
    events = log.events.select(
        "order_id", "activity", "agent", start=_seconds(FIRST_SEEN), end=_seconds(pl.col("completed_at"))
    )
    orders = _orders(events, log.orders, most_events)
    events = (
        events.join(orders.select("order_id", "order"), on="order_id")
        .drop("order_id")
        .sort("order", "start", "end", "activity", "agent", nulls_last=True)
    )
    now = _present(events, as_of.timestamp())
    if open_ids is None:
        chances = _open_chances(events, orders, now)
    else:
        chances = orders["order_id"].is_in(list(open_ids)).cast(pl.Float64).to_numpy()
    orders = _with_losses(orders.with_columns(open=chances), events, now)
    windows = _windows(orders)
    return TrainingLog(events, orders.with_columns(weight=_weights(orders, windows)), now, windows)


def _seconds(instant: pl.Expr) -> pl.Expr:
    return instant.dt.epoch("us") / 1e6


def _orders(events: pl.DataFrame, terms: pl.DataFrame, most_events: float) -> pl.DataFrame:
    """The newest orders, by release."""
    seen = events.group_by("order_id").agg(
        first=pl.min("start"), last=pl.coalesce("end", "start").max(), events=pl.len()
    )
    dates = _seconds(pl.col("released_at", "due_at", "lost_at"))
    return (
        seen.join(terms.unique("order_id").with_columns(dates), on="order_id", how="left")
        .with_columns(release=pl.min_horizontal("first", "released_at"))
        .sort("release", "order_id")
        .filter(pl.col("events").cum_sum(reverse=True) - pl.col("events") < most_events)
        .with_row_index("order")
    )


def _present(events: pl.DataFrame, as_of: float) -> float:
    """The end of observation. A gap longer than any in the log means that the log has ended."""
    times = np.sort(np.concatenate([events["start"].to_numpy(), events["end"].drop_nulls().to_numpy()]))
    return as_of if as_of - times[-1] <= np.diff(times).max(initial=0) else float(times[-1])


def _open_chances(events: pl.DataFrame, orders: pl.DataFrame, now: float) -> Floats:
    """Each order's probability of being open, by EM on how often and how soon others left the same place."""
    done_at = pl.coalesce("end", "start").cum_max().over("order")
    steps = events.with_columns(wait=pl.col("start").shift(-1).over("order") - done_at, idle=now - done_at)
    chances = np.zeros(len(orders))
    for group in steps.partition_by("activity"):
        waits, last = np.sort(group["wait"].drop_nulls().to_numpy()), group.filter(pl.col("wait").is_null())
        if len(waits) and len(last):
            longer = 1 - np.searchsorted(waits, last["idle"].to_numpy()) / len(waits)
            longer = np.maximum(longer, (last["idle"].to_numpy() < 3 * waits[-1]) / (len(waits) + 1))
            ending = 0.5
            for _ in range(100):
                still_open = (1 - ending) * longer / ((1 - ending) * longer + ending + 1e-12)
                ending = (1 - still_open).sum() / len(group)
            chances[last["order"].to_numpy()] = still_open
    longest = (orders["last"] - orders["release"]).to_numpy().max()
    running = events.filter(pl.col("end").is_null(), pl.col("start") >= now - longest)
    chances[running["order"].to_numpy()] = 1
    return chances


def _with_losses(orders: pl.DataFrame, events: pl.DataFrame, now: float) -> pl.DataFrame:
    """An order whose customer gave up would have gone on, so it is open until then, not finished."""
    safe = pl.col("lost_at").is_null() | (pl.col("lost_at") > now)
    last_activity = events.group_by("order").agg(pl.last("activity"), cut=pl.col("end").has_nulls())
    orders = orders.join(last_activity, on="order", maintain_order="left")
    went_on = events.group_by("activity").agg(times=pl.len())
    ends = orders.group_by("activity").agg(ends=pl.len()).join(went_on, on="activity")
    final = ends.filter(pl.col("ends") > 0.3 * pl.col("times"))["activity"].implode()
    lost = ~safe & (pl.col("cut") | ~pl.col("activity").is_in(final))
    return orders.with_columns(
        open=pl.when(lost).then(1.0).otherwise("open"),
        watched_until=pl.when(lost).then(pl.max_horizontal("lost_at", "last")).otherwise(now),
    ).drop("activity", "cut")


def _windows(orders: pl.DataFrame) -> list[Window]:
    """Long, busy periods that end with nothing open although orders kept coming to the last."""
    release, last = orders["release"].to_numpy(), orders["last"].to_numpy()
    still_open = (orders["open"] > 0.5).to_numpy()
    busy_until = np.maximum.accumulate(np.where(still_open, release, last))
    windows = []
    for rows in np.split(np.arange(len(orders)), np.flatnonzero(release[1:] > busy_until[:-1]) + 1):
        start, end, lead_times = release[rows[0]], busy_until[rows[-1]], last[rows] - release[rows]
        usually_open = lead_times.sum() / max(end - start, 1)
        if (
            len(rows) >= max(100, len(orders) / 10)
            and usually_open >= 8
            and still_open[rows].sum() < usually_open / 10
            and end - release[rows[-1]] < lead_times.mean() / 4
        ):
            sound_until = max(end - np.quantile(lead_times, 0.95), (start + end) / 2)
            windows.append(Window(float(start), float(end), float(sound_until)))
    return windows


def _weights(orders: pl.DataFrame, windows: list[Window]) -> Floats:
    """Newer orders count more. In a window, a slow order also stands for those like it that did not fit."""
    release, last = orders["release"].to_numpy(), orders["last"].to_numpy()
    lead_times = (last - release)[(orders["open"] < 0.5).to_numpy()]
    pace = np.median(release[100:] - release[:-100]) / 100 if len(release) > 100 else inf
    memory = max(_RECENT_ORDERS * pace, float(lead_times.mean()) if len(lead_times) else 0, 1)
    age = release[-1] - release
    weights = np.exp(-age / memory) + _LEAST_WEIGHT

    def weight_of_period(start: float, end: Floats | float) -> Floats:
        recent = memory * (np.exp((end - release[-1]) / memory) - np.exp((start - release[-1]) / memory))
        return np.asarray((end - start) * _LEAST_WEIGHT + (recent if memory < inf else end - start))

    for start, end, _ in windows:
        inside = (release >= start) & (release <= end)
        latest_release = np.maximum(end - (last - release)[inside], start + (end - start) / 5)
        weights[inside] *= weight_of_period(start, end) / weight_of_period(start, latest_release)
    return np.asarray(weights / weights.mean())
