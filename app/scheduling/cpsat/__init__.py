"""Optional intervals in CP-SAT, over the whole problem or over a few of its orders at a time."""

from app.scheduling.cpsat.solving import improve_neighbourhoods, solve_cpsat

__all__ = ["improve_neighbourhoods", "solve_cpsat"]
