"""Prosimos on a BPMN file and its parameters. Only its event loop is timed: no parsing, no statistics."""

import json
from pathlib import Path
from typing import NamedTuple

from benchmarks.peers.environments import call, python_with

_VERSION = "2.1.0"
_PROGRAM = """
import datetime, json, random, sys, time
import numpy
from prosimos.execution_info import TaskEvent
from prosimos.simulation_engine import SimBPMEnv, execute_full_process
from prosimos.simulation_setup import SimDiffSetup

random.seed(1), numpy.random.seed(1)
setup = SimDiffSetup(sys.argv[1], sys.argv[2], False, int(sys.argv[3]))
setup.set_starting_datetime(datetime.datetime.fromisoformat(sys.argv[4]))
run = SimBPMEnv(setup, None, None)
began = time.perf_counter()
execute_full_process(run)
seconds = time.perf_counter() - began
# Timers are in these lists too, as a class whose times are those of the last timer in the run.
cases = [[e for e in trace.event_list if isinstance(e, TaskEvent)] for trace in run.log_info.trace_list]
tasks = sum(map(len, cases))
spans = [(min(e.enabled_datetime for e in c), max(e.completed_datetime for e in c)) for c in cases if c]
print(json.dumps([tasks / seconds, [(a.timestamp(), b.timestamp()) for a, b in spans]]))
"""


class ProsimosRun(NamedTuple):
    tasks_per_second: float
    spans: list[tuple[float, float]]
    """Each case's arrival and end, in seconds since 1970."""


def run_prosimos(drawing: Path, parameters: Path, cases: int, start: str) -> ProsimosRun:
    python = python_with(f"prosimos-{_VERSION}", f"prosimos=={_VERSION}")
    printed = call(python, "-I", "-c", _PROGRAM, drawing, parameters, str(cases), start)
    return ProsimosRun(*json.loads(printed.splitlines()[-1]))
