"""Monte Carlo simulation: runs replications on the kernel, on as many threads as there are cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from threading import Lock
from time import perf_counter

import numpy as np

from app.core.cancellation import interruptible
from app.core.compilation import Floats, Ints, Rows
from app.core.errors import InvalidInput
from app.core.parallel import available_threads
from app.core.progress import Progress
from app.process.checks.endless_loops import refuse_endless_loops
from app.simulation.kernel.loop import run_replications
from app.simulation.kernel.workspace import Workspace, new_workspace
from app.simulation.setup import Setup
from app.simulation.tables import TOTALS
from app.simulation.trace import Trace

_BATCH_SECONDS = 0.1
_LARGEST_WORKSPACE_BYTES = 2**30


@dataclass(frozen=True)
class Replications:
    """The results of `replicate`, with one row for each replication."""

    completions: Floats
    """By replication and watched order: seconds until delivery, `inf` if unfinished, `-inf` if lost."""
    totals: Rows


class Kernel:
    """Runs replications of one setup, on one thread at a time. Its memory grows to what they need."""

    def __init__(self, setup: Setup, *, tracing: bool = False) -> None:
        for model in (setup.scenario.model, *setup.scenario.later_models.values()):
            refuse_endless_loops(model)
        if not setup.scenario.takes_probes and setup.opening.orders["is_probe"].any():
            raise InvalidInput("a probe cannot call in capacity or save a setup; simulate the order itself")
        self._setup = setup
        self._tables = setup.tables._replace(agents=setup.tables.agents.copy())  # call-ins write to it
        self._capacity = len(setup.orders) + 64
        self._width = setup.most_branches
        self._trace_rows = 1024 if tracing else 0
        self._workspace = self._new_workspace()

    def run(self, first: int, kept: Ints, completions: Floats, totals: Rows) -> None:
        """Runs replications from number `first` on, filling a row of `completions` and `totals` each.

        `kept` lists the serials of the orders whose completions are wanted.
        """
        tables, opening, done = self._tables, self._setup.opening, 0
        while True:
            outputs = completions[done:], totals[done:]
            with interruptible(self._interrupt):
                done += run_replications(tables, opening, self._workspace, first + done, kept, *outputs)
            if done == len(totals):
                return
            if self._trace_rows and self._trace_rows in self._workspace.run[["stays", "exits"]].item():
                self._trace_rows *= 4
            elif self._workspace.run["too_narrow"].item():  # a timer in a loop can start many branches
                self._width *= 2
            else:
                self._capacity *= 2
            self._workspace = self._new_workspace()

    def trace(self, replication: int) -> Trace:
        """Everything that happens in one replication. The kernel must have been made with `tracing`."""
        totals = np.zeros(1, TOTALS)
        self.run(replication, np.zeros(0, int), np.zeros((1, 0)), totals)
        workspace, run = self._workspace, self._workspace.run[0]
        return Trace(
            self._setup,
            workspace.stays[: run["stays"]].copy(),
            workspace.exits[: run["exits"]].copy(),
            totals[0],
        )

    def _interrupt(self) -> None:
        """From another thread. The kernel looks for an overflow at every step, so that ends it at no cost."""
        self._workspace.run["overflowed"] = True

    def _new_workspace(self) -> Workspace:
        setup = self._setup
        workspace = new_workspace(
            known=len(setup.orders),
            capacity=self._capacity,
            width=self._width,
            nodes=len(setup.nodes),
            agents=len(setup.agents),
            seats=setup.opening.seats.shape[1],
            trace=self._trace_rows,
        )
        if sum(array.nbytes for array in workspace) > _LARGEST_WORKSPACE_BYTES:
            raise InvalidInput(
                "one replication needs over 1 GB, because orders pile up or the run is very long; "
                "shorten the horizon, or check that the agents can keep up with the arrivals"
            )
        return workspace


def replicate(
    setup: Setup, replications: range, *, threads: int | None = None, progress: Progress | None = None
) -> Replications:
    """Runs these replications, and returns their totals and the watched orders' completion times.

    The result depends on the setup and the replications' numbers alone, not on the threads.
    """
    serials = {order: serial for serial, order in enumerate(setup.orders)}
    kept = np.array([serials[order] for order in setup.scenario.watch], int)
    result = Replications(np.empty((len(replications), len(kept))), np.zeros(len(replications), TOTALS))

    def worker() -> Callable[[range], None]:
        kernel = Kernel(setup)

        def run(batch: range) -> None:
            rows = slice(batch.start - replications.start, batch.stop - replications.start)
            kernel.run(batch.start, kept, result.completions[rows], result.totals[rows])

        return run

    in_batches(replications, worker, threads=threads, progress=progress)
    return result


def in_batches(
    replications: range,
    new_worker: Callable[[], Callable[[range], None]],
    *,
    threads: int | None = None,
    progress: Progress | None = None,
) -> None:
    """Shares the replications out among one worker a thread, in batches short enough to stop promptly."""
    threads = max(min(threads or available_threads(), len(replications)), 1)
    left, lock = replications, Lock()

    def take(size: int) -> range:
        nonlocal left
        with lock:
            size = max(min(size, len(left) // threads), 1)
            batch, left = left[:size], left[size:]
        return batch

    def work(listeners: Sequence[Progress]) -> None:
        nonlocal left
        try:
            run, size = new_worker(), 1
            while batch := take(size):
                began = perf_counter()
                run(batch)
                size = min(
                    16 * size, int(len(batch) * _BATCH_SECONDS / max(perf_counter() - began, 1e-6)) + 1
                )
                for listener in listeners:
                    listener(1 - len(left) / len(replications))
        finally:
            with lock:
                left = range(0)

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(copy_context().run, work, []) for _ in range(threads - 1)]
        work([progress] if progress else [])
    for other in others:
        other.result()
