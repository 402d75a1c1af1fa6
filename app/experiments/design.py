"""Runs a simulator at a few well-chosen points, and fits a surface to each response."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from app.experiments.rules import RULES, DesignRule, Knowledge, by_maxpro
from app.experiments.space import DesignSpace, Point
from app.experiments.surrogate import Response, Surrogate
from app.process.compiled import Floats
from app.process.fields import Document

Simulator = Callable[[Sequence[Point]], Sequence[Mapping[str, float]]]
"""Gives every response at each of some points, which it may run in parallel."""


class DesignPlan(Document):
    rule: DesignRule = "variance"
    runs: Annotated[int, Field(ge=2, le=120)] = 24
    """The most points to simulate."""
    initial: Annotated[int, Field(ge=2, le=120)] = 8
    """How many of them are spread out by MaxPro before the rule takes over."""
    batch: Annotated[int, Field(ge=1, le=120)] = 2
    """How many the rule chooses at a time. They run in parallel."""


@dataclass
class Experiment:
    space: DesignSpace
    responses: Sequence[Response]
    points: list[Point] = field(default_factory=list)
    """In the order in which they were run."""
    results: list[Mapping[str, float]] = field(default_factory=list)

    def values(self, response: Response) -> Floats:
        return np.array([result[response.name] for result in self.results], float)

    def surrogate(self, response: Response) -> Surrogate:
        return Surrogate(self.space.scaled(self.points), self.values(response), response)

    def add(self, points: Sequence[Point], simulate: Simulator) -> None:
        self.results += simulate(points)
        self.points += points


def explore(
    space: DesignSpace, responses: Sequence[Response], simulate: Simulator, plan: DesignPlan, seed: int = 0
) -> Experiment:
    """The points depend on the plan and the seed alone, not on how the simulator shares them out."""
    experiment, random = Experiment(space, responses), np.random.default_rng(seed)
    runs = min(plan.runs, len(space.candidates))

    def surfaces() -> list[tuple[Floats, Surrogate]]:
        return [(experiment.values(response), experiment.surrogate(response)) for response in responses]

    known = Knowledge(space.scaled(space.candidates), [], surfaces, random)
    first = int(random.integers(len(space.candidates)))
    chosen = [first, *by_maxpro(replace(known, tried=[first]), min(plan.initial, runs) - 1)]
    while chosen:
        experiment.add([space.candidates[index] for index in chosen], simulate)
        known.tried.extend(chosen)
        left = runs - len(known.tried)
        with threadpool_limits(1):  # the matrices are small, and the cores belong to the simulator
            chosen = RULES[plan.rule](known, min(plan.batch, left)) if left else []
    return experiment
