"""Runs replications of several variants on common random numbers, and keeps only running statistics.

The replications are cut into chunks by their number alone, and the chunks are merged in order. So the results
are the same to the last digit on any number of threads and workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil
from operator import add
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.analysis.runs.roster import Roster
from app.analysis.runs.trace_measures import LOAD_COLUMNS, MEASURES, TOTAL_SERIES, measure_trace
from app.core.compilation import Floats
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.running_statistics import RunningMean
from app.simulation import Kernel, Setup, Trace
from app.simulation.montecarlo import in_batches

BAND_REPLICATIONS = 400
"""The quantiles of a series rest on this many replications at most."""

# A chunk sets its kernels up anew, so it must not be too small. A batch is what is held in memory at once.
_MOST_CHUNKS, _RUNS_IN_A_CHUNK, _SMALLEST_CHUNK, _LARGEST_BATCH = 64, 50, 20, 100
_WORTH_DISTRIBUTING = 2.0  # seconds of work


@dataclass(frozen=True)
class Variant:
    setup: Setup
    roster: Roster
    run_replication: Callable[[Setup, int, Progress], Trace] | None = None
    """Runs a replication in place of the kernel, as a closed loop needs."""


@dataclass(frozen=True)
class VariantStatistics:
    """The running statistics of one variant."""

    measures: RunningMean
    differences: RunningMean
    """The measures less the first variant's, replication by replication."""
    loads: RunningMean
    series: RunningMean
    samples: NDArray[np.floating[Any]]
    """The series of the first replications."""

    def __add__(self, other: "VariantStatistics") -> "VariantStatistics":
        samples = np.concatenate([self.samples, other.samples]) if len(other.samples) else self.samples
        means = self.measures + other.measures, self.differences + other.differences
        return VariantStatistics(*means, self.loads + other.loads, self.series + other.series, samples)


@dataclass(frozen=True)
class RunResults:
    replications: int
    variants: list[VariantStatistics]
    pairwise_differences: RunningMean
    """The objective of each variant less that of each other."""

    def __add__(self, other: "RunResults") -> "RunResults":
        return RunResults(
            self.replications + other.replications,
            list(map(add, self.variants, other.variants)),
            self.pairwise_differences + other.pairwise_differences,
        )


def _cut(replications: range, size: int) -> list[range]:
    return [replications[start : start + size] for start in range(0, len(replications), size)]


@dataclass(frozen=True)
class VariantRunner:
    variants: Sequence[Variant]
    objective: int = 0
    """An index of `MEASURES`."""
    series_of_agents: bool = False

    def run(
        self, replications: range, progress: Progress | None, parallel_map: ParallelMap | None
    ) -> RunResults:
        """Returns merged results. The first chunk runs here; its time tells whether to distribute more."""
        smallest = max(_RUNS_IN_A_CHUNK // len(self.variants), _SMALLEST_CHUNK)
        smallest = 1 if any(variant.run_replication for variant in self.variants) else smallest
        first, rest = replications[:smallest], replications[smallest:]
        others = _cut(rest, max(smallest, ceil(len(rest) / _MOST_CHUNKS)))
        progress, share, began = progress or ignore_progress, len(first) / len(replications), perf_counter()
        results = self.chunk(first, progress_between(progress, 0, share))
        is_large = len(others) > 1 and (perf_counter() - began) * len(rest) / len(first) > _WORTH_DISTRIBUTING
        map_chunks = parallel_map if parallel_map and is_large else serial_map
        return reduce(add, map_chunks(self.chunk, others, progress_between(progress, share, 1)), results)

    def chunk(self, replications: range, progress: Progress) -> RunResults:
        return reduce(add, serial_map(self._batch, _cut(replications, _LARGEST_BATCH), progress))

    def _batch(self, replications: range, progress: Progress) -> RunResults:
        batches: list[_BatchSamples] = []
        statistics, count = [], len(self.variants)
        for index, variant in enumerate(self.variants):
            own = _BatchSamples(self, variant, replications)
            own.take(progress_between(progress, index / count, (index + 1) / count))
            batches.append(own)
            statistics.append(own.summary(batches[0].measures))
        objectives = np.stack([own.measures[:, self.objective] for own in batches], axis=1)
        pairwise_differences = RunningMean.of(_gap(objectives[:, :, None], objectives[:, None, :]))
        return RunResults(len(replications), statistics, pairwise_differences)


def _gap(these: Floats, those: Floats) -> Floats:
    """The difference, or zero where it is only rounding: the same amounts added up in another order."""
    return np.where(np.isclose(these, those, rtol=1e-12, atol=0), 0, these - those)


def _blanks(roster: Roster, *size: int) -> tuple[Floats, Floats, Floats]:
    """Room for the measures, the loads and the series."""
    rows = len(roster.capacity)
    series = len(TOTAL_SERIES) + rows + len(roster.agent_capacity), len(roster.instants)
    return np.zeros((*size, len(MEASURES))), np.zeros((*size, rows, LOAD_COLUMNS)), np.zeros((*size, *series))


def measures_of(trace: Trace, roster: Roster) -> Floats:
    measures, loads, series = _blanks(roster)
    measure_trace(trace.stays, trace.exits, roster, measures, loads, series)
    return measures


class _BatchSamples:
    """One variant's figures in each replication of a batch."""

    def __init__(self, runner: VariantRunner, variant: Variant, replications: range) -> None:
        self._runner, self._variant, self._replications = runner, variant, replications
        self.measures, self._loads, self._series = _blanks(variant.roster, len(replications))

    def take(self, progress: Progress) -> None:
        setup, run_replication, count = (
            self._variant.setup,
            self._variant.run_replication,
            len(self._replications),
        )
        if run_replication is None:
            in_batches(self._replications, self._on_kernel, progress=progress)
            return
        for row, replication in enumerate(self._replications):
            trace = run_replication(
                setup, replication, progress_between(progress, row / count, (row + 1) / count)
            )
            self._note(row, trace)

    def summary(self, baseline: Floats) -> VariantStatistics:
        """Frees the series, which are large."""
        shown = None if self._runner.series_of_agents else len(TOTAL_SERIES) + len(self._variant.setup.nodes)
        series, self._series = self._series[:, :shown], np.empty(0)
        samples = series[: max(BAND_REPLICATIONS - self._replications.start, 0)].astype(np.float32)
        figures = self.measures, _gap(self.measures, baseline), self._loads, series
        measures, differences, loads, over_time = map(RunningMean.of, figures)
        return VariantStatistics(measures, differences, loads, over_time, samples)

    def _on_kernel(self) -> Callable[[range], None]:
        kernel = Kernel(self._variant.setup, tracing=True)

        def run(batch: range) -> None:
            for replication in batch:
                self._note(replication - self._replications.start, kernel.trace(replication))

        return run

    def _note(self, row: int, trace: Trace) -> None:
        figures = self.measures[row], self._loads[row], self._series[row]
        measure_trace(trace.stays, trace.exits, self._variant.roster, *figures)
