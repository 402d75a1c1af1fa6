"""Fleet sizing on surrogate models. The cost is equation 7 of Lee and Yang, averaged over demand."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import Document, Seconds, Weight
from app.core.limits import REPLICATION_CEILING, REPLICATIONS
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress, progress_between
from app.experiments.choice import CONFIDENCE, most_informative_points, probability_cheapest
from app.experiments.design import DesignPlan, Experiment, Samples, single_threaded_blas
from app.experiments.estimates import MeanInterval
from app.experiments.space import DesignSpace, Factor, Levels, Point
from app.experiments.study import DRAWS, DesignStudy, Surfaces
from app.experiments.surrogate import Response
from app.jobshop.run import Shift, run_shift
from app.jobshop.shop import Shop, VehicleCount

RESPONSES = (
    Response("utilisation", 0, 1),
    Response("waiting", 0),
    Response("queue", 0),
    Response("throughput_per_hour", 0, steers=False),
)

_USUAL_GAPS = (0.8, 0.9, 1, 1.1, 1.2)
_MOST_FLEETS = 20
_FULL_OUTPUT = 0.95  # of the most that any fleet gets through


class FleetCosts(Document):
    """The defaults are the paper's."""

    vehicle: Weight = 100
    """For each vehicle."""
    idle: Weight = 500
    """For a fleet that is never in use."""
    backlog: Weight = 10
    """For each job that waits for a vehicle, on average."""
    queuing: Weight = 10
    """For each job in an in-queue, on average."""

    def parts(self, space: DesignSpace, responses: Mapping[str, Floats]) -> dict[str, Floats]:
        """The responses' last axis runs through the candidates. It becomes two: fleet and demand."""
        fleets = np.array([vehicles for vehicles, _ in space.candidates])
        parts = {
            "vehicle": self.vehicle * fleets * np.ones_like(responses["utilisation"]),
            "idle": self.idle * (1 - responses["utilisation"]),
            "backlog": self.backlog * responses["waiting"],
            "queuing": self.queuing * responses["queue"],
        }
        grid = [len(factor.levels) for factor in space.factors]
        return {name: part.reshape(*part.shape[:-1], *grid) for name, part in parts.items()}

    def total(self, space: DesignSpace, responses: Mapping[str, Floats]) -> Floats:
        return np.asarray(np.sum(list(self.parts(space, responses).values()), axis=0))


class FleetQuestion(DesignPlan):
    vehicles: Annotated[tuple[VehicleCount, ...], Field(max_length=40), Levels] | None = None
    """The fleet sizes to choose from. By default from 1 to twice the shop's, and at least to 10."""
    interarrivals: (
        Annotated[tuple[Annotated[Seconds, Field(ge=1)], ...], Field(max_length=25), Levels] | None
    ) = None
    """Mean times between jobs, taken as equally likely. By default the shop's, and 10% and 20% either way."""
    costs: FleetCosts = FleetCosts()
    replications: Annotated[int, Field(ge=1), REPLICATIONS, REPLICATION_CEILING] = 3
    """At each point."""
    checks: Annotated[int, Field(ge=0, le=60)] = 20
    """The most points to simulate after the design's, while the cheapest fleet is still in doubt."""


class FleetCost(Document):
    vehicles: int
    cost: MeanInterval
    """The interval covers the surrogate's error and, given several replications, the simulation's noise."""
    parts: dict[str, float]
    """The cost by the names in the request's `costs`."""
    responses: dict[str, float]
    chance_best: float


class DemandFleet(Document):
    interarrival: float
    vehicles: int
    """The cheapest fleet if demand is known to be this."""
    chance_best: float
    cost: float


class FleetSizing(Document):
    vehicles: int
    """The fleet with the least expected cost."""
    chance_best: float
    plausible: tuple[int, ...]
    """The fewest sizes that hold the best one with a probability of 95%."""
    curve: tuple[FleetCost, ...]
    by_demand: tuple[DemandFleet, ...]
    study: DesignStudy
    warnings: tuple[str, ...] = ()


def size_fleet(
    shift: Shift,
    question: FleetQuestion,
    progress: Progress = ignore_progress,
    parallel_map: ParallelMap = serial_map,
) -> FleetSizing:
    """Simulates a design over fleet sizes and demand levels, and returns the fleet of least expected cost."""
    if not shift.vehicle_shift_seconds():
        raise InvalidInput(
            "the vehicles are off shift for the whole horizon; set as_of to the start of a shift"
        )
    space = fleet_space(shift.shop, question)
    fleets, gaps = (factor.levels for factor in space.factors)
    replace(shift, shop=shift.shop.varied(int(fleets[-1]), gaps[0])).check_size()
    experiment = Experiment(
        space, RESPONSES, partial(simulate_point, shift, question.replications), parallel_map
    )
    sizing = cheapest_fleet(experiment, question, shift.seed, progress)
    return sizing.model_copy(update={"warnings": (*shift.closed_warnings(), *sizing.warnings)})


def cheapest_fleet(
    experiment: Experiment, question: FleetQuestion, seed: int, progress: Progress = ignore_progress
) -> FleetSizing:
    """Runs the design, then up to `question.checks` more points while the cheapest fleet is in doubt."""
    space, budget = experiment.space, question.runs + question.checks
    experiment.explore(question, seed, progress_between(progress, 0, question.runs / budget))
    left = question.checks
    while True:
        with single_threaded_blas():
            surfaces = Surfaces(experiment, seed)
            deciding = most_informative_points(
                question.costs.total(space, surfaces.draws), min(question.batch, left)
            )
            if not deciding:
                return _priced(experiment, surfaces, question.costs, seed)
        step = progress_between(progress, 1 - left / budget, 1 - (left - len(deciding)) / budget)
        experiment.run((space.candidates[index] for index in deciding), step)
        left -= len(deciding)


def fleet_space(shop: Shop, question: FleetQuestion) -> DesignSpace:
    """The grid of fleet sizes and mean interarrival times to search."""
    largest = min(max(2 * shop.vehicles.count, 10), 200)
    fleets = question.vehicles or np.unique(np.linspace(1, largest, _MOST_FLEETS).round()).tolist()
    if question.interarrivals:
        gaps = list(question.interarrivals)
    elif shop.interarrival:
        gaps = [round(shop.interarrival.mean * share, 3) for share in _USUAL_GAPS]
    else:
        raise InvalidInput("the shop has no `interarrival`; add one, or ask with `interarrivals`")
    return DesignSpace(
        [Factor("vehicles", fleets, logarithmic=True), Factor("interarrival", gaps, logarithmic=True)]
    )


def simulate_point(shift: Shift, replications: int, point: Point, progress: Progress) -> Samples:
    """The responses of each replication at one fleet size and interarrival time."""
    varied = replace(shift, shop=shift.shop.varied(int(point[0]), point[1]))
    runs = serial_map(partial(run_shift, varied), range(replications), progress)
    return [run.responses() | {"gridlock_share": run.gridlock is not None} for run in runs]


def _priced(experiment: Experiment, surfaces: Surfaces, costs: FleetCosts, seed: int) -> FleetSizing:
    space = experiment.space
    fleets, gaps = (factor.levels for factor in space.factors)
    means = {name: values.reshape(len(fleets), len(gaps)) for name, values in surfaces.means.items()}
    cost, parts = costs.total(space, surfaces.means), costs.parts(space, surfaces.means)
    draws = costs.total(space, surfaces.draws) + _noise(costs.total(space, _by_replication(experiment)), seed)
    chances = probability_cheapest(draws.mean(axis=2))
    curve = tuple(
        FleetCost(
            vehicles=int(fleets[index]),
            cost=interval,
            parts={name: part[index].mean() for name, part in parts.items()},
            responses={name: values[index].mean() for name, values in means.items()},
            chance_best=chances[index],
        )
        for index, interval in enumerate(MeanInterval.around(cost.mean(axis=1), draws.mean(axis=2)))
    )
    by_demand = tuple(
        DemandFleet(
            interarrival=gaps[column],
            vehicles=int(fleets[row]),
            chance_best=probability_cheapest(draws[:, :, column])[row],
            cost=cost[row, column],
        )
        for column, row in enumerate(cost.argmin(axis=0))
    )
    best, study = min(curve, key=lambda entry: entry.cost.mean), surfaces.study()
    return FleetSizing(
        vehicles=best.vehicles,
        chance_best=best.chance_best,
        plausible=_plausible(curve, best),
        curve=curve,
        by_demand=by_demand,
        study=study,
        warnings=(*study.doubts(), *_warnings(experiment, curve, best)),
    )


def _by_replication(experiment: Experiment) -> dict[str, Floats]:
    """The surfaces that each replication would give alone."""
    candidates = experiment.space.scaled(experiment.space.candidates)
    replications = range(len(next(iter(experiment.runs.values()))))

    def alone(response: Response, number: int) -> Floats:
        values = experiment.surrogate(response, number).predict(candidates)
        for index, point in enumerate(experiment.space.candidates):
            if point in experiment.runs:
                values[index] = experiment.runs[point][number][response.name]
        return values

    return {
        response.name: np.array([alone(response, number) for number in replications])
        for response in experiment.responses
        if response.steers
    }


def _noise(costs: Floats, seed: int) -> Floats:
    """Plausible errors of the mean over replications, by Student's t.

    All points share their random numbers, so their errors move together, and the surrogate cannot see them.
    """
    count, random = len(costs), np.random.default_rng([seed, 1])
    weights = random.standard_normal((DRAWS, count))
    weights /= np.sqrt(count * random.chisquare(max(count - 1, 1), (DRAWS, 1)))
    return np.tensordot(weights, costs - costs.mean(axis=0), axes=1)


def _plausible(curve: tuple[FleetCost, ...], best: FleetCost) -> tuple[int, ...]:
    sizes, held = [], 0.0
    for entry in sorted(curve, key=lambda entry: (entry is not best, -entry.chance_best)):
        if held < CONFIDENCE:
            sizes.append(entry.vehicles)
            held += entry.chance_best
    return tuple(sorted(sizes))


def _warnings(experiment: Experiment, curve: tuple[FleetCost, ...], best: FleetCost) -> list[str]:
    warnings = []
    if len(curve) > 1 and (best is curve[-1] or (best is curve[0] and best.vehicles > 1)):
        warnings.append("The cheapest fleet is at the end of the sizes tried; try more in `vehicles`.")
    output = {entry.vehicles: entry.responses["throughput_per_hour"] for entry in curve}
    enough = min(size for size in output if output[size] >= _FULL_OUTPUT * max(output.values()))
    if enough > best.vehicles:
        warnings.append(
            f"The cheapest fleet holds the shop back: it finishes {output[best.vehicles]:,.0f} jobs an hour, "
            f"and {enough} vehicles finish {output[enough]:,.0f}. The cost has no term for lost output; "
            "raise `costs.backlog` to weigh it."
        )
    if locked := sum(experiment.mean(point, "gridlock_share") > 0 for point in experiment.runs):
        warnings.append(f"The shop locked up at {locked} of the simulated points; set `gridlock` to `avoid`.")
    return warnings
