"""Runs CP-SAT on the interval model."""

from collections.abc import Iterable
from itertools import count, islice, takewhile
from math import inf

import numpy as np
from ortools.sat.python import cp_model

from app.core.errors import InvalidInput
from app.core.parallel import available_threads, cpu_quota
from app.scheduling.budget import Budget
from app.scheduling.cpsat.intervals import Intervals
from app.scheduling.problem import Problem
from app.scheduling.search import tightened
from app.scheduling.solution import Outcome, Solution
from app.scheduling.watchdog import supervised

_LARGEST = 100_000
"""Ways to do a step, over all steps. Beyond this CP-SAT needs gigabytes."""
_TINY = 30
"""Below this one worker proves the optimum at once, and always the same one of several that tie."""
_NEIGHBOURHOOD_SECONDS = 0.3


def solve_cpsat(
    problem: Problem, budget: Budget, seed: int = 0, hint: Solution | None = None
) -> Outcome | None:
    """Solves the whole problem with CP-SAT, from `hint` if given. None if no plan was found in time."""
    if problem.size > _LARGEST:
        raise InvalidInput(
            f"cpsat can take {_LARGEST:,} pairs of a task and an agent, or of two tasks with setups, and "
            f"these orders have {problem.size:,}; use the solver 'auto' or 'search'"
        )
    intervals = Intervals(hint or Solution.idle(problem), hinted=hint is not None)
    threads = available_threads()
    # Small problems gain more from CP-SAT's full range of methods than they lose by sharing cores.
    workers = 8 if problem.size < 1000 else min(max(threads, 2), 8) if problem.size < 10_000 else 2
    if cpu_quota():  # there, surplus threads stall every other process of the container
        workers = min(workers, max(threads, 2))
    if problem.size < _TINY:
        workers = 1
    return _solve(intervals, range(len(problem.orders)), inf, budget, seed, workers)


def improve_neighbourhoods(best: Solution, budget: Budget, seed: int = 0) -> Solution:
    """Large neighbourhood search from `best`. Returns the best solution found within the budget.

    Each round solves again a few orders that finish at about the same time, with all others fixed.
    """
    problem, random, size = best.problem, np.random.default_rng(seed), 4.0
    orders = problem.shop.orders
    seconds = max(_NEIGHBOURHOOD_SECONDS, min(budget.left() / 30, 10 * _NEIGHBOURHOOD_SECONDS))
    for _ in takewhile(lambda _: budget.left(), islice(count(), budget.iterations)):
        times = np.minimum(best.done_at, np.minimum(orders["due_at"], orders["deadline"]))
        by_order = np.argsort(times, kind="stable")
        first = random.integers(max(len(by_order) - int(size), 0) + 1)
        nearby = by_order[first : first + 2 * int(size)]
        chosen = random.choice(nearby, min(int(size), len(nearby)), replace=False)
        latest = 2 * max(
            times[chosen].max(), best.done_at[chosen].max(where=best.done_at[chosen] < inf, initial=0)
        )
        found = _solve(Intervals(best, hinted=True), chosen, latest, budget.within(seconds), seed, 1)
        size = (
            min(size * 1.15, len(orders))
            if found and found.ceiling == found.solution.worth
            else max(size / 1.3, 2)
        )
        if found and found.solution.worth > best.worth:
            best = found.solution
    return best


def _solve(
    intervals: Intervals, orders: Iterable[int], latest: float, budget: Budget, seed: int, workers: int
) -> Outcome | None:
    for order in orders:
        if not budget.left():
            return None
        intervals.add_order(order, latest)
    intervals.close()
    solver = cp_model.CpSolver()
    parameters = solver.parameters
    parameters.max_time_in_seconds, parameters.num_workers = min(budget.left(), 1e9), workers
    parameters.random_seed, parameters.catch_sigint_signal = seed % 2**31, False
    parameters.absolute_gap_limit = 0
    status = supervised(lambda: solver.solve(intervals.model), budget, solver.stop_search)
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None
    solution = tightened(intervals.solution(list(solver.response_proto.solution)))
    if status == cp_model.OPTIMAL:
        return Outcome(solution, solution.worth)
    return Outcome(solution, solver.best_objective_bound)
