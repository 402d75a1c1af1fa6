"""Prepares a log for learning: which orders are still open, and how much each one counts.

Three things would otherwise make orders look quicker or slower than they are, or as they once were: open
orders taken for finished, an export that selects orders by their end, and a process that has changed.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.discovery.estimation.open_orders import dormant_after, open_chances
from app.discovery.left_truncation import ends_known_from, has_caught_up, unbiased_orders
from app.discovery.sequence import Dated, dated_activities, in_sequence
from app.process.endings import Endings, endings_in
from app.process.log import FIRST_SEEN, Log

_MOST_EVENTS = 250_000
_RECENT_ORDERS = 1000  # an order's weight falls by the factor e over this many newer ones
_LEAST_WEIGHT, _BIASED_WEIGHT = 0.02, 0.001
_MOST_EMPTY = 0.01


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
    """Row `order` has `release`, `last`, `open` (a probability), `watched_until`, `weight`, and its terms.

    `left_at` is when it was cancelled or held. `is_dormant` says that it is open but will hardly ever finish.
    """
    now: float
    windows: list[Window]
    endings: Endings = field(default_factory=Endings)
    final: tuple[str, ...] = ()
    """The finishing activities, or else those that nothing follows."""
    dated: Dated = field(default_factory=dict)
    ends_from: float = -inf
    """The log lacks the orders that finished before this."""
    dormant_after: dict[str, float] = field(default_factory=dict)
    """By last activity, the inactivity from which an open order will most likely never go on."""

    @property
    def ends_on_dates(self) -> bool:
        """Whether orders end with an activity that has a date alone."""
        finished = self.orders.filter(pl.col("open") < 0.5)
        last = (finished if len(finished) else self.orders)["last_activity"]
        return bool(last.is_in(list(self.dated)).sum() > len(last) / 2)

    @property
    def rests_on_finished(self) -> bool:
        """Whether it is left-truncated so lately that only the finished orders are a fair sample."""
        return not has_caught_up(*_spans_of(self.orders), self.ends_from)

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
    log: Log,
    as_of: datetime,
    open_ids: Collection[str] | None,
    most_events: float = _MOST_EVENTS,
    *,
    timezone: str = "UTC",
    endings: Endings | None = None,
) -> TrainingLog:
    """Returns the newest orders up to `as_of`, with their weights and events.

    Without `open_ids` or a finishing activity, each order gets its probability of being open.
    """
    log = log.until(as_of)
    endings = endings_in(log.events, endings)
    dated = dated_activities(log.events, timezone, endings.finishing)
    events = in_sequence(log.events.drop("attributes"), dated, endings, timezone).select(
        "order_id", "activity", "agent", start=_seconds(FIRST_SEEN), end=_seconds(pl.col("completed_at"))
    )
    cancels = pl.col("activity").is_in(list(endings.cancelling))
    events, cancelled = events.filter(~cancels), events.filter(cancels).select("order_id", left_at="start")
    if events.is_empty():
        raise InvalidInput(
            f"there are no events up to {as_of.isoformat()}; import a log or post events first"
        )
    orders = _orders(events, log.orders, most_events)
    stopped = log.stopped.join(orders, on="order_id").select(
        "order_id", left_at=pl.max_horizontal(_seconds(pl.col("since")), "last")
    )
    departures = pl.concat([cancelled, stopped]).group_by("order_id").min()
    orders = orders.join(departures, on="order_id", how="left", maintain_order="left")
    events = (
        events.join(orders.select("order_id", "order"), on="order_id", maintain_order="left")
        .drop("order_id")
        .sort("order", maintain_order=True)
    )
    now = _present(events, as_of.timestamp())
    if endings.finishing:
        final = list(endings.finishing)
        is_done = pl.col("last_activity").is_in(final) & pl.col("is_at_rest")
        chances = orders.select(~is_done).to_series().cast(pl.Float64).to_numpy()
    else:
        chances, final = open_chances(events, orders, now)
    if open_ids is not None:
        chances = orders["order_id"].is_in(list(open_ids)).cast(pl.Float64).to_numpy()
    orders = _with_losses(orders.with_columns(open=chances), events, now)
    limits = dormant_after(events, orders, now) if endings.finishing else {}
    orders = _with_departures(orders, now, limits)
    windows = _windows(orders)
    releases, ends = _spans_of(orders)
    since = ends_known_from(releases, ends, now)
    # Among the finished orders the newest are the quick ones, so they must not count more.
    recency = _weights(orders, windows) if has_caught_up(releases, ends, since) else 1
    weights = np.where(unbiased_orders(releases, ends, since), recency, _BIASED_WEIGHT)
    orders = orders.with_columns(weight=weights / weights.mean())
    return TrainingLog(events, orders, now, windows, endings, tuple(final), dated, since, limits)


def _spans_of(orders: pl.DataFrame) -> tuple[Floats, Floats]:
    """Each order's release and end, which is infinite while it is open."""
    return orders["release"].to_numpy(), np.where(orders["open"] > 0.5, inf, orders["last"])


def _seconds(instant: pl.Expr) -> pl.Expr:
    return instant.dt.epoch("us") / 1e6


def _orders(events: pl.DataFrame, terms: pl.DataFrame, most_events: float) -> pl.DataFrame:
    """The newest orders, by release."""
    seen = events.group_by("order_id").agg(
        first=pl.min("start"),
        last=pl.coalesce("end", "start").max(),
        events=pl.len(),
        last_activity=pl.last("activity"),
        is_at_rest=pl.last("end").is_not_null(),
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


def _with_departures(orders: pl.DataFrame, now: float, dormant_after: dict[str, float]) -> pl.DataFrame:
    """A cancelled order is censored then. So is, at its last event, one that was evidently never closed."""
    patience = pl.col("last_activity").replace_strict(dormant_after, default=inf, return_dtype=pl.Float64)
    is_watched = pl.col("left_at").is_null() & (pl.col("watched_until") == now)
    is_dormant = is_watched & (pl.col("open") > 0.5) & (pl.col("last") < now - patience)
    until = pl.coalesce("left_at", pl.when(is_dormant).then("last"))
    return orders.with_columns(
        is_dormant=is_dormant,
        open=pl.when(until.is_null()).then("open").otherwise(1.0),
        watched_until=pl.min_horizontal("watched_until", until),
    )


def _windows(orders: pl.DataFrame) -> list[Window]:
    """Long, busy periods that end with nothing open although orders kept coming to the last.

    A process may also simply run empty. But then it does so often, or no orders are missing from the end.
    """
    release, last = orders["release"].to_numpy(), orders["last"].to_numpy()
    still_open = (orders["open"] > 0.5).to_numpy()
    busy_until = np.maximum.accumulate(np.where(still_open, release, last))
    periods = np.split(np.arange(len(orders)), np.flatnonzero(release[1:] > busy_until[:-1]) + 1)
    windows = []
    for rows in periods if len(periods) <= max(_MOST_EMPTY * len(orders), 5) else ():
        start, end, lead_times = release[rows[0]], busy_until[rows[-1]], last[rows] - release[rows]
        usually_open = lead_times.sum() / max(end - start, 1)
        if (
            len(rows) >= max(100, len(orders) / 10)
            and usually_open >= 8
            and still_open[rows].sum() < usually_open / 10
            and end - release[rows[-1]] < lead_times.mean() / 4
            and _lacks_slow_orders(release[rows], lead_times, end)
        ):
            sound_until = max(end - np.quantile(lead_times, 0.95), (start + end) / 2)
            windows.append(Window(float(start), float(end), float(sound_until)))
    return windows


def _lacks_slow_orders(releases: Floats, lead_times: Floats, end: float) -> bool:
    """Whether the last orders are about as few as had time to finish, and not as many as usually come."""
    span = lead_times.mean()
    usual = len(releases) * span / max(end - releases[0], 1)
    in_time = np.maximum(1 - lead_times / span, 0).mean()
    return bool((releases > end - span).sum() < usual * (1 + in_time) / 2)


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
