"""Quantile gradient boosting (LightGBM) on all that is known of an order, trained afresh at each cut."""

import json
from datetime import datetime
from typing import Any

import lightgbm
import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import DAY, HOUR, WEEK
from app.discovery import Outcomes
from app.process.log import FIRST_SEEN, Log

TERMS = ("class", "customer", "segment", "attributes", "lines")

_MOST_EXAMPLES, _EXAMPLES_AN_ORDER = 20_000, 10
_FOLDS, _PRIOR_ORDERS = 5, 10
_TREES, _ORDERS_A_LEAF = 100, 20
_SETTINGS = {"objective": "quantile", "num_leaves": 15, "max_bin": 127, "num_threads": 1, "verbose": -1}


class Boosting:
    """Learns from the orders that had finished by a cut, as they stood on release and at random instants."""

    def __init__(self, log: Log, actuals: Outcomes) -> None:
        self._orders = actuals.orders.select("order_id", "release", "end")
        terms = [_flat(row) for row in log.orders.select("order_id", *TERMS).iter_rows(named=True)]
        self._terms = _table(terms or [{"order_id": ""}])
        events = log.events.sort(FIRST_SEEN, "completed_at", maintain_order=True)
        details = _table([{"event": 0} | json.loads(text or "{}") for text in events["attributes"]])
        self._details = [f"event {name}" for name in details.columns[1:]]
        self._steps = events.select(
            *("order_id", "activity", "agent"),
            *details.rename(lambda name: f"event {name}").get_columns()[1:],
            begun=FIRST_SEEN.dt.epoch("us") / 1e6,
            done=pl.col("completed_at").dt.epoch("us") / 1e6,
            previous=pl.col("activity").shift().over("order_id"),
            steps=pl.int_range(1, pl.len() + 1).over("order_id"),
        )

    def predict(self, rows: pl.DataFrame, cut: datetime, levels: Floats, from_cut: bool) -> Floats:
        """For each `order_id`, time `at` and `is_new`, the seconds left at each level.

        With `from_cut`, the number of open orders when a new one comes is not known, and is left out.
        """
        hours = np.zeros((len(rows), len(levels)))
        finished = self._orders.filter(pl.col("end") <= cut.timestamp())
        for is_new in rows["is_new"].unique():
            examples = finished.with_columns(at="release") if is_new else _at_random_ages(finished)
            left = (examples["end"] - examples["at"]).to_numpy() / HOUR
            asked, has_load = rows["is_new"] == is_new, not (is_new and from_cut)
            known, unknown = _encoded(
                self._features(examples, is_new, has_load),
                self._features(rows.filter(asked), is_new, has_load),
                np.log1p(left),
            )
            orders_a_leaf = min(_ORDERS_A_LEAF, max(len(finished) // 8, 3))
            settings = _SETTINGS | {"min_data_in_leaf": orders_a_leaf * len(examples) // len(finished)}
            data = lightgbm.Dataset(known, left, params=settings)
            hours[asked.to_numpy()] = np.column_stack(
                [
                    lightgbm.train(settings | {"alpha": level}, data, _TREES).predict(unknown, num_threads=1)
                    for level in levels
                ]
            )
        return np.asarray(np.maximum(np.sort(hours, axis=1), 0) * HOUR)

    def _features(self, rows: pl.DataFrame, is_new: bool, has_load: bool) -> pl.DataFrame:
        times, at = rows["at"].to_numpy(), pl.col("at")
        begun, ended = (
            np.searchsorted(np.sort(self._orders[side].to_numpy()), times) for side in ("release", "end")
        )
        features = (
            rows.select("order_id", "release", "at")
            .join(self._terms, on="order_id", how="left", maintain_order="left")
            .with_columns(week_hour=at % WEEK / HOUR, hour=at % DAY / HOUR, load=(begun - ended) * has_load)
        )
        if is_new:
            return features.drop("release", "at")
        is_done = pl.col("done") <= at
        return (
            features.with_row_index()
            .sort("at")
            .join_asof(self._steps, left_on="at", right_on="begun", by="order_id", check_sortedness=False)
            .sort("index")
            .with_columns(
                # What an event records may be known only when it ends.
                *(pl.when(is_done).then(name) for name in self._details),
                age=at - pl.col("release"),
                idle=at - pl.when(is_done).then("done").otherwise("begun"),
                is_done=is_done,
            )
            .drop("index", "release", "at", "begun", "done")
        )


def _flat(order: dict[str, Any]) -> dict[str, Any]:
    lines = json.loads(order.pop("lines") or "[]")
    attributes = json.loads(order.pop("attributes") or "{}")
    if lines:
        attributes |= lines[0].get("attributes", {}) | {"first product": lines[0]["product"]}
        attributes |= {"lines": len(lines), "units": sum(line["quantity"] for line in lines)}
    return order | {f"order {name}": value for name, value in attributes.items()}


def _table(rows: list[dict[str, Any]]) -> pl.DataFrame:
    """A column of numbers in text, such as a postal code, serves both as a label and as a number."""
    table = pl.DataFrame(rows, infer_schema_length=None, strict=False)
    for column in table.select(pl.col(pl.String).exclude("order_id")):
        if (numbers := column.cast(pl.Float64, strict=False)).count() == column.count():
            table = table.with_columns(numbers.alias(f"{column.name} as a number"))
    return table


def _at_random_ages(finished: pl.DataFrame) -> pl.DataFrame:
    """An order is drawn in proportion to its lead time, as it is when one looks at the open ones."""
    count, random = min(_MOST_EXAMPLES, _EXAMPLES_AN_ORDER * len(finished)), np.random.default_rng(0)
    spans = (finished["end"] - finished["release"]).to_numpy()
    drawn = finished[random.choice(len(finished), count, p=spans / spans.sum())]
    return drawn.with_columns(
        at=pl.col("release") + (pl.col("end") - pl.col("release")) * random.random(count)
    )


def _encoded(known: pl.DataFrame, unknown: pl.DataFrame, target: Floats) -> tuple[Floats, Floats]:
    """Target encoding: a label becomes the shrunken mean of its orders, out of fold for the examples."""
    labels = [name for name, kind in known.schema.items() if kind == pl.String and name != "order_id"]
    known = known.with_columns(target=target - target.mean(), fold=pl.col("order_id").rank("dense") % _FOLDS)
    both = pl.concat([known, unknown], how="diagonal_relaxed")
    for label in labels:
        orders = known.group_by(label, "order_id", "fold").agg(pl.mean("target"))
        folds = orders.group_by(label, "fold").agg(own_sum=pl.sum("target"), own_count=pl.len())
        totals = orders.group_by(label).agg(sum=pl.sum("target"), count=pl.len())
        sums = (
            both.select(label, "fold")
            .join(folds, on=[label, "fold"], how="left", nulls_equal=True, maintain_order="left")
            .join(totals, on=label, how="left", nulls_equal=True, maintain_order="left")
            .drop(label)
            .fill_null(0)
        )
        mean = (sums["sum"] - sums["own_sum"]) / (sums["count"] - sums["own_count"] + _PRIOR_ORDERS)
        # Activities are few and common, and the differences between folds would only blur them.
        if label in ("activity", "previous"):
            mean = sums["sum"] / (sums["count"] + _PRIOR_ORDERS)
        both = both.with_columns(mean.round(9).alias(label))
    matrix = both.drop("order_id", "target", "fold").cast(pl.Float64).to_numpy()
    return matrix[: len(known)], matrix[len(known) :]
