"""The future event list, as binary heaps. A cancelled event stays, and is known by its stale stamp."""

from math import inf

from app.core.compilation import Row, Rows
from app.simulation.compilation import inline
from app.simulation.kernel.workspace import Workspace


@inline
def _push(run: Row, heap: Rows, size: int, time: float, who: int, stamp: int) -> int:
    if size == len(heap):
        run.overflowed = True
        return size
    hole = size
    while hole > 0 and heap[(hole - 1) >> 1].time > time:
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    heap[hole].time, heap[hole].who, heap[hole].stamp = time, who, stamp
    return size + 1


@inline
def _pop(heap: Rows, last: int) -> tuple[int, int]:
    who, stamp = heap[0].who, heap[0].stamp
    hole, child = 0, 1
    while child < last:
        child += heap[child + 1].time < heap[child].time
        if heap[child].time >= heap[last].time:
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    heap[hole] = heap[last]
    return who, stamp


@inline
def schedule_event(workspace: Workspace, time: float, who: int, stamp: int) -> None:
    run = workspace.run[0]
    run.events = _push(run, workspace.events, run.events, time, who, stamp)


@inline
def next_event_at(workspace: Workspace) -> float:
    return workspace.events[0].time if workspace.run[0].events else inf


@inline
def pop_event(workspace: Workspace) -> tuple[int, int]:
    workspace.run[0].events -= 1
    return _pop(workspace.events, workspace.run[0].events)


@inline
def schedule_deadline(workspace: Workspace, time: float, order: int, serial: int) -> None:
    run = workspace.run[0]
    run.deadlines = _push(run, workspace.deadlines, run.deadlines, time, order, serial)


@inline
def next_deadline_at(workspace: Workspace) -> float:
    return workspace.deadlines[0].time if workspace.run[0].deadlines else inf


@inline
def pop_deadline(workspace: Workspace) -> tuple[int, int]:
    workspace.run[0].deadlines -= 1
    return _pop(workspace.deadlines, workspace.run[0].deadlines)
