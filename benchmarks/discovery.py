"""Process discovery: the time to learn and calibrate a model, and its lead-time error on the next period.

Simod's time and distances are those stated for version 5.2.1 on a machine of the same size; it is not rerun.
The distance is Wasserstein's, in hours, between the later log's lead times and those of one run with as many
orders, as a mean of 100 runs: each draws its own parameters, so ten leave an error of hours. The large logs
are each learned in a new process, for its peak memory.
"""

from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import polars as pl
from scipy.stats import sem, wasserstein_distance

from app.analysis import learn, sample_history, warm_up
from app.core.fields import HOUR, YEAR
from app.discovery import outcomes_of
from app.examples import example_model
from app.formats import read_log
from app.process.log import Log
from app.process.model import Model
from app.process.state import State
from app.simulation import Kernel, Scenario, set_up
from benchmarks import Figures
from benchmarks.data import data_folder, public_log
from benchmarks.memory import peak_megabytes

_SIMOD = {"bpic2012": (158, 18.1), "loan-simple": (36, 13.0)}
"""Seconds, and the distance in hours."""
_MILLION_EVENTS_DAYS = 10_000
_RUNS = 100


def run() -> Figures:
    warm_up()
    figures: Figures = {}
    for name, (simod_seconds, simod_distance) in _SIMOD.items():
        model, seconds = _learned(public_log(f"{name}-earlier"))
        own = {"seconds": seconds, "speedup_vs_simod": simod_seconds / seconds}
        distances = _distances(model, public_log(f"{name}-later"))
        own |= {
            "distance_hours": float(np.mean(distances)),
            "distance_standard_error_hours": float(sem(distances)),
            "simod_distance_hours": simod_distance,
        }
        figures |= {f"{name.replace('-', '_')}_{figure}": value for figure, value in own.items()}
    figures["speedup_vs_simod"] = figures["bpic2012_speedup_vs_simod"]
    with TemporaryDirectory() as folder:
        million, wide = Path(folder, "million.parquet"), data_folder() / "formats" / "BPIC15_1.csv.gz"
        log, _ = sample_history(
            example_model("order-to-cash"), until=datetime(2026, 1, 5, tzinfo=UTC), days=_MILLION_EVENTS_DAYS
        )
        log.events.drop("attributes").tail(1_000_000).write_parquet(million)
        for name, path in (("million", million), ("bpic15", wide)):
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                figures |= {
                    f"{name}_{figure}": value
                    for figure, value in process.submit(_alone, path).result().items()
                }
    return figures


def _learned(log: Log) -> tuple[Model, float]:
    assert log.newest
    began = perf_counter()
    return learn(log, as_of=log.newest).model, perf_counter() - began


def _alone(path: Path) -> Figures:
    warm_up()
    log = read_log(path).log
    model, seconds = _learned(log)
    peak = peak_megabytes()
    return {"events": len(log.events), "tasks": len(model.tasks), "seconds": seconds, "peak_mb": peak}


def _distances(model: Model, later: Log) -> list[float]:
    """Lead times run from an order's first start to its last end, as the files give them."""
    assert later.newest
    assert model.arrivals
    real = outcomes_of(later, as_of=later.newest, open_ids=())
    start, period = real.orders["release"][0], len(real.orders) * model.arrivals.interarrival.mean
    scenario = Scenario(
        model, State(datetime.fromtimestamp(start, UTC)), period + 2 * YEAR, arrivals_until=period
    )
    kernel, lead_time = Kernel(set_up(scenario), tracing=True), pl.max("completed_at") - pl.min("started_at")
    runs = (
        kernel.trace(replication).log().events.group_by("order_id").agg(took=lead_time)
        for replication in range(_RUNS)
    )
    seconds = (run["took"].dt.total_seconds().drop_nulls() for run in runs)
    return [wasserstein_distance(simulated, real.lead_times) / HOUR for simulated in seconds]
