"""Two engines under one set of rules: the compiled kernel for Monte Carlo, SimPy for single runs."""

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
