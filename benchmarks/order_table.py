"""Imports an order table of a million rows, and an event log with as many events.

`python -m benchmarks.order_table [ROWS]` measures the readers alone, in CPU time.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from app.formats import read_log
from benchmarks import Figures
from benchmarks.memory import peak_megabytes

ROWS = 1_000_000
_MILESTONES = ("Order Date", "Approved At", "Shipped At", "Delivered At")


def _write_files(folder: Path, rows: int) -> None:
    """The same orders twice: a row an order, and a row an event."""
    random = np.random.default_rng(1)
    placed = 1_600_000_000 + np.sort(random.integers(0, 3 * 365 * 86400, rows))
    seconds = placed + np.cumsum(random.integers(0, 4 * 86400, (len(_MILESTONES), rows)), axis=0)
    table = pl.DataFrame(
        {
            "Order Number": np.arange(rows) + 10_000_000,
            "Customer": random.integers(0, 5000, rows),
            "Region": random.choice(["North", "South", "East", "West"], rows),
            "Weight": random.integers(1, 5000, rows) / 10,
        }
        | {name: pl.from_epoch(pl.Series(at)) for name, at in zip(_MILESTONES, seconds, strict=True)}
    )
    log = table.unpivot(
        _MILESTONES, index=table.columns[:4], variable_name="Activity", value_name="Timestamp"
    )
    for name, frame in (("table", table), ("log", log.sort("Order Number", "Timestamp"))):
        frame.write_csv(folder / f"{name}.csv", datetime_format="%Y-%m-%d %H:%M:%S")


def _read(path: Path) -> tuple[float, float]:
    start = time.process_time()
    read_log(path)
    return time.process_time() - start, peak_megabytes()


def _readers(folder: Path) -> Figures:
    measured = {}
    for name in ("table", "log"):  # each in a new process, so that the peak is its own
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            measured[name] = pool.submit(_read, folder / f"{name}.csv").result()
    (table_seconds, table_peak), (log_seconds, log_peak) = measured.values()
    return {
        "table_read_cpu_s": table_seconds,
        "log_read_cpu_s": log_seconds,
        "read_ratio": table_seconds / log_seconds,
        "table_read_peak_mb": table_peak,
        "log_read_peak_mb": log_peak,
    }


def _imports(folder: Path) -> Figures:
    from benchmarks.serving import serving  # not at the top, where it would add to the readers' memory

    figures: Figures = {}
    seconds = {}
    for name in ("table", "log"):
        with serving(max_upload_bytes=2**30) as served, (folder / f"{name}.csv").open("rb") as file:
            served.client.put(f"/v1/twins/{name}", json={"clock": "replay"}).raise_for_status()
            start = time.perf_counter()
            served.job(name, "imports", content=file)
            figures[f"{name}_import_s"] = seconds[name] = time.perf_counter() - start
            figures[f"{name}_worker_peak_mb"] = served.peak_megabytes("Worker 1")
    return figures | {"import_ratio": seconds["table"] / seconds["log"]}


def run() -> Figures:
    with TemporaryDirectory() as folder:
        _write_files(Path(folder), ROWS)
        return _readers(Path(folder)) | _imports(Path(folder))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        _write_files(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else ROWS)
        print(json.dumps(_readers(Path(scratch))))
