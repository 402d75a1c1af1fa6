"""The SimPy engine: one run that can be stopped, inspected and steered. It is the kernel's oracle."""

from app.simulation.simpy_engine.run import Run

__all__ = ["Run"]
