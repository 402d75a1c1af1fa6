"""Runs variants of a process on the same random numbers, and keeps only running sums of what they did.

The replications are cut into pieces by their number alone, and the pieces are added up in order. So the
findings are the same to the last digit on any number of threads and workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import ceil, inf
from operator import add
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.analysis.runs.roster import Roster
from app.analysis.runs.trace_measures import LOADS, MEASURES, TOTAL_SERIES, follow, measure_trace
from app.core.compilation import Floats, Ints
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.running_statistics import RunningMean
from app.simulation import Kernel, Setup, Trace
from app.simulation.montecarlo import in_batches

BAND_REPLICATIONS = 400
"""The quantiles of a series rest on this many replications at most."""

# A piece sets its kernels up anew, so it must not be too small. A batch is what is held in memory at once.
_MOST_PIECES, _RUNS_IN_A_PIECE, _SMALLEST_PIECE, _LARGEST_BATCH = 64, 50, 20, 100
_WORTH_SHARING = 2.0  # seconds of work


@dataclass(frozen=True)
class Variant:
    setup: Setup
    roster: Roster
    steered: Callable[[Setup, int, Progress], Trace] | None = None
    """Runs a replication in the kernel's place."""


@dataclass(frozen=True)
class Sums:
    """What one variant did."""

    measures: RunningMean
    differences: RunningMean
    """The measures less the first variant's, replication by replication."""
    loads: RunningMean
    series: RunningMean
    samples: NDArray[np.floating[Any]]
    """The series of the first replications."""

    def __add__(self, other: "Sums") -> "Sums":
        samples = np.concatenate([self.samples, other.samples]) if len(other.samples) else self.samples
        moments = self.measures + other.measures, self.differences + other.differences
        return Sums(*moments, self.loads + other.loads, self.series + other.series, samples)


@dataclass(frozen=True)
class RunResults:
    replications: int
    variants: list[Sums]
    duels: RunningMean
    """The objective of each variant less that of each other."""
    completions: list[Floats]
    """Blocks of rows like `Replications.completions`, for every known order, if they are followed."""
    waits: Ints
    """By followed order and node, the milliseconds waited in all replications together."""

    def __add__(self, other: "RunResults") -> "RunResults":
        return RunResults(
            self.replications + other.replications,
            list(map(add, self.variants, other.variants)),
            self.duels + other.duels,
            self.completions + other.completions,
            self.waits + other.waits,
        )


def _cut(replications: range, size: int) -> list[range]:
    return [replications[start : start + size] for start in range(0, len(replications), size)]


@dataclass(frozen=True)
class VariantRunner:
    variants: Sequence[Variant]
    objective: int = 0
    """An index of `MEASURES`."""
    series_of_agents: bool = False
    follows_orders: bool = False
    """The known orders of the first variant."""
    sequel: Setup | None = None
    """The first variant with a later horizon, for replications in which a known order is still open."""

    def run(self, replications: range, progress: Progress | None, spread: ParallelMap | None) -> RunResults:
        """The first piece is run here, and its time tells whether the rest is worth sharing out."""
        smallest = max(_RUNS_IN_A_PIECE // len(self.variants), _SMALLEST_PIECE)
        smallest = 1 if any(variant.steered for variant in self.variants) else smallest
        first, rest = replications[:smallest], replications[smallest:]
        others = _cut(rest, max(smallest, ceil(len(rest) / _MOST_PIECES)))
        progress, share, began = progress or ignore_progress, len(first) / len(replications), perf_counter()
        findings = self.piece(first, progress_between(progress, 0, share))
        is_large = len(others) > 1 and (perf_counter() - began) * len(rest) / len(first) > _WORTH_SHARING
        share_out = spread if spread and is_large else serial_map
        return reduce(add, share_out(self.piece, others, progress_between(progress, share, 1)), findings)

    def piece(self, replications: range, progress: Progress) -> RunResults:
        return reduce(add, serial_map(self._batch, _cut(replications, _LARGEST_BATCH), progress))

    def _batch(self, replications: range, progress: Progress) -> RunResults:
        readings: list[_Readings] = []
        sums, count = [], len(self.variants)
        for index, variant in enumerate(self.variants):
            own = _Readings(
                self if index == 0 else replace(self, follows_orders=False), variant, replications
            )
            own.take(progress_between(progress, index / count, (index + 1) / count))
            readings.append(own)
            sums.append(own.summed(readings[0].measures))
        objectives = np.stack([own.measures[:, self.objective] for own in readings], axis=1)
        duels = RunningMean.of(_gap(objectives[:, :, None], objectives[:, None, :]))
        first = readings[0]
        completions = [first.completions] if self.follows_orders else []
        return RunResults(len(replications), sums, duels, completions, reduce(add, first.waits))


def _gap(these: Floats, those: Floats) -> Floats:
    """The same amounts added up in another order must not pass for a difference."""
    return np.where(np.isclose(these, those, rtol=1e-12, atol=0), 0, these - those)


def _blanks(roster: Roster, *size: int) -> tuple[Floats, Floats, Floats]:
    """Room for the measures, the loads and the series."""
    rows = len(roster.capacity)
    series = len(TOTAL_SERIES) + rows + len(roster.agent_capacity), len(roster.instants)
    return np.zeros((*size, len(MEASURES))), np.zeros((*size, rows, len(LOADS))), np.zeros((*size, *series))


def measures_of(trace: Trace, roster: Roster) -> Floats:
    measures, loads, series = _blanks(roster)
    measure_trace(trace.stays, trace.exits, roster, measures, loads, series)
    return measures


class _Readings:
    """One variant's figures in each replication of a batch."""

    def __init__(self, study: VariantRunner, variant: Variant, replications: range) -> None:
        self._study, self._variant, self._replications = study, variant, replications
        setup, size = variant.setup, len(replications)
        self.measures, self._loads, self._series = _blanks(variant.roster, size)
        self.completions = np.zeros((size, len(setup.orders) if study.follows_orders else 0))
        self.waits: list[Ints] = []

    def take(self, progress: Progress) -> None:
        setup, steered, count = self._variant.setup, self._variant.steered, len(self._replications)
        if steered is None:
            in_batches(self._replications, self._on_kernel, progress=progress)
            return
        waits = self._new_waits()
        for row, replication in enumerate(self._replications):
            trace = steered(setup, replication, progress_between(progress, row / count, (row + 1) / count))
            self._note(row, trace, trace, waits)

    def summed(self, baseline: Floats) -> Sums:
        """Frees the series, which are large."""
        shown = None if self._study.series_of_agents else len(TOTAL_SERIES) + len(self._variant.setup.nodes)
        series, self._series = self._series[:, :shown], np.empty(0)
        samples = series[: max(BAND_REPLICATIONS - self._replications.start, 0)].astype(np.float32)
        figures = self.measures, _gap(self.measures, baseline), self._loads, series
        measures, differences, loads, over_time = map(RunningMean.of, figures)
        return Sums(measures, differences, loads, over_time, samples)

    def _on_kernel(self) -> Callable[[range], None]:
        kernel, waits = Kernel(self._variant.setup, tracing=True), self._new_waits()
        sequel = self._study.sequel if self._study.follows_orders else None
        longer = Kernel(sequel, tracing=True) if sequel else None

        def run(batch: range) -> None:
            for replication in batch:
                row, trace = replication - self._replications.start, kernel.trace(replication)
                goes_on = longer and self._outlasted(trace, row)
                self._note(row, trace, longer.trace(replication) if longer and goes_on else trace, waits)

        return run

    def _outlasted(self, trace: Trace, row: int) -> bool:
        follow(trace.stays[:0], trace.exits, self.completions[row], np.empty((0, 0), int))
        return bool((self.completions[row] == inf).any())

    def _new_waits(self) -> Ints:
        waits = np.zeros((self.completions.shape[1], len(self._variant.setup.nodes)), int)
        self.waits.append(waits)
        return waits

    def _note(self, row: int, trace: Trace, whole: Trace, waits: Ints) -> None:
        figures = self.measures[row], self._loads[row], self._series[row]
        measure_trace(trace.stays, trace.exits, self._variant.roster, *figures)
        if self._study.follows_orders:
            follow(whole.stays, whole.exits, self.completions[row], waits)
