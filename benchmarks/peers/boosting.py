"""Quantile gradient boosting, on each order's age, idle time, steps, last activity, hour of week and load."""

from datetime import datetime

import numpy as np
import polars as pl
from sklearn.ensemble import HistGradientBoostingRegressor

from app.core.compilation import Floats
from app.core.fields import HOUR, WEEK
from app.discovery import Outcomes
from app.process.log import FIRST_SEEN, Log

_EXAMPLES = 40_000
_MOST_ACTIVITIES = 250


class Boosting:
    """Learns from the orders that had finished by `cut`, as they stood at random instants and on release."""

    def __init__(self, log: Log, hindsight: Outcomes, cut: datetime, levels: Floats) -> None:
        self._orders = hindsight.orders
        common = (
            log.until(cut).events["activity"].value_counts().sort("count", "activity").tail(_MOST_ACTIVITIES)
        )
        self._steps = (
            log.events.select(
                "order_id",
                begun=FIRST_SEEN.dt.epoch("us") / 1e6,
                done=pl.col("completed_at").dt.epoch("us") / 1e6,
                last=pl.col("activity").replace_strict(common["activity"], range(len(common)), default=None),
            )
            .sort("begun", "done", "last")
            .with_columns(steps=pl.int_range(1, pl.len() + 1).over("order_id"))
        )
        finished, random = self._orders.filter(pl.col("end") <= cut.timestamp()), np.random.default_rng(0)
        spans = (finished["end"] - finished["release"]).to_numpy()
        drawn = finished[random.choice(len(finished), _EXAMPLES, p=spans / spans.sum())]
        open_ones = drawn.with_columns(
            at=pl.col("release") + (pl.col("end") - pl.col("release")) * random.random(_EXAMPLES)
        )
        self._trees = {
            is_new: [
                HistGradientBoostingRegressor(
                    loss="quantile",
                    quantile=level,
                    categorical_features=None if is_new else [0],
                    random_state=0,
                ).fit(features, (rows["end"] - rows["at"]).to_numpy() / HOUR)
                for level in levels
            ]
            for is_new, rows in ((True, finished.with_columns(at="release")), (False, open_ones))
            for features in [self._features(rows, is_new)]
        }

    def predict(self, rows: pl.DataFrame, is_new: bool) -> Floats:
        """For each `order_id` and time `at`, the seconds left at each level."""
        features = self._features(rows.join(self._orders, on="order_id", maintain_order="left"), is_new)
        hours = np.column_stack([trees.predict(features) for trees in self._trees[is_new]])
        return np.asarray(np.maximum(np.sort(hours, axis=1), 0) * HOUR)

    def _features(self, rows: pl.DataFrame, is_new: bool) -> Floats:
        times, at = rows["at"].to_numpy(), pl.col("at")
        begun, ended = (
            np.searchsorted(np.sort(self._orders[side].to_numpy()), times) for side in ("release", "end")
        )
        general = np.column_stack([times % WEEK / HOUR, begun - ended])
        if is_new:
            return general
        latest = (
            rows.with_row_index()
            .sort("at")
            .join_asof(self._steps, left_on="at", right_on="begun", by="order_id", check_sortedness=False)
        )
        idle = at - pl.when(pl.col("done") <= at).then("done").otherwise("begun")
        own = latest.sort("index").select("last", "steps", age=at - pl.col("release"), idle=idle)
        return np.column_stack([own.cast(pl.Float64).to_numpy(), general])
