"""Compiles the solvers, or loads them from the cache, so that no time limit pays for it."""

from datetime import UTC, datetime
from functools import cache
from importlib import import_module

from app.examples import example_model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.scheduling.budget import Budget
from app.scheduling.formulation import formulate
from app.scheduling.risk import risk_of
from app.scheduling.solvers import solve


@cache
def warm_up() -> None:
    """Imports OR-Tools and solves a tiny problem, which compiles the search or loads it from the cache."""
    for solver in ("cpsat", "stn"):
        import_module(f"app.scheduling.{solver}")
    now, model = datetime.now(UTC), example_model("three-stage")
    problem = formulate(model, State(now, tuple(OpenOrder(Order(id=n, released_at=now)) for n in "abc")))
    solve(problem, Budget(iterations=10), "search", risk=risk_of(model))
    problem.times_of(0, problem.earliest[0])
    problem.end_of(0, 0)
    problem.setup_of(0, 0)
