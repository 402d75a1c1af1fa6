"""The job shop: surrogate accuracy and fleet-size regret from few runs, and simulation speed.

The truth is the full grid of the example shop: 1 to 10 vehicles by 5 to 50 s between jobs, each point the
mean of eight-hour shifts. A design looks its runs up in that grid, one at a time after eight initial ones,
and is scored by R² on the points that it did not run. Each response has its own design and the paper's
budget, and figures are means over the designs' seeds. `r2_NAME` is the default rule; `_discrepancy` is the
paper's rule, which may stop early; all rules share one surrogate. `interval_coverage` is the share of unseen
points inside the default rule's 95% intervals.

The fleet is sized with the default settings for each seed. `fleet_regret` is the mean excess of the chosen
fleet's true cost over the least, as a share. Times are processor seconds with the routes already planned;
`first_shift_seconds` includes planning them. `time_growth` is 64 hours' time over eight times that of 8.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import fmean, median, mode
from time import process_time

import numpy as np

from app.core.fields import HOUR
from app.core.parallel import available_threads
from app.core.progress import ignore_progress
from app.experiments.design import DesignPlan, Experiment, Samples, Simulator, single_threaded_blas
from app.experiments.rules import RULES, DesignRule
from app.experiments.space import Point
from app.experiments.study import Surfaces, r_squared
from app.experiments.surrogate import Response
from app.jobshop.example import example_shop
from app.jobshop.fleet import RESPONSES, FleetQuestion, cheapest_fleet, fleet_space, simulate_point
from app.jobshop.run import Shift, run_shift
from benchmarks import Figures

_BUDGETS = {"utilisation": 21, "waiting": 17, "queue": 9}
_SEEDS, _REPLICATIONS = range(20), 3
_QUESTION = FleetQuestion(vehicles=tuple(range(1, 11)), interarrivals=tuple(range(5, 51, 5)))
_SPACE = fleet_space(example_shop(), _QUESTION)


def run() -> Figures:
    timings = _timings()
    simulate = partial(simulate_point, Shift(example_shop()), _REPLICATIONS, progress=ignore_progress)
    with ProcessPoolExecutor(available_threads(), get_context("spawn")) as pool:
        grid = dict(zip(_SPACE.candidates, pool.map(simulate, _SPACE.candidates), strict=True))
    return _scores(grid) | timings


def _scores(grid: Mapping[Point, Samples]) -> Figures:
    full = Experiment(_SPACE, RESPONSES, lambda point, _: grid[point])
    full.run(_SPACE.candidates)
    with single_threaded_blas():
        return _surface_scores(full) | _fleet_scores(full)


def _surface_scores(full: Experiment) -> Figures:
    figures: Figures = {}
    for response in (response for response in RESPONSES if response.name in _BUDGETS):
        for rule in RULES:
            scores = [_score(full.simulator, response, full.values(response), rule, seed) for seed in _SEEDS]
            r2, covered, runs = map(float, np.mean(scores, axis=0))
            if rule == DesignPlan().rule:
                figures |= {f"r2_{response.name}": r2, f"interval_coverage_{response.name}": covered}
            else:
                figures[f"r2_{response.name}_{rule}"] = r2
            if rule == "discrepancy":
                figures[f"runs_{response.name}_{rule}"] = runs
    return figures


def _score(
    simulator: Simulator, response: Response, truth: np.ndarray, rule: DesignRule, seed: int
) -> tuple[float, float, int]:
    design = Experiment(_SPACE, [response], simulator)
    design.explore(DesignPlan(rule=rule, runs=_BUDGETS[response.name], initial=8, batch=1), seed)
    unseen = np.array([point not in design.runs for point in _SPACE.candidates])
    surfaces = Surfaces(design, seed)
    low, high = np.quantile(surfaces.draws[response.name], [0.025, 0.975], axis=0)
    covered = float(((low <= truth) & (truth <= high))[unseen].mean())
    return r_squared(truth[unseen], surfaces.means[response.name][unseen]), covered, len(design.runs)


def _fleet_scores(full: Experiment) -> Figures:
    true = _QUESTION.costs.total(_SPACE, {r.name: full.values(r) for r in RESPONSES}).mean(axis=1)
    costs = dict(zip(_SPACE.factors[0].levels, true.tolist(), strict=True))
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    sizings = [cheapest_fleet(Experiment(_SPACE, RESPONSES, full.simulator), _QUESTION, s) for s in _SEEDS]
    return {
        "fleet_full_grid": best,
        "fleet_surrogate": mode(sizing.vehicles for sizing in sizings),
        "fleet_match_share": fmean(sizing.vehicles == best for sizing in sizings),
        "fleet_in_plausible_share": fmean(best in sizing.plausible for sizing in sizings),
        "fleet_regret": fmean(costs[sizing.vehicles] / costs[best] - 1 for sizing in sizings),
        "fleet_runner_up_margin": costs[second] / costs[best] - 1,
        "fleet_runs": fmean(len(sizing.study.runs) for sizing in sizings),
    }


def _seconds(work: Callable[[], object]) -> float:
    began = process_time()
    work()
    return process_time() - began


def _timings() -> Figures:
    shop = example_shop()
    other_floor = shop.model_copy(update={"vehicles": shop.vehicles.model_copy(update={"clearance": 0.4})})
    run_shift(Shift(other_floor, HOUR))  # loads the compiled code, and leaves the example's routes unplanned
    first = _seconds(partial(run_shift, Shift(shop)))
    shift = median(_seconds(partial(run_shift, Shift(shop), number)) for number in range(1, 6))
    long = _seconds(partial(run_shift, Shift(shop, 64 * HOUR)))
    return {"first_shift_seconds": first, "shift_seconds": shift, "time_growth": long / (8 * shift)}
