"""The volumes and waiting times of a process map, as the event log shows them."""

from datetime import datetime

import polars as pl

from app.core.fields import Document, Instant
from app.discovery.sequence import in_sequence
from app.process.log import FIRST_SEEN, LAST_SEEN, Log
from app.process.model import Model


class StepTraffic(Document):
    activity: str
    node: str | None
    """The model's task. Null if it has none for the activity."""
    orders: int
    visits: int
    mean_wait_seconds: float | None
    """From the order's event before, or its release, to the start. With no start times it holds the work."""
    median_wait_seconds: float | None


class PathTraffic(Document):
    source: str
    target: str
    """The activity that directly followed `source` in the same order."""
    visits: int
    mean_wait_seconds: float


class ProcessMap(Document):
    as_of: Instant
    since: Instant
    model_version: int | None = None
    orders: int
    """That began a step in the period."""
    steps: tuple[StepTraffic, ...]
    """The busiest first, as are the paths."""
    paths: tuple[PathTraffic, ...]


def process_map(model: Model, log: Log, since: datetime, as_of: datetime, timezone: str) -> ProcessMap:
    """Counts the steps that began from `since` to `as_of`, and measures the wait before each."""
    log = log.until(as_of)
    events = in_sequence(log.events, model.dated_activities, model.endings, timezone)
    ready = pl.coalesce(LAST_SEEN.shift().over("order_id"), "released_at")
    visits = (
        events.join(log.orders["order_id", "released_at"], on="order_id", how="left", maintain_order="left")
        .with_columns(
            source=pl.col("activity").shift().over("order_id"),
            wait=((FIRST_SEEN - ready).dt.total_microseconds() / 1e6).clip(lower_bound=0),
        )
        .filter(FIRST_SEEN.ge(since))
    )
    figures = {"visits": pl.len(), "mean_wait_seconds": pl.mean("wait")}
    steps = visits.group_by("activity").agg(
        **figures, orders=pl.n_unique("order_id"), median_wait_seconds=pl.median("wait")
    )
    paths = visits.drop_nulls("source").group_by("source", target="activity").agg(**figures)
    nodes = {name: task.id for task in model.tasks for name in (task.name, task.id)}
    return ProcessMap(
        as_of=as_of,
        since=since,
        orders=visits["order_id"].n_unique(),
        steps=tuple(
            StepTraffic(**row, node=nodes.get(row["activity"]))
            for row in steps.sort("visits", "activity", descending=[True, False]).to_dicts()
        ),
        paths=tuple(
            PathTraffic(**row)
            for row in paths.sort("visits", "source", "target", descending=[True, False, False]).to_dicts()
        ),
    )
