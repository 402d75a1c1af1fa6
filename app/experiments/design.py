"""Sequential design: runs a simulator at a few chosen points, and fits a surrogate to each response."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Annotated

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from app.core.compilation import Floats
from app.core.fields import Document
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress, progress_between
from app.experiments.estimates import MeanInterval
from app.experiments.rules import RULES, DesignRule, DesignState, by_maxpro
from app.experiments.space import DesignSpace, Point
from app.experiments.surrogate import Response, Surrogate

Samples = Sequence[Mapping[str, float]]
"""The responses of each replication."""
Simulator = Callable[[Point, Progress], Samples]


def single_threaded_blas() -> AbstractContextManager[object]:
    """Limits BLAS to one thread: the matrices are small, and the simulator needs the cores."""
    limit: AbstractContextManager[object] = threadpool_limits(1)
    return limit


class DesignPlan(Document):
    rule: DesignRule = "variance"
    """The acquisition rule that chooses the next points. `discrepancy` is the rule of Lee and Yang."""
    runs: Annotated[int, Field(ge=2, le=120)] = 24
    """The most points that the design simulates."""
    initial: Annotated[int, Field(ge=2, le=120)] = 8
    """How many of them are spread out by MaxPro before the rule takes over."""
    batch: Annotated[int, Field(ge=1, le=120)] = 2
    """How many the rule chooses at a time. They run in parallel."""


@dataclass
class Experiment:
    """A simulator, its design space and the runs made so far.

    The points depend on the plan and the seed alone, not on how the parallel map `spread` shares them out.
    """

    space: DesignSpace
    responses: Sequence[Response]
    simulator: Simulator
    spread: ParallelMap = serial_map
    runs: dict[Point, Samples] = field(default_factory=dict)
    """In the order in which they were chosen."""

    def run(self, points: Iterable[Point], progress: Progress = ignore_progress) -> None:
        """Simulates those of `points` that have not been simulated yet, and adds them to `runs`."""
        new = [point for point in dict.fromkeys(points) if point not in self.runs]
        self.runs.update(zip(new, self.spread(self.simulator, new, progress), strict=True))

    def mean(self, point: Point, response: str) -> float:
        return fmean(sample[response] for sample in self.runs[point])

    def intervals(self, point: Point) -> dict[str, MeanInterval]:
        samples = self.runs[point]
        return {name: MeanInterval.of([sample[name] for sample in samples]) for name in samples[0]}

    def values(self, response: Response) -> Floats:
        return np.array([self.mean(point, response.name) for point in self.runs])

    def surrogate(self, response: Response, replication: int | None = None) -> Surrogate:
        """Fits a Gaussian process to the response's means, or to one replication alone."""
        values = self.values(response)
        if replication is not None:
            values = np.array([samples[replication][response.name] for samples in self.runs.values()])
        return Surrogate(self.space.scaled(list(self.runs)), values, response)

    def explore(self, plan: DesignPlan, seed: int = 0, progress: Progress = ignore_progress) -> None:
        """Runs a MaxPro initial design, then batches chosen by the plan's rule, up to `plan.runs` points."""
        candidates, random = self.space.candidates, np.random.default_rng(seed)
        budget = min(plan.runs, len(candidates))

        def surfaces() -> list[tuple[Floats, Surrogate]]:
            return [(self.values(aim), self.surrogate(aim)) for aim in self.responses if aim.steers]

        known = DesignState(self.space.scaled(candidates), [], surfaces, random)
        first = int(random.integers(len(candidates)))
        chosen = [first, *by_maxpro(replace(known, tried=[first]), min(plan.initial, budget) - 1)]
        while chosen:
            step = progress_between(
                progress, len(known.tried) / budget, (len(known.tried) + len(chosen)) / budget
            )
            self.run((candidates[index] for index in chosen), step)
            known.tried.extend(chosen)
            left = budget - len(known.tried)
            with single_threaded_blas():
                chosen = RULES[plan.rule](known, min(plan.batch, left)) if left else []
