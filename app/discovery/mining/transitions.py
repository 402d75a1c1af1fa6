"""Annotates each move of the flow with its context, its weight, and its wait split into delay and queue."""

import numpy as np
import polars as pl

from app.core.fields import MINUTE
from app.discovery.estimation.censoring import impute_censored
from app.discovery.estimation.demand import order_values
from app.discovery.estimation.recency import with_recency
from app.discovery.resources.workforce import Workforce
from app.discovery.training_log import TrainingLog
from app.process.checks.validation import MOST_MILESTONES

Hours = dict[str, str | None]
"""By target, the calendar in which waiting for it is counted."""


def milestones_of(events: pl.DataFrame) -> dict[str, int]:
    """A bit for each of the activities that the most orders pass."""
    orders = (
        events.group_by("activity")
        .agg(pl.n_unique("order"))
        .sort("order", "activity", descending=[True, False])
    )
    return {name: 1 << bit for bit, name in enumerate(orders["activity"].head(MOST_MILESTONES))}


def annotated_steps(
    steps: pl.DataFrame, hours: Hours, events: pl.DataFrame, history: TrainingLog, workforce: Workforce
) -> pl.DataFrame:
    """Returns the annotated moves, with those that open orders still wait for imputed.

    `steps` has the columns of `Flow.steps`.
    """
    orders = history.orders.with_columns(order_values(history.orders))
    orders = orders.select("order", "release", "class", "segment", "due_at", "value", "weight")
    steps = (
        steps.join(orders, on="order", maintain_order="left")
        .join(
            events.select("event", "agent", "end", "own_idle_until", "is_stamped"),
            on="event",
            how="left",
            maintain_order="left",
        )
        .sort("order", "enabled", "start", "event", nulls_last=True, maintain_order=True)
        .with_row_index("move")
        .with_columns(
            age=pl.col("enabled") - pl.col("release"),
            after=pl.when(pl.col("source").is_in(list(workforce.pools))).then("source"),
            source_visit=pl.int_range(1, pl.len() + 1).over("order", "source"),
            weight=pl.col("weight") * pl.col("share"),
        )
    )
    steps = _with_waits(_with_passed(steps, events), hours, workforce)
    steps = pl.concat(
        impute_censored(with_recency(own, history))
        for own in steps.partition_by("source", maintain_order=True)
    )
    return steps.sort("move").with_columns(target_visit=pl.col("move").rank("dense").over("order", "target"))


def _with_passed(steps: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """The milestones begun before each move. Of events at one instant, only those up to its source count."""
    bit = pl.col("activity").replace_strict(milestones_of(events), default=0, return_dtype=pl.Int64)
    first_time = pl.struct("order", "activity").is_first_distinct()
    so_far = events.select("order", "event", passed=(bit * first_time).cum_sum().over("order"), begun="start")
    by_time = steps.with_row_index("row").sort("enabled")
    by_time = by_time.join_asof(
        so_far.drop("event").sort("begun", maintain_order=True),
        left_on="enabled",
        right_on="begun",
        by="order",
        check_sortedness=False,
    )
    before = so_far.select("order", through=pl.col("event").cast(pl.Int64), before="passed")
    return (
        by_time.join(before, on=["order", "through"], how="left")
        .with_columns(passed=(pl.col("passed") & pl.col("before")).fill_null(0))
        .sort("row")
        .drop("row", "begun", "before")
    )


def _with_waits(steps: pl.DataFrame, hours: Hours, workforce: Workforce) -> pl.DataFrame:
    """Adds `delay`, `queue` and `unexplained` (by the event's own agent), in the target's working time."""
    calendars = steps["target"].replace_strict(hours, default=None, return_dtype=pl.String)
    enabled, ready, start = steps["enabled"], steps["ready"].fill_null(steps["start"]), steps["start"]
    own_idle = steps["own_idle_until"].fill_null(ready)
    delay = workforce.working_time(calendars, enabled, ready)
    unexplained = workforce.working_time(calendars, enabled, pl.Series(np.minimum(own_idle, ready)))
    stamped, waited = steps["is_stamped"].fill_null(False).to_numpy(), (ready - enabled).to_numpy()
    # A delay that ends as a shift begins is as long as one that ends with the shift before. A second more
    # tells them apart.
    on_the_dot = stamped & (waited > 0) & (calendars.is_not_null() & (ready % MINUTE == 0)).to_numpy()
    return steps.with_columns(
        delay=delay + on_the_dot,
        queue=workforce.working_time(calendars, ready, start),
        unexplained=np.where(stamped, waited, unexplained),
    )
