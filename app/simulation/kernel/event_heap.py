"""The future event list, as binary heaps. A cancelled event stays, and is known by its stale stamp.

Taking an event leaves the root vacant. Most events schedule another, which then sinks from there: one pass
through the heap in place of two, and none for a task that takes no time. A vacant row's time is infinite.
"""

from math import inf

from app.core.compilation import Row, Rows
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.workspace import Workspace


@inline
def _put(row: Row, time: float, who: int, stamp: int) -> None:
    row.time, row.who, row.stamp = time, who, stamp


@inline
def _sink(heap: Rows, size: int, time: float, who: int, stamp: int) -> None:
    hole, child = 0, 1
    while child < size:
        child += heap[child + 1].time < heap[child].time
        if heap[child].time >= time:
            break
        _put(heap[hole], heap[child].time, heap[child].who, heap[child].stamp)
        hole, child = child, 2 * child + 1
    _put(heap[hole], time, who, stamp)


@inline
def _push(run: Row, heap: Rows, size: int, time: float, who: int, stamp: int) -> int:
    """Returns the new size, which counts the root even if that is vacant."""
    if time == inf:
        return size
    if heap[0].time == inf:
        _sink(heap, size, time, who, stamp)
        return size
    if size + 1 == len(heap):
        run.overflowed = True
        return size
    hole, parent = size, heap[(size - 1) >> 1]
    while hole > 0 and parent.time > time:
        _put(heap[hole], parent.time, parent.who, parent.stamp)
        hole = (hole - 1) >> 1
        parent = heap[max(hole - 1, 0) >> 1]
    _put(heap[hole], time, who, stamp)
    return size + 1


@inline
def _vacate_root(heap: Rows, size: int) -> int:
    """Leaves the first event's `who` and `stamp` in the root, and returns the new size."""
    if heap[0].time == inf:
        size -= 1
        time, heap[size].time = heap[size].time, inf
        _sink(heap, size, time, heap[size].who, heap[size].stamp)
    heap[0].time = inf
    return size


@inline
def clear_events(workspace: Workspace) -> None:
    run = workspace.run[0]
    for index in range(run.events):
        workspace.events[index].time = inf
    for index in range(run.deadlines):
        workspace.deadlines[index].time = inf
    run.events = run.deadlines = 1
    run.next_event_at = run.next_deadline_at = inf


@inline
def schedule_event(workspace: Workspace, time: float, who: int, stamp: int) -> None:
    run = workspace.run[0]
    run.events = _push(run, workspace.events, run.events, time, who, stamp)
    run.next_event_at = min(run.next_event_at, time)


@inline
def pop_event(workspace: Workspace) -> tuple[int, int]:
    run, heap = workspace.run[0], workspace.events
    run.events = _vacate_root(heap, run.events)
    run.next_event_at = min(heap[1].time, heap[2].time)
    return heap[0].who, heap[0].stamp


@outlined
def schedule_deadline(workspace: Workspace, time: float, order: int, serial: int) -> None:
    run = workspace.run[0]
    run.deadlines = _push(run, workspace.deadlines, run.deadlines, time, order, serial)
    run.next_deadline_at = min(run.next_deadline_at, time)


@inline
def pop_deadline(workspace: Workspace) -> tuple[int, int]:
    run, heap = workspace.run[0], workspace.deadlines
    run.deadlines = _vacate_root(heap, run.deadlines)
    run.next_deadline_at = min(heap[1].time, heap[2].time)
    return heap[0].who, heap[0].stamp
