"""Imports a table of a million orders and a log with as many events, and mirrors an export that has changed.

`python -m benchmarks.order_table [ROWS]` measures the readers alone, in CPU time.
"""

import json
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import psutil

from app.formats import read_log
from benchmarks import Figures
from benchmarks.memory import peak_megabytes

ROWS, MIRRORED_ROWS = 1_000_000, 100_000
_PARTS = ("mirror", "readers", "table", "log")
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


def _cpu_seconds(worker: psutil.Process) -> float:
    """Of the worker and of Postgres's sessions, without its background work."""
    seconds = sum(worker.cpu_times()[:2])
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "[local]" in (title := " ".join(process.cmdline())) and title.startswith("postgres"):
                seconds += sum(process.cpu_times()[:2])
    return seconds


def _imports(files: dict[str, Path], mode: str, warm_up: Path | None = None) -> Figures:
    """One after another, into one twin of a new service."""
    from benchmarks.serving import serving  # not at the top, where it would add to the readers' memory

    figures: Figures = {}
    with serving(max_upload_bytes=2**30) as served:
        for twin in ("warm-up", "orders"):
            served.client.put(f"/v1/twins/{twin}", json={"clock": "replay"}).raise_for_status()
        if warm_up:
            served.job("warm-up", "imports", content=warm_up.read_bytes())
        worker = served.service.supervisor.processes["Worker 1"]
        for name, path in files.items():
            with path.open("rb") as file:
                start, cpu = time.perf_counter(), _cpu_seconds(worker)
                changes = served.job("orders", "imports", content=file, params={"mode": mode})["changes"]
            figures[f"{name}_import_s"] = time.perf_counter() - start
            figures[f"{name}_import_cpu_s"] = _cpu_seconds(worker) - cpu
            figures[f"{name}_worker_peak_mb"] = served.peak_megabytes("Worker 1")
            figures[f"{name}_orders_written"] = changes["added"] + changes["changed"] + changes["removed"]
    return figures


def _ratio(figures: Figures, one: str, other: str) -> float:
    return float(figures[one] or 0) / float(figures[other] or 1)


def _mirror(folder: Path) -> Figures:
    """Of each 300 orders one is deleted, one loses its delivery, and one gets another weight."""
    _write_files(folder, MIRRORED_ROWS)
    first, second, few = (folder / f"{name}.csv" for name in ("table", "second", "few"))
    table, turn = pl.read_csv(first), pl.int_range(pl.len()) % 300
    table.head(1000).write_csv(few)
    table.with_columns(
        pl.when(turn != 100).then("Delivered At"), pl.col("Weight") + (turn == 200).cast(pl.Float64)
    ).filter(turn != 299).write_csv(second)
    figures = _imports({"first": first, "second": second}, "mirror", warm_up=few)
    return figures | {
        "mirror_ratio": _ratio(figures, "second_import_s", "first_import_s"),
        "mirror_cpu_ratio": _ratio(figures, "second_import_cpu_s", "first_import_cpu_s"),
    }


def run(parts: Sequence[str] = _PARTS) -> Figures:
    if unknown := set(parts).difference(_PARTS):
        sys.exit(f"there is no part {min(unknown)!r}; choose from {', '.join(_PARTS)}")
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        figures = _mirror(folder) if "mirror" in parts else {}
        if {*parts} - {"mirror"}:
            _write_files(folder, ROWS)
        figures |= _readers(folder) if "readers" in parts else {}
        for name in (name for name in ("table", "log") if name in parts):
            figures |= _imports({name: folder / f"{name}.csv"}, "add")
    if {"table", "log"} <= {*parts}:
        figures["import_ratio"] = _ratio(figures, "table_import_s", "log_import_s")
    return figures


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        _write_files(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else ROWS)
        print(json.dumps(_readers(Path(scratch))))
