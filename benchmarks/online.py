"""Example 3 of Perez, Wassick and Grossmann (2022): re-optimisation in closed loop against nine heuristics.

Orders arrive for 24 hours. Every policy meets the same orders and the same draws in each run. The comparison
is made twice: with free preemptions, and with five minutes of work added by each. A heuristic is also tried
without preemption, and the best of all counts. The ceiling is the gain if no order waited for an agent.
"""

from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from app.analysis.planning.closed_loop import ClosedLoop, run_closed_loop
from app.core.fields import DAY, MINUTE
from app.core.parallel import available_threads
from app.examples import example_model
from app.process.model import Model
from app.process.state import State
from app.simulation import Kernel, Scenario, Setup, Trace, set_up
from benchmarks import Figures
from benchmarks.snapshots import HEURISTICS, NOW

RUNS = 30
LOOP = ClosedLoop(every=20 * MINUTE, iterations=1500, rollouts=48, time_limit=MINUTE, solve_time=1)
"""The iterations end each search long before the time limit, so the figures do not depend on the machine."""
RESUMPTION_TIMES = {"": 0.0, "_costly": 5 * MINUTE}


class Score(NamedTuple):
    profit: float
    profit_24h: float
    on_time: float
    preemptions: float
    longest_solve: float


def varied(variation: float, **task_fields: Any) -> Model:
    """The example, with this coefficient of variation and these fields on every task."""
    document = example_model("order-to-cash").model_dump()
    tasks = [node for node in document["nodes"] if node["type"] == "task"]
    for part in (part for task in tasks for part in (task, *task["overrides"])):
        part["duration"]["std"] = variation * part["duration"]["mean"]
    for task in tasks:
        task |= task_fields
    return Model.model_validate(document)


def one_day(model: Model, seed: int = 0) -> Setup:
    return set_up(Scenario(model, State(NOW), horizon=2 * DAY, seed=seed, arrivals_until=DAY))


def score(trace: Trace, longest_solve: float = 0) -> Score:
    totals, exits = trace.totals, trace.exits
    assert totals["fulfilled"] + totals["lost"] == totals["orders"], "every order must have left"
    by_midnight = exits["profit"][exits["ended_at"] <= DAY].sum()
    on_time = totals["on_time"] / totals["orders"]
    return Score(totals["profit"], by_midnight, on_time, totals["preemptions"], longest_solve)


def _optimised(variation: float, resumption_time: float, replication: int) -> Score:
    closed = run_closed_loop(one_day(varied(variation, resumption_time=resumption_time)), LOOP, replication)
    return score(closed.trace, max(closed.solves))


def _by_field(scores: Any) -> Any:
    return Score(*np.array(list(scores)).T)


def _dispatched(model: Model) -> Any:
    kernel = Kernel(one_day(model), tracing=True)
    return _by_field(score(kernel.trace(replication)) for replication in range(RUNS))


def _compare(variation: float, resumption_time: float, pool: Executor) -> Figures:
    model = varied(variation, resumption_time=resumption_time)
    variants = {"": model, " without preemption": varied(variation, preemptible=False)}
    rules = {
        name + suffix: _dispatched(variant.replace(policy=policy))
        for suffix, variant in variants.items()
        for name, policy in HEURISTICS.items()
    }
    unqueued = _dispatched(model.replace(agents=[{"id": agent.id, "count": 100} for agent in model.agents]))
    ours = _by_field(pool.map(partial(_optimised, variation, resumption_time), range(RUNS)))
    name = max(rules, key=lambda name: rules[name].profit.mean())
    best, best_by_midnight = rules[name], max(rule.profit_24h.mean() for rule in rules.values())
    margin = stats.sem(ours.profit - best.profit) * stats.t.ppf(0.975, RUNS - 1)
    return {
        "gain": float(ours.profit.mean() / best.profit.mean() - 1),
        "gain_margin": float(margin / best.profit.mean()),
        "gain_ceiling": float(unqueued.profit.mean() / best.profit.mean() - 1),
        "gain_24h": float(ours.profit_24h.mean() / best_by_midnight - 1),
        "profit": float(ours.profit.mean()),
        "profit_24h": float(ours.profit_24h.mean()),
        "on_time": float(ours.on_time.mean()),
        "preemptions": float(ours.preemptions.mean()),
        "longest_solve_seconds": float(ours.longest_solve.max()),
        "heuristic": name,
        "heuristic_profit": float(best.profit.mean()),
        "heuristic_on_time": float(best.on_time.mean()),
        "heuristic_preemptions": float(best.preemptions.mean()),
    }


def run() -> Figures:
    with ProcessPoolExecutor(available_threads(), get_context("spawn")) as pool:
        return {
            f"{figure}_cv{percent}{suffix}": value
            for suffix, resumption_time in RESUMPTION_TIMES.items()
            for percent in (10, 30, 90)
            for figure, value in _compare(percent / 100, resumption_time, pool).items()
        }
