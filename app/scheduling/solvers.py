"""The solvers by name, and the default that combines them."""

from dataclasses import replace
from math import inf
from typing import Literal

from app.scheduling.budget import Budget
from app.scheduling.checker import check
from app.scheduling.cpsat import improve_neighbourhoods, solve_cpsat
from app.scheduling.problem import Problem
from app.scheduling.search import Risk, best_dispatch, search
from app.scheduling.solution import Outcome, Solution
from app.scheduling.stn import solve_stn

Solver = Literal["auto", "search", "cpsat", "stn"]

_WHOLE = 1000
"""Up to this many pairs of a step and an agent, CP-SAT is given the whole problem."""


def solve(
    problem: Problem,
    budget: Budget,
    solver: Solver = "auto",
    *,
    seed: int = 0,
    time_step: float | None = None,
    risk: Risk | None = None,
) -> Outcome:
    """Solves the problem within the budget, and returns a checked solution with its bound.

    `auto` runs simulated annealing, then CP-SAT. `time_step` is for `stn`, and `risk` for `search`. If an
    exact solver finds no plan in time, the result is the best dispatch rule's, with a warning.
    """
    if not len(problem.shop.steps):
        return Outcome(idle := Solution.idle(problem), idle.worth)
    match solver:
        case "auto":
            outcome: Outcome | None = _auto(problem, budget, seed)
        case "search":
            outcome = Outcome(search(problem, budget, seed, risk))
        case "cpsat":
            outcome = solve_cpsat(problem, budget, seed)
        case "stn":
            outcome = solve_stn(problem, budget, time_step)
    if outcome is None or (solver in ("cpsat", "stn") and _is_empty(outcome)):
        warning = (
            f"{solver} found no plan in time, so this is the best dispatch rule's; try the solver 'auto'"
        )
        outcome = Outcome(best_dispatch(problem), warnings=(warning,))
    check(outcome.solution)
    return outcome


def _is_empty(outcome: Outcome) -> bool:
    """Giving every order up is always possible, so it is what an exact solver finds first."""
    return not outcome.optimal and bool((outcome.solution.done_at == inf).all())


def _auto(problem: Problem, budget: Budget, seed: int) -> Outcome:
    """CP-SAT needs seconds to get going, so the shorter the time, the more of it goes to the search."""
    whole = problem.size <= _WHOLE
    share = 0.5 if whole and budget.seconds >= 4 else 0.9
    best = Outcome(search(problem, budget.part(share), seed))
    if best.optimal:
        return best
    if not whole:
        return Outcome(improve_neighbourhoods(best.solution, budget, seed))
    found = solve_cpsat(problem, budget, seed, hint=best.solution)
    if found is None:
        return best
    return found if found.solution.worth > best.solution.worth else replace(found, solution=best.solution)
