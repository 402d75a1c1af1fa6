"""Finds the public data that some benchmarks read. It is not part of the project."""

import os
from pathlib import Path

import polars as pl

from app.formats import read_log
from app.process.log import Log


class NoData(Exception):
    """The benchmark is skipped, with this message."""


def data_folder() -> Path:
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ORDERTWIN_BENCHMARK_DATA", beside))
    if not folder.is_dir():
        raise NoData(f"there is no folder {folder}; set ORDERTWIN_BENCHMARK_DATA to the public data")
    return folder


def public_log(name: str) -> Log:
    return read_log(data_folder() / "logs" / f"{name}.csv.gz").log


def renamed(log: Log, prefix: str) -> Log:
    """Case ids restart in each file."""
    return Log(
        *(part.with_columns(order_id=prefix + pl.col("order_id")) for part in (log.events, log.orders))
    )
