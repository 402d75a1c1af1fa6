"""Schedules open orders on agents: one problem type, four solvers, and a checker that every plan passes."""

from app.scheduling.budget import Budget
from app.scheduling.formulation import formulate
from app.scheduling.precompile import warm_up
from app.scheduling.problem import Disruption, Problem
from app.scheduling.risk import risk_of
from app.scheduling.solution import Outcome, Solution
from app.scheduling.solvers import Solver, solve

__all__ = [
    "Budget",
    "Disruption",
    "Outcome",
    "Problem",
    "Solution",
    "Solver",
    "formulate",
    "risk_of",
    "solve",
    "warm_up",
]
