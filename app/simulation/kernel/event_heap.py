"""Binary heaps of future events. An event that is called off stays, and is known by its stale stamp."""

from math import inf

from app.core.compilation import Row, Rows, inline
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
def set_alarm(floor: Workspace, time: float, who: int, stamp: int) -> None:
    run = floor.run[0]
    run.alarms = _push(run, floor.alarms, run.alarms, time, who, stamp)


@inline
def next_alarm_at(floor: Workspace) -> float:
    return floor.alarms[0].time if floor.run[0].alarms else inf


@inline
def take_alarm(floor: Workspace) -> tuple[int, int]:
    floor.run[0].alarms -= 1
    return _pop(floor.alarms, floor.run[0].alarms)


@inline
def set_deadline(floor: Workspace, time: float, order: int, serial: int) -> None:
    run = floor.run[0]
    run.deadlines = _push(run, floor.deadlines, run.deadlines, time, order, serial)


@inline
def next_deadline_at(floor: Workspace) -> float:
    return floor.deadlines[0].time if floor.run[0].deadlines else inf


@inline
def take_deadline(floor: Workspace) -> tuple[int, int]:
    floor.run[0].deadlines -= 1
    return _pop(floor.deadlines, floor.run[0].deadlines)
