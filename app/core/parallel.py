"""How many cores there are to use, and the parallel map that spares engines all knowledge of workers."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path
from typing import Protocol, TypeVar

from app.core.progress import Progress, progress_between

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_SIZES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def available_threads() -> int:
    """The cores that this process may run on, or fewer if a container's quota pays for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """In cores, rounded up: the tightest of this process's control groups and their parents, if any has one.

    Threads beyond it use up each period's time early, and then the whole container stands still.
    """
    quotas = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # A container may see its own group at the top, and not under the path that the host gives.
                group, top = Path(path.lstrip("/")), root / "sys/fs/cgroup" / controllers
                quotas += [_quota_in(top / folder) for folder in (group, *group.parents)]
    return min(filter(None, quotas), default=None)


def _quota_in(group: Path) -> int | None:
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # cgroup v2, then v1
        with suppress(OSError, ValueError):  # without a limit, v2 says `max` and v1 says -1
            quota, period = map(int, " ".join((group / name).read_text() for name in files).split())
            return ceil(quota / period) if quota > 0 else None
    return None


def keep_libraries_within_quota() -> None:
    """Sizes the pools of BLAS and OpenMP, so call it before importing NumPy. Polars needs no telling."""
    if cpu_quota() and not any(name in os.environ for name in _POOL_SIZES):
        os.environ.update(dict.fromkeys(_POOL_SIZES, str(available_threads())))


class ParallelMap(Protocol):
    """Calls `work` on each item, anywhere and in any order, and gives the results in the items' order."""

    def __call__(
        self, work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress, /
    ) -> Iterable[Result]: ...


def serial_map(
    work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress
) -> Iterable[Result]:
    """The `ParallelMap` that runs each item in this thread, one after another."""
    for number, item in enumerate(items):
        yield work(item, progress_between(progress, number / len(items), (number + 1) / len(items)))
