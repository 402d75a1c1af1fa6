"""Quote latency through HTTP, Celery and Postgres. `--parts` selects among these, and `--data` the twins.

- `real`: each real data set, cut in mid-log, with its next event posted before each quote; beside the demo.
  Then each is asked about new instants with no event between, as a live twin is.
- `clients`: 16 clients at once on each of those twins, while two events a second arrive.
- `agreement`: the default method's 50 and 90% dates against the exact path's, in Monte Carlo standard errors.
- `scaling`: the CPU time of a state and a quote with ten times the open orders, arrivals and agents.
- `overhead`: on the demo's process, the cost of the service, and its growth with history and open orders.
- `import`: a million CSV rows, upload included, and the worker's peak memory. `overhead` measures this too.

A worker remembers the state of a twin that has heard nothing new. So each quote on the demo's process asks
about an instant of its own, as those of a live twin do, except for the figures named `unchanged`.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import polars as pl

from app.analysis import QuoteRequest
from app.formats import write_events_csv
from app.process.log import Log
from app.services.backend import Backend
from app.services.questions.quotes import quote_in
from app.services.twins.states import load_context
from app.services.twins.twins import require_twin
from app.simulation import replicate
from benchmarks import Figures, real_twins
from benchmarks.data import NoData
from benchmarks.serving import Served, serving
from benchmarks.stocking import (
    await_closures,
    earlier_copies,
    milliseconds,
    new_instant,
    past_events,
    stock,
)

MILLION = 1_000_000
TRIALS = 30
PARTS = ("real", "clients", "agreement", "scaling", "overhead", "import")


def run(parts: Sequence[str] = PARTS, data: Sequence[str] = real_twins.NAMES) -> Figures:
    if wrong := {*parts} - {*PARTS} | {*data} - {*real_twins.NAMES}:
        raise SystemExit(f"{min(wrong)!r} is none of {', '.join((*PARTS, *real_twins.NAMES))}")
    figures: Figures = {}
    try:
        twins = [real_twins.cut_in_mid_log(name) for name in data if {*parts} - {"overhead", "import"}]
    except NoData as reason:
        twins, figures = [], {"real_twins_skipped": str(reason)}
    if twins and {"real", "clients"} & {*parts}:
        figures |= real_twins.through_http(twins, latency="real" in parts, throughput="clients" in parts)
    for twin in twins:
        figures |= real_twins.agreement(twin) if "agreement" in parts else {}
        figures |= real_twins.scaling(twin) if "scaling" in parts else {}
    if "overhead" in parts:
        return figures | _overhead()
    return figures | (_import_alone() if "import" in parts else {})


def _import_alone() -> Figures:
    past = past_events()
    with serving() as served, closing(Backend(served.service.settings)) as backend:
        stock(served, "usual", past, open_orders=30)
        await_closures(backend)
        return _import(served, past)


def _import(served: Served, past: pl.DataFrame) -> Figures:
    file = write_events_csv(Log(earlier_copies(past, MILLION)))
    took = milliseconds(lambda: served.job("usual", "imports", content=file))
    return {
        "import_million_rows_seconds": took / 1000,
        "import_worker_peak_mb": served.peak_megabytes("Worker 1"),
    }


def _overhead() -> Figures:
    past = past_events()
    with TemporaryDirectory(prefix="ordertwin-benchmark-") as folder:
        with serving(Path(folder)) as served, closing(Backend(served.service.settings)) as backend:
            figures = _measure(served, backend, past)
        with serving(Path(folder)) as again:
            return figures | {"second_start_seconds": again.start_seconds}


def _measure(served: Served, backend: Backend, past: pl.DataFrame) -> Figures:
    stock(served, "usual", past, open_orders=30)
    stock(served, "crowded", past, open_orders=300)
    await_closures(backend)
    first = milliseconds(lambda: served.job("usual", "quotes"))
    quote, kernel = _quote_and_kernel(served, backend, "usual")
    unchanged, unchanged_kernel = _quote_and_kernel(served, backend, "usual", dict)
    crowded, _ = _quote_and_kernel(served, backend, "crowded")

    imported = _import(served, past)
    judged = milliseconds(lambda: await_closures(backend))
    large, large_kernel = _quote_and_kernel(served, backend, "usual")
    return {
        "events_at_first": len(past),
        "first_quote_ms": first,
        "quote_ms": quote,
        "kernel_ms": kernel,
        "overhead_ms": quote - kernel,
        "quote_ms_unchanged": unchanged,
        "overhead_ms_unchanged": unchanged - unchanged_kernel,
        "quote_ms_million_events": large,
        "overhead_ms_million_events": large - large_kernel,
        "history_growth_ratio": large / quote,
        "quote_ms_300_orders": crowded,
        "open_orders_ratio": crowded / quote,
        **imported,
        "background_judging_seconds": judged / 1000,
        "quote_worker_peak_mb": served.peak_megabytes("The quote worker"),
    }


def _quote_and_kernel(
    served: Served, backend: Backend, twin: str, question: Callable[[], dict[str, str]] = new_instant
) -> tuple[float, float]:
    """Medians of a quote over HTTP, and of just the replications that it runs, taken in turns."""
    with backend.engine.begin() as db:
        situation = load_context(backend, require_twin(db, twin))
    calls: list[Callable[[], object]] = []

    def note(*arguments: Any, **options: Any) -> object:
        calls.append(lambda: replicate(*arguments, **options))
        return calls[-1]()

    with patch.object(import_module("app.analysis.sampling.samples"), "replicate", note):
        quote_in(situation, QuoteRequest(), lambda _: None)
    (kernel,) = calls
    trials = [
        (milliseconds(lambda: served.job(twin, "quotes", json=question())), milliseconds(kernel))
        for _ in range(TRIALS)
    ]
    return median(trial[0] for trial in trials), median(trial[1] for trial in trials)
