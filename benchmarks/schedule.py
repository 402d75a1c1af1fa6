"""Scheduling: solution quality against solve time. Each time includes building the problem.

- Example 2 of Perez, Wassick and Grossmann (2022), over 100 draws of the orders: a search of 30,000 plans
  against the nine heuristics as the kernel runs them. On the first ten draws `stn` also proves the optimum.
- Overloaded order-to-cash snapshots: `auto` at 1 s against cold `cpsat` at 10 s, `stn` at 60 s and the best
  dispatch rule, on which those two fall back. Each solve has a process of its own.
- Brandimarte's flexible job shops, at 10 s, against their optimal makespans.
"""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import monotonic
from typing import NamedTuple

import numpy as np

from app.analysis.planning.schedule import ScheduleRequest, schedule, warm_up_scheduling
from app.core.errors import InvalidInput
from app.core.fields import DAY, MINUTE
from app.scheduling import Budget, Solver, formulate, solve
from app.scheduling.search import best_dispatch
from app.simulation import Scenario, replicate, set_up
from benchmarks import Figures
from benchmarks.data import NoData, data_folder
from benchmarks.snapshots import HEURISTICS, congested, job_shop, overloaded

DRAWS, PROVED_DRAWS = 100, 10
SIZES = (20, 60, 300, 2000)
LIMITS: dict[Solver, float] = {"auto": 1, "cpsat": 10, "stn": 60}
OPTIMAL_MAKESPANS = {"mk01": 40, "mk03": 204, "mk04": 60, "mk08": 523, "mk09": 307}


class Trial(NamedTuple):
    profit: float
    overrun: float
    """Seconds beyond the limit and a tenth of it."""
    megabytes: float


def _trial(orders: int, solver: Solver) -> Trial | None:
    """The whole question, with its outlook. None if the solver refuses a problem of this size."""
    warm_up_scheduling()
    model, state = overloaded(orders)
    began = monotonic()
    try:
        found = schedule(model, state, ScheduleRequest(solver=solver, time_limit=LIMITS[solver]))
    except InvalidInput:
        return None
    overrun = monotonic() - began - 1.1 * LIMITS[solver]
    peaks = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return Trial(found.profit, overrun, sum(peaks) / 1024)


def snapshots() -> Figures:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        tried = {(n, solver): pool.submit(_trial, n, solver).result() for n in SIZES for solver in LIMITS}
    trials = {key: trial for key, trial in tried.items() if trial}
    ratios = (trials[n, "auto"].profit / t.profit for (n, solver), t in trials.items() if solver != "auto")
    return {
        "auto_vs_best_solver": min(ratios),
        **{f"profit_rule_{n}": best_dispatch(formulate(*overloaded(n))).profit for n in SIZES},
        **{f"profit_{solver}_{n}": trial and trial.profit for (n, solver), trial in tried.items()},
        "peak_megabytes_2000": max(trial.megabytes for (n, _), trial in trials.items() if n == SIZES[-1]),
        "peak_megabytes_2000_auto": trials[SIZES[-1], "auto"].megabytes,
        "worst_overrun_seconds": max(trial.overrun for trial in trials.values()),
    }


def _heuristic_profits(orders: int, draw: int) -> list[float]:
    model, state = congested(orders, draw)
    setups = (set_up(Scenario(model.replace(policy=rule), state, DAY)) for rule in HEURISTICS.values())
    return [float(replicate(setup, range(1)).totals["profit"][0]) for setup in setups]


def _congestion(orders: int) -> Figures:
    problems = [formulate(*congested(orders, draw)) for draw in range(DRAWS)]
    ours = np.array([solve(each, Budget(iterations=30_000), "search").solution.profit for each in problems])
    table = np.array([_heuristic_profits(orders, draw) for draw in range(DRAWS)])
    rules, best = dict(zip(HEURISTICS, table.T, strict=True)), table.max(axis=1)
    optima = np.array([solve(each, Budget(), "stn").bound for each in problems[:PROVED_DRAWS]])
    figures: Figures = {
        "pd_beats_p": int((rules["PD"] > rules["P"]).sum()),
        "least_gain": float((ours / best).min() - 1),
        "worst_gap_to_optimum": float(1 - (ours[:PROVED_DRAWS] / optima).min()),
        "fallback_below_best": int(
            (np.array([best_dispatch(p).profit for p in problems]) < best - 1e-6).sum()
        ),
    }
    for name, rival in (("best", best), ("pd", rules["PD"])):
        gains = ours / rival - 1
        figures[f"gain_over_{name}"] = float(gains.mean())
        figures |= {f"gain_over_{name}_p{rank}": float(np.percentile(gains, rank)) for rank in (5, 95)}
    return figures


def example_2() -> Figures:
    return {f"example2_{name}_{n}": value for n in (10, 40) for name, value in _congestion(n).items()}


def job_shops() -> Figures:
    makespans = {}
    for name in OPTIMAL_MAKESPANS:
        try:
            model, state = job_shop(data_folder() / "fjsp" / f"{name}.txt")
        except NoData as reason:
            return {"fjsp_skipped": str(reason)}
        budget = Budget(10)
        makespans[name] = float(solve(formulate(model, state), budget).solution.done_at[0] / MINUTE)
    return {
        "fjsp_worst_gap": max(makespans[name] / best - 1 for name, best in OPTIMAL_MAKESPANS.items()),
        **{f"makespan_{name}": makespan for name, makespan in makespans.items()},
    }


def run() -> Figures:
    warm_up_scheduling()
    return snapshots() | example_2() | job_shops()
