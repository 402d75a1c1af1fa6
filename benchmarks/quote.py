"""What HTTP, Celery and Postgres add to a quote, and how that grows with history and with open orders."""

import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime, timedelta
from importlib import import_module
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import polars as pl

from app.analysis import QuoteRequest, sample_history
from app.examples import example_model
from app.formats import write_events_csv
from app.process.log import INSTANT, Log
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.backend import Backend
from app.services.quotes import quote_in
from app.services.states import load_situation
from app.services.twins import require_twin
from app.simulation import replicate
from app.store.orders import twins_with_unjudged
from benchmarks import Figures
from benchmarks.serving import Served, serving

NOW = datetime(2026, 1, 14, 12, tzinfo=UTC)
MODEL = example_model("order-to-cash")
DAYS = 35  # about 10,000 events
MILLION = 1_000_000
TRIALS = 30


def run() -> Figures:
    log, snapshot = sample_history(MODEL, until=NOW - timedelta(days=2), days=DAYS)
    past = log.events.filter(~pl.col("order_id").is_in([order.id for order in snapshot.orders]))
    with TemporaryDirectory(prefix="ordertwin-benchmark-") as folder:
        with serving(Path(folder)) as served, closing(Backend(served.service.settings)) as backend:
            figures = _measure(served, backend, past)
        with serving(Path(folder)) as again:
            return figures | {"second_start_seconds": again.start_seconds}


def _measure(served: Served, backend: Backend, past: pl.DataFrame) -> Figures:
    _stock(served, "usual", past, open_orders=30)
    _stock(served, "crowded", past, open_orders=300)
    _await_judgements(backend)
    first = _milliseconds(lambda: served.job("usual", "quotes"))
    quote, kernel = _quote_and_kernel(served, backend, "usual")
    crowded, _ = _quote_and_kernel(served, backend, "crowded")

    file = write_events_csv(Log(_earlier_copies(past)))
    imported = _milliseconds(lambda: served.job("usual", "imports", content=file))
    judged = _milliseconds(lambda: _await_judgements(backend))
    large, large_kernel = _quote_and_kernel(served, backend, "usual")
    return {
        "events_at_first": len(past),
        "first_quote_ms": first,
        "quote_ms": quote,
        "kernel_ms": kernel,
        "overhead_ms": quote - kernel,
        "quote_ms_million_events": large,
        "overhead_ms_million_events": large - large_kernel,
        "history_growth_ratio": large / quote,
        "quote_ms_300_orders": crowded,
        "open_orders_ratio": crowded / quote,
        "import_million_rows_seconds": imported / 1000,
        "background_judging_seconds": judged / 1000,
        "quote_worker_peak_mb": served.peak_megabytes("The quote worker"),
        "import_worker_peak_mb": served.peak_megabytes("Worker 1"),
    }


def _stock(served: Served, twin: str, past: pl.DataFrame, open_orders: int) -> None:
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


def _earlier_copies(past: pl.DataFrame) -> pl.DataFrame:
    copies = (
        past.with_columns(pl.col(INSTANT) - timedelta(days=DAYS * n), pl.col("order_id") + f"-{n}")
        for n in range(1, MILLION // len(past) + 2)
    )
    return pl.concat(copies).head(MILLION)


def _await_judgements(backend: Backend) -> None:
    while True:
        with backend.engine.begin() as db:
            if not twins_with_unjudged(db):
                return
        time.sleep(0.2)


def _milliseconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - began)


def _quote_and_kernel(served: Served, backend: Backend, twin: str) -> tuple[float, float]:
    """Medians of a quote over HTTP, and of just the replications that it runs, taken in turns."""
    with backend.engine.begin() as db:
        situation = load_situation(backend, require_twin(db, twin))
    calls: list[Callable[[], object]] = []

    def note(*arguments: Any, **options: Any) -> object:
        calls.append(lambda: replicate(*arguments, **options))
        return calls[-1]()

    with patch.object(import_module("app.analysis.quote"), "replicate", note):
        quote_in(situation, QuoteRequest(), lambda _: None)
    (kernel,) = calls
    trials = [
        (_milliseconds(lambda: served.job(twin, "quotes")), _milliseconds(kernel)) for _ in range(TRIALS)
    ]
    return median(trial[0] for trial in trials), median(trial[1] for trial in trials)
