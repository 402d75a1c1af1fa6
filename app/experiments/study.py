"""The result of an experiment: the simulated points and the fitted response surfaces."""

from collections.abc import Mapping

import numpy as np

from app.core.compilation import Floats
from app.core.fields import Document
from app.experiments.design import Experiment
from app.experiments.estimates import MeanInterval
from app.experiments.space import Point
from app.experiments.surrogate import Response

DRAWS = 1000
_POOR_FIT = 0.5


class DesignPoint(Document):
    settings: dict[str, float]
    """A level of each factor."""
    responses: dict[str, MeanInterval]
    run: int | None
    """Its place in the order of simulation, from 1. Null where it is predicted."""


class DesignStudy(Document):
    factors: dict[str, tuple[float, ...]]
    """The levels of each."""
    runs: tuple[DesignPoint, ...]
    """The simulated points, with intervals over their replications."""
    surface: tuple[DesignPoint, ...]
    """The surrogate at every combination of levels, the last factor varying fastest. Beyond 1,024
    combinations, at an even sample of them. The intervals say what more points could change."""
    left_out_r2: dict[str, float | None]
    """Each response's leave-one-out R² over the simulated points. Null where it never varied."""

    def doubts(self) -> list[str]:
        """A warning that names the responses with a poor leave-one-out R², if any point is predicted."""
        poor = [name for name, r2 in self.left_out_r2.items() if r2 is not None and r2 < _POOR_FIT]
        if not poor or all(point.run for point in self.surface):
            return []
        return [f"The surface fits poorly for {', '.join(poor)}; allow more runs or replications."]


class Surfaces:
    """Fits each response of an experiment, and predicts it at every candidate.

    Where a candidate was simulated, its result replaces the prediction.
    """

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self._experiment, self._random = experiment, np.random.default_rng(seed)
        self._candidates = experiment.space.scaled(experiment.space.candidates)
        self.means: dict[str, Floats] = {}
        self.draws: dict[str, Floats] = {}
        """By response, posterior draws of the whole surface, one a row."""
        self._fits: dict[str, float | None] = {}
        for response in experiment.responses:
            self._fit(response)

    def _fit(self, response: Response) -> None:
        experiment, name = self._experiment, response.name
        surrogate, values = experiment.surrogate(response), experiment.values(response)
        means = surrogate.predict(self._candidates)
        draws = surrogate.draws(self._candidates, DRAWS, self._random)
        for index, point in enumerate(experiment.space.candidates):
            if point in experiment.runs:
                means[index] = draws[:, index] = experiment.mean(point, name)
        self.means[name], self.draws[name] = means, draws
        self._fits[name] = r_squared(values, surrogate.left_out()) if np.ptp(values) else None

    def study(self) -> DesignStudy:
        """The runs, the predicted surface and the leave-one-out fit, as a document."""
        experiment, factors = self._experiment, self._experiment.space.factors
        numbers = {point: number for number, point in enumerate(experiment.runs, 1)}
        predictions = {name: MeanInterval.around(self.means[name], self.draws[name]) for name in self.means}

        def described(point: Point, responses: Mapping[str, MeanInterval]) -> DesignPoint:
            settings = {factor.name: level for factor, level in zip(factors, point, strict=True)}
            return DesignPoint(settings=settings, responses=dict(responses), run=numbers.get(point))

        return DesignStudy(
            factors={factor.name: tuple(factor.levels) for factor in factors},
            runs=tuple(described(point, experiment.intervals(point)) for point in experiment.runs),
            surface=tuple(
                described(point, {name: intervals[index] for name, intervals in predictions.items()})
                for index, point in enumerate(experiment.space.candidates)
            ),
            left_out_r2=self._fits,
        )


def r_squared(truth: Floats, predicted: Floats) -> float:
    return float(1 - ((truth - predicted) ** 2).sum() / ((truth - truth.mean()) ** 2).sum())
