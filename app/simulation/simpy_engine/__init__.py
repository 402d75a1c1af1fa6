"""The SimPy engine: one run that can be paused, inspected and changed. The kernel is tested against it."""

from app.simulation.simpy_engine.run import Run

__all__ = ["Run"]
