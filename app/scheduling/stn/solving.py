"""Runs SCIP on the state-task network."""

import pickle
import subprocess
import sys
from math import inf
from pathlib import Path
from time import time
from typing import Any

import numpy as np

from app.scheduling.budget import Budget
from app.scheduling.problem import Problem
from app.scheduling.search import tightened
from app.scheduling.solution import Outcome
from app.scheduling.stn.grid import time_step_for
from app.scheduling.stn.network import Network
from app.scheduling.watchdog import supervised


def solve_stn(problem: Problem, budget: Budget, time_step: float | None = None) -> Outcome | None:
    """Solves the problem as a time-indexed MIP, on a grid of `time_step` seconds.

    None if no plan was found in time. The MIP's bound counts only where the grid rounds nothing.
    """
    step = time_step_for(problem, time_step)
    network = Network(problem, step)
    for order in range(len(problem.orders)):
        if not budget.left():
            return None
        network.add_order(order)
    answer = _run_scip(network.close(), budget)
    if answer is None:
        return None
    values, bound = answer
    solution = tightened(network.solution(np.array(values)))
    if problem.grain % step == 0:
        return Outcome(solution, bound)
    rounding = f"stn rounded the times to steps of {step} seconds, so a better plan may lie between them"
    return Outcome(solution, inf, (rounding,))


def _run_scip(mip: dict[str, Any], budget: Budget) -> Any:
    question = pickle.dumps((mip, time() + 0.98 * min(budget.left(), 1e6)))
    command = [sys.executable, "-P", str(Path(__file__).with_name("scip.py"))]
    scip = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        streams = supervised(lambda: scip.communicate(question), budget)
    finally:
        scip.kill()
    if streams and scip.returncode:
        raise RuntimeError(f"SCIP ended with status {scip.returncode}: {streams[1].decode(errors='replace')}")
    return streams and pickle.loads(streams[0])
