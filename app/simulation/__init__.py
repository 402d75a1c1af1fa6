"""Discrete-event simulation of a process: a Numba kernel for Monte Carlo, and SimPy for single runs.

Both engines make their decisions with the same code, in `rules`.
"""

from app.core.progress import Progress
from app.simulation.montecarlo import Kernel, Replications, replicate
from app.simulation.scenario import Assignment, Plan, Scenario
from app.simulation.setup import Setup, set_up
from app.simulation.simpy_engine import Run
from app.simulation.trace import Trace

__all__ = [
    "Assignment",
    "Kernel",
    "Plan",
    "Progress",
    "Replications",
    "Run",
    "Scenario",
    "Setup",
    "Trace",
    "replicate",
    "set_up",
]
