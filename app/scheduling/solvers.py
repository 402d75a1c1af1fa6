"""The solvers by name, and the default that combines them."""

from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Literal

from app.core.errors import InvalidInput
from app.core.imports import LazyModule
from app.scheduling.budget import Budget
from app.scheduling.checker import check
from app.scheduling.problem import Problem
from app.scheduling.search import Risk, best_dispatch, search, tightened
from app.scheduling.solution import Outcome, Solution

if TYPE_CHECKING:
    from app.scheduling import cpsat, stn
else:  # they bring OR-Tools and pandas, which only a process that solves should hold
    cpsat, stn = LazyModule("app.scheduling.cpsat"), LazyModule("app.scheduling.stn")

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
    exact solver ends below the best dispatch rule, the result is that rule's plan, with a warning.
    """
    if solver == "stn" and problem.has_setups:
        raise InvalidInput("stn cannot plan a task's `setup`; use the solver 'auto', 'search' or 'cpsat'")
    if not len(problem.shop.steps):
        return Outcome(idle := Solution.idle(problem), idle.worth)
    match solver:
        case "auto":
            outcome = _auto(problem, budget, seed)
        case "search":
            outcome = Outcome(search(problem, budget, seed, risk))
        case "cpsat":
            outcome = _at_least(best_dispatch(problem), cpsat.solve_cpsat(problem, budget, seed), solver)
        case "stn":
            outcome = _at_least(best_dispatch(problem), stn.solve_stn(problem, budget, time_step), solver)
    check(outcome.solution)
    if problem.relaxation and solver != "search":
        return replace(outcome, ceiling=_ceiling_before_rounding(outcome, problem.relaxation, budget, seed))
    return outcome


def _at_least(rule: Solution, found: Outcome | None, solver: Solver) -> Outcome:
    if found and found.solution.reaches(rule.worth):
        return found
    failure = "no plan as good as the best dispatch rule's" if found else "no plan in time"
    warning = f"{solver} found {failure}, so this is the best dispatch rule's plan; try the solver 'auto'"
    found = found or Outcome(rule)
    return Outcome(rule, found.ceiling, (*found.warnings, warning))


def _ceiling_before_rounding(outcome: Outcome, relaxation: Problem, budget: Budget, seed: int) -> float:
    """A solver's proof holds only in whole seconds. If it finished, the time left goes to the relaxation."""
    solution = outcome.solution
    if relaxation.size > _WHOLE or not solution.reaches(outcome.ceiling) or Outcome(solution).optimal:
        return inf
    hint = tightened(Solution.of(relaxation, solution.modes, solution.starts))
    found = cpsat.solve_cpsat(relaxation, budget, seed, hint)
    return found.ceiling if found else inf


def _auto(problem: Problem, budget: Budget, seed: int) -> Outcome:
    """CP-SAT needs seconds to get going, so the shorter the time, the more of it goes to the search."""
    whole = problem.size <= _WHOLE
    if problem.has_setups and not whole:  # a few orders cannot move without changing the others' setups
        return Outcome(search(problem, budget, seed))
    share = 0.5 if whole and budget.seconds >= 4 else 0.9
    best = Outcome(search(problem, budget.part(share), seed))
    if best.solution.reaches(problem.ceilings[1].sum()):
        return best
    if not whole:
        return Outcome(cpsat.improve_neighbourhoods(best.solution, budget, seed))
    found = cpsat.solve_cpsat(problem, budget, seed, hint=best.solution)
    if found is None:
        return best
    return found if found.solution.worth > best.solution.worth else replace(found, solution=best.solution)
