"""The actual outcome of each order, from the events alone: its release, and its end or censoring time."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from math import inf

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.discovery.training_log import Window, prepare
from app.process.log import Log


@dataclass(frozen=True)
class Outcomes:
    """The actual outcomes of a log's orders. Times are seconds since 1970."""

    orders: pl.DataFrame
    """By release: `order_id`, `class`, `segment`, `release`, `end`, `watched_until` and `is_sound`.

    The end is infinite for an order that is still open, or that was lost. `watched_until` is the present or
    the order's `lost_at`, and does not depend on how the order went.
    """
    now: float
    windows: list[Window]

    def open_at(self, time: float) -> pl.DataFrame:
        return self.orders.filter(pl.col("release") <= time, pl.min_horizontal("end", "watched_until") > time)

    def released_between(self, start: float, end: float) -> pl.DataFrame:
        """After `start`, up to `end`. One that came after its own `lost_at` cannot be predicted or scored."""
        release = pl.col("release")
        return self.orders.filter(release > start, release <= end, release < pl.col("watched_until"))

    @property
    def lead_times(self) -> Floats:
        """Of the finished orders."""
        times = (self.orders["end"] - self.orders["release"]).to_numpy()
        return np.asarray(times[times < inf])


def outcomes_of(log: Log, *, as_of: datetime, open_ids: Collection[str] | None = None) -> Outcomes:
    """Returns the outcome of every order as known at `as_of`. Without `open_ids`, open ones are inferred."""
    history = prepare(log, as_of, open_ids, most_events=inf)
    orders = history.orders.select(
        "order_id",
        "class",
        "segment",
        "release",
        end=pl.when(pl.col("open") > 0.5).then(inf).otherwise("last"),
        watched_until=pl.min_horizontal("lost_at", pl.lit(history.now)),
        is_sound=history.is_sound(history.orders["release"].to_numpy()),
    )
    return Outcomes(orders, history.now, history.windows)
