"""A log's events as each order's records, which token replay reads."""

from datetime import UTC, datetime, timedelta

import polars as pl

from app.discovery.sequence import in_sequence
from app.discovery.state.replay import Record
from app.process.model import Model

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def records_by_order(model: Model, events: pl.DataFrame, timezone: str) -> dict[str, list[Record]]:
    table = in_sequence(events, model.dated_activities, model.endings, timezone).select(
        "order_id", "activity", "agent", pl.col("started_at", "completed_at").dt.epoch("us") / 1e6
    )
    names, *fields = (column.to_list() for column in table)
    records: dict[str, list[Record]] = {}
    for order, record in zip(names, map(Record._make, zip(*fields, strict=True)), strict=True):
        records.setdefault(order, []).append(record)
    return records


def first_seen(record: Record) -> float:
    return (record.completed_at or 0.0) if record.started_at is None else record.started_at


def last_seen(record: Record) -> float:
    return (record.started_at or 0.0) if record.completed_at is None else record.completed_at


def instant_at(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)
