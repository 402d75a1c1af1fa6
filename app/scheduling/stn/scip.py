"""Solves a pickled MIP from standard input, in a process of its own.

SCIP can ignore an interrupt for many seconds while it loads and presolves, and only a process can be
stopped then. The file is run by its path and imports nothing of the project, so that it starts at once.
"""

import pickle
import sys
from time import time
from typing import Any

import numpy as np
from ortools.linear_solver import linear_solver_pb2, pywraplp


def _load(solver: Any, mip: dict[str, Any]) -> None:
    model = linear_solver_pb2.MPModelProto(maximize=True, objective_offset=mip["constant"])
    for low, gain, binary in zip(*(mip[name].tolist() for name in ("lows", "gains", "binary")), strict=True):
        model.variable.add(
            lower_bound=low, upper_bound=1, objective_coefficient=gain, is_integer=bool(binary)
        )
    by_row = np.argsort(mip["rows"], kind="stable")
    cuts = np.searchsorted(mip["rows"][by_row], np.arange(len(mip["most"]) + 1)).tolist()
    columns, values = mip["columns"][by_row].astype(int).tolist(), mip["values"][by_row].tolist()
    for row, (least, most) in enumerate(zip(mip["least"].tolist(), mip["most"].tolist(), strict=True)):
        entries = slice(cuts[row], cuts[row + 1])
        model.constraint.add(
            lower_bound=least, upper_bound=most, var_index=columns[entries], coefficient=values[entries]
        )
    if fault := solver.LoadModelFromProto(model):
        raise ValueError(fault)


def _solve(mip: dict[str, Any], stop_at: float) -> tuple[list[float], float] | None:
    solver = pywraplp.Solver.CreateSolver("SCIP")
    _load(solver, mip)
    solver.SetTimeLimit(max(int(1000 * (stop_at - time())), 1))
    parameters = pywraplp.MPSolverParameters()
    parameters.SetDoubleParam(parameters.RELATIVE_MIP_GAP, 0)
    if solver.Solve(parameters) not in (solver.OPTIMAL, solver.FEASIBLE):
        return None
    response = linear_solver_pb2.MPSolutionResponse()
    solver.FillSolutionResponseProto(response)
    return list(response.variable_value), solver.Objective().BestBound()


if __name__ == "__main__":
    pickle.dump(_solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
