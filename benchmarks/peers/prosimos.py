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
if sys.argv[5] == "True":
    free_at, own_way = dict.fromkeys(setup.resources_map, 0.0), run.execute_task

    def start_of(person, enabled_at):
        at = max(enabled_at, free_at[person])
        working, _ = setup.get_resource_calendar(person).is_working_datetime(run._datetime_from(at))
        return at if working else at + setup.next_resting_time(person, run._datetime_from(at))

    def execute_task(event):
        people = setup.task_resource[event.task_id]
        person = min(people, key=lambda person: (start_of(person, event.enabled_at), random.random()))
        run.pop_and_allocate_resource = lambda *_: (person, free_at[person])
        free_at[person], _ = ending = own_way(event)
        return ending

    run.execute_task = execute_task
began = time.perf_counter()
execute_full_process(run)
seconds = time.perf_counter() - began
# Timers are in these lists too, as a class whose times are those of the last timer in the run.
cases = {t: [e for e in t.event_list if isinstance(e, TaskEvent)] for t in run.log_info.trace_list}
tasks = sum(map(len, cases.values()))
spans = [(t.started_at, max(e.completed_datetime for e in done)) for t, done in cases.items() if done]
print(json.dumps([tasks / seconds, [(a.timestamp(), b.timestamp()) for a, b in spans]]))
"""


class ProsimosRun(NamedTuple):
    tasks_per_second: float
    spans: list[tuple[float, float]]
    """Each case's arrival and end, in seconds since 1970."""


def run_prosimos(
    drawing: Path, parameters: Path, cases: int, start: str, *, first_free: bool = False
) -> ProsimosRun:
    """With `first_free`, a task goes to whoever can start it first, and not to who has been idle longest."""
    python = python_with(f"prosimos-{_VERSION}", f"prosimos=={_VERSION}")
    printed = call(python, "-I", "-c", _PROGRAM, drawing, parameters, str(cases), start, str(first_free))
    return ProsimosRun(*json.loads(printed.splitlines()[-1]))
