"""Finds the public data that some benchmarks read. It is not part of the project."""

import os
from pathlib import Path


class NoData(Exception):
    """The benchmark is skipped, with this message."""


def data_folder() -> Path:
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ORDERTWIN_BENCHMARK_DATA", beside))
    if not folder.is_dir():
        raise NoData(f"there is no folder {folder}; set ORDERTWIN_BENCHMARK_DATA to the public data")
    return folder
