"""Benchmark fixtures: twins of the sample process with a given history and number of open orders."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import count

import polars as pl

from app.analysis import sample_history
from app.examples import example_model
from app.formats import write_events_csv
from app.process.log import INSTANT, Log
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.backend import Backend
from app.store.history.orders import twins_with_unclassified
from benchmarks.serving import Served

NOW = datetime(2026, 1, 14, 12, tzinfo=UTC)
MODEL = example_model("order-to-cash")
DAYS = 35
_TICKS = count(1)


def new_instant() -> dict[str, str]:
    """An `as_of` that nobody has asked about, so that no remembered state serves."""
    return {"as_of": (NOW + timedelta(microseconds=next(_TICKS))).isoformat()}


def past_events() -> pl.DataFrame:
    """About 10,000, of orders that have ended."""
    log, snapshot = sample_history(MODEL, until=NOW - timedelta(days=2), days=DAYS)
    return log.events.filter(~pl.col("order_id").is_in([order.id for order in snapshot.orders]))


def stock(served: Served, twin: str, past: pl.DataFrame, open_orders: int) -> None:
    """The open orders are copies of past ones, each cut off after one to five of its steps."""
    step = pl.int_range(pl.len()).over("order_id")
    number = pl.col("order_id").rank("dense")
    begun = (
        past.drop_nulls("completed_at").sort("started_at").filter(number <= open_orders, step <= number % 5)
    )
    to_now = NOW - pl.col("completed_at").max().over("order_id")
    begun = begun.with_columns(pl.col(INSTANT) + to_now, pl.col("order_id") + "-open")
    releases = begun.group_by("order_id").agg(pl.col("started_at").min()).sort("order_id")
    snapshot = Snapshot(
        as_of=NOW, orders=tuple(SnapshotOrder(id=name, released_at=at) for name, at in releases.rows())
    )
    base = f"/v1/twins/{twin}"
    served.client.put(base, json={"clock": "replay"}).raise_for_status()
    served.client.put(f"{base}/model", json=MODEL.model_dump(mode="json")).raise_for_status()
    served.job(twin, "imports", content=write_events_csv(Log(pl.concat([past, begun]))))
    served.client.post(f"{base}/snapshots", json=snapshot.model_dump(mode="json")).raise_for_status()
    if len(served.client.get(f"{base}/state").json()["orders"]) != open_orders:
        raise RuntimeError(f"the twin does not have {open_orders} open orders")


def earlier_copies(past: pl.DataFrame, events: int) -> pl.DataFrame:
    copies = (
        past.with_columns(pl.col(INSTANT) - timedelta(days=DAYS * n), pl.col("order_id") + f"-{n}")
        for n in range(1, events // len(past) + 2)
    )
    return pl.concat(copies).head(events)


def await_closures(backend: Backend) -> None:
    while True:
        with backend.engine.begin() as db:
            if not twins_with_unclassified(db):
                return
        time.sleep(0.2)


def milliseconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - began)
