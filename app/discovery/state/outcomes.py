"""The actual outcome of each order, from the events alone: its release, and its end or censoring time."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from math import inf

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.compilation import Floats
from app.discovery.left_truncation import unbiased_orders
from app.discovery.training_log import Window, prepare
from app.process.endings import Endings
from app.process.log import Log


@dataclass(frozen=True)
class Outcomes:
    """The actual outcomes of a log's orders. Times are seconds since 1970."""

    orders: pl.DataFrame
    """By release: `order_id`, `class`, `segment`, `release`, `last_activity`, `end`, `watched_until`
    and `is_sound`.

    The end is infinite for an order that is still open, lost or cancelled. `watched_until` is the present, or
    else the order's `lost_at` or its cancellation, and does not depend on how fast the order went.
    """
    now: float
    windows: list[Window]
    ends_from: float = -inf
    """The log lacks the orders that finished before this."""

    def open_at(self, time: float) -> pl.DataFrame:
        return self.orders.filter(pl.col("release") <= time, pl.min_horizontal("end", "watched_until") > time)

    def released_between(self, start: float, end: float) -> pl.DataFrame:
        """After `start`, up to `end`. One that came after its own `lost_at` cannot be predicted or scored."""
        release = pl.col("release")
        return self.orders.filter(release > start, release <= end, release < pl.col("watched_until"))

    @property
    def unbiased(self) -> pl.DataFrame:
        """The orders whose lead times, censored or not, are a fair sample."""
        releases, ends = self.orders["release", "end"].to_numpy().T
        return self.orders.filter("is_sound", unbiased_orders(releases, ends, self.ends_from))

    @staticmethod
    def lead_time_samples(orders: pl.DataFrame) -> tuple[Floats, NDArray[np.bool_]]:
        """Each order's lead time, or its age when it was censored; and which of them have finished."""
        release, end, watched_until = orders.select("release", "end", "watched_until").to_numpy().T
        return np.where(end < inf, end, watched_until) - release, end < inf

    @property
    def lead_times(self) -> Floats:
        """Of the finished orders."""
        times = (self.orders["end"] - self.orders["release"]).to_numpy()
        return np.asarray(times[times < inf])


def outcomes_of(
    log: Log,
    *,
    as_of: datetime,
    open_ids: Collection[str] | None = None,
    timezone: str = "UTC",
    endings: Endings | None = None,
) -> Outcomes:
    """Returns the outcome of every order as known at `as_of`. Without `open_ids`, open ones are inferred."""
    history = prepare(log, as_of, open_ids, most_events=inf, timezone=timezone, endings=endings)
    known = history.orders.filter(~pl.col("is_dormant"))
    orders = known.select(
        "order_id",
        "class",
        "segment",
        "release",
        "last_activity",
        end=pl.when(pl.col("open") > 0.5).then(inf).otherwise("last"),
        watched_until=pl.min_horizontal("lost_at", "left_at", pl.lit(history.now)),
        is_sound=history.is_sound(known["release"].to_numpy()),
    )
    return Outcomes(orders, history.now, history.windows, history.ends_from)
