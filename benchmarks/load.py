"""Load test: quote latency while the service is busy, and on a very long history.

Under load: a schedule for 300 orders solves for 60 s, and the quoted twin itself gets 5,000 events a second
in batches of 500. One client asks for ten quotes a second, each of 1,000 replications with 30 open orders.

History: the twin's 100,000 events and their orders are then copied in Postgres, ever further into the past,
until there are ten million. That gives the rows that imports would, in a fraction of the time.
"""

import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from statistics import median

import numpy as np
import polars as pl
from sqlalchemy import text

from app.formats import write_events_csv
from app.process.log import Log
from app.services.backend import Backend
from benchmarks import Figures
from benchmarks.serving import Served, serving
from benchmarks.stocking import (
    await_closures,
    earlier_copies,
    milliseconds,
    new_instant,
    past_events,
    stock,
)

SOLVE_SECONDS, EVENTS_A_SECOND, BATCH = 60, 5000, 500
SHORT_HISTORY, LONG_HISTORY = 100_000, 10_000_000
_QUOTES_A_SECOND, _TRIALS = 10, 60
_COPIES = """
INSERT INTO events (twin_id, order_id, activity, agent, started_at, completed_at, attributes)
SELECT twin_id, n || '/' || order_id, activity, agent, started_at - back, completed_at - back, attributes
FROM ({shifts}) shifts, events WHERE twin_id = {twin} AND order_id NOT LIKE '%%-open' ORDER BY n, id;
INSERT INTO orders (twin_id, order_id, first_event_at, last_event_at, judged_by, closed_at, lead_time)
SELECT twin_id, n || '/' || order_id, first_event_at - back, last_event_at - back, judged_by,
    closed_at - back, lead_time
FROM ({shifts}) shifts, orders WHERE twin_id = {twin} AND order_id NOT LIKE '%%-open';
ANALYZE events, orders;
"""


def run() -> Figures:
    past = past_events()
    with serving() as served, closing(Backend(served.service.settings)) as backend:
        stock(served, "busy", past, open_orders=30)
        stock(served, "crowded", past, open_orders=300)
        stock(served, "old", past, open_orders=30)
        history = earlier_copies(past, SHORT_HISTORY - len(past))
        served.job("old", "imports", content=write_events_csv(Log(history)))
        await_closures(backend)
        figures = _under_load(served, past)
        await_closures(backend)
        return figures | _on_long_history(served, backend)


def _paced(action: Callable[[int], object], times: int, a_second: float) -> list[float]:
    """The milliseconds of each call. One that is late starts at once."""
    began, took = time.monotonic(), []
    for turn in range(times):
        time.sleep(max(began + turn / a_second - time.monotonic(), 0))
        took.append(milliseconds(partial(action, turn)))
        if time.monotonic() - began > 1.02 * times / a_second:
            break
    return took


def _under_load(served: Served, past: pl.DataFrame) -> Figures:
    events = earlier_copies(past, SOLVE_SECONDS * EVENTS_A_SECOND).drop("attributes")
    batches = [json.dumps({"events": rows.to_dicts()}, default=str) for rows in events.iter_slices(BATCH)]
    failures: list[str] = []

    def quote(_: int) -> None:
        response = served.client.post("/v1/twins/busy/quotes", json=new_instant())
        if response.json()["status"] != "succeeded":
            failures.append(response.text)

    def ingest(turn: int) -> None:
        headers = {"Content-Type": "application/json"}
        served.client.post("/v1/twins/busy/events", content=batches[turn], headers=headers).raise_for_status()

    idle = _paced(quote, 10 * _QUOTES_A_SECOND, _QUOTES_A_SECOND)
    with ThreadPoolExecutor() as threads:
        began = time.monotonic()
        request = {"time_limit": SOLVE_SECONDS, "solver": "search"}
        solving = threads.submit(milliseconds, lambda: served.job("crowded", "schedules", json=request))
        ingesting = threads.submit(_paced, ingest, len(batches), EVENTS_A_SECOND / BATCH)
        loaded = _paced(quote, SOLVE_SECONDS * _QUOTES_A_SECOND, _QUOTES_A_SECOND)
        sent, seconds = len(ingesting.result()) * BATCH, time.monotonic() - began
    idle_p95, loaded_p95 = float(np.quantile(idle, 0.95)), float(np.quantile(loaded, 0.95))
    return {
        "quotes": len(loaded),
        "quote_errors": len(failures),
        "idle_median_ms": median(idle),
        "loaded_median_ms": median(loaded),
        "idle_p95_ms": idle_p95,
        "loaded_p95_ms": loaded_p95,
        "p95_ratio": loaded_p95 / idle_p95,
        "events_per_second": sent / seconds,
        "batch_median_ms": median(ingesting.result()),
        "solve_seconds": solving.result() / 1000,
        "api_peak_mb": served.peak_megabytes("The API"),
        "solver_worker_peak_mb": served.peak_megabytes("Worker 1"),
    }


def _on_long_history(served: Served, backend: Backend) -> Figures:
    def medians() -> tuple[float, float]:
        trials = [
            (
                milliseconds(
                    lambda: served.client.get("/v1/twins/old/state", params=new_instant()).raise_for_status()
                ),
                milliseconds(lambda: served.job("old", "quotes", json=new_instant())),
            )
            for _ in range(_TRIALS)
        ]
        return median(trial[0] for trial in trials), median(trial[1] for trial in trials)

    short_state, short_quote = medians()
    with backend.engine.begin() as db:
        twin = db.scalar(text("SELECT id FROM twins WHERE name = 'old'"))
        copies = LONG_HISTORY // SHORT_HISTORY
        shifts = f"SELECT n, n * interval '52 weeks' AS back FROM generate_series(1, {copies}) n"
        db.exec_driver_sql(_COPIES.format(shifts=shifts, twin=twin))
        events = db.scalar(text("SELECT count(*) FROM events WHERE twin_id = :twin"), {"twin": twin})
        size = db.scalar(text("SELECT pg_database_size(current_database())::float / count(*) FROM events"))
    long_state, long_quote = medians()
    return {
        "long_history_events": events,
        "state_ms_short_history": short_state,
        "state_ms_long_history": long_state,
        "state_ratio": long_state / short_state,
        "quote_ms_short_history": short_quote,
        "quote_ms_long_history": long_quote,
        "quote_ratio": long_quote / short_quote,
        "disk_bytes_per_event": size,
    }
