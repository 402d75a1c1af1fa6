"""The discrete-time state-task network of Perez, Wassick and Grossmann (2022), as a MIP for SCIP."""

from app.scheduling.stn.solving import solve_stn

__all__ = ["solve_stn"]
