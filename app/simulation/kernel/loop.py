"""The clock: one instant after another, one replication after another."""

from math import inf

from app.core.compilation import NONE, Floats, Ints, Rows, compiled, inline
from app.simulation import rules
from app.simulation.kernel import event_heap
from app.simulation.kernel.dispatch import dispatch
from app.simulation.kernel.orders import admit, new_branch, vacant_row, withdraw
from app.simulation.kernel.phases import change_phase, clear, open_floor
from app.simulation.kernel.routing import leave_node, route, send
from app.simulation.kernel.work import call, stop_work
from app.simulation.kernel.workspace import WORKED_ON, Workspace, end_stay
from app.simulation.tables import DONE, LOST, UNFINISHED, Opening, Tables


@compiled
def run_replications(
    tables: Tables,
    opening: Opening,
    floor: Workspace,
    first: int,
    kept: Ints,
    completions: Floats,
    totals: Rows,
) -> int:
    """Fills a row of `completions` and `totals` a replication. Returns how many fitted on this floor."""
    return _run_replications(tables, opening, floor, first, kept, completions, totals)


@inline
def _run_replications(
    tables: Tables,
    opening: Opening,
    floor: Workspace,
    first: int,
    kept: Ints,
    completions: Floats,
    totals: Rows,
) -> int:
    for row in range(len(totals)):
        clear(floor, opening, first + row)
        _replicate(tables, opening, floor)
        if floor.run[0].overflowed:
            return row
        totals[row] = floor.totals[0]
        for column in range(len(kept)):
            completions[row, column] = floor.completions[kept[column]]
    return len(totals)


@inline
def _replicate(all_tables: Tables, opening: Opening, floor: Workspace) -> None:
    run = floor.run[0]
    open_floor(rules.in_phase(all_tables, 0), floor, opening)
    for phase in range(len(all_tables.phases)):
        tables = rules.in_phase(all_tables, phase)
        if phase:
            change_phase(rules.in_phase(all_tables, phase - 1), tables, floor)
        _expect_arrival(tables, floor, opening)
        if not _run_phase(tables, floor, opening):
            break
    floor.totals[0].ended_at = run.now
    if run.tracing:
        for row in range(run.orders):
            if floor.orders[row].branches:
                withdraw(floor, row, UNFINISHED)


@inline
def _run_phase(tables: Tables, floor: Workspace, opening: Opening) -> bool:
    """At one instant: completions, losses, a change of phase, arrivals, dispatch. True if a phase follows."""
    run, until = floor.run[0], tables.phases[0].until
    while run.moves_left > 0 and not run.overflowed:
        if event_heap.next_alarm_at(floor) <= run.now:
            _ring(tables, floor)
        if run.moving:
            route(tables, floor)
        if event_heap.next_alarm_at(floor) <= run.now:
            continue
        if event_heap.next_deadline_at(floor) <= run.now:
            _lose(floor)
        elif run.watching == 0:
            return False
        elif until <= run.now:
            return True
        elif min(run.next_arrival_at, _next_known_at(floor, opening)) <= run.now:
            _arrive(tables, floor, opening)
        else:
            dispatch(tables, floor)
            arrival_at = min(run.next_arrival_at, _next_known_at(floor, opening))
            run.now = min(
                event_heap.next_alarm_at(floor), event_heap.next_deadline_at(floor), until, arrival_at
            )
            if run.now > opening.horizon:
                run.now = opening.horizon
                return False
    return False


@inline
def _ring(tables: Tables, floor: Workspace) -> None:
    index, stamp = event_heap.take_alarm(floor)
    if index < 0:
        call(floor, -1 - index)
        return
    token = floor.tokens[index]
    if token.stamp != stamp:
        return
    if token.state == WORKED_ON:
        stop_work(floor, index, DONE)
        call(floor, token.agent)
        floor.totals[0].tasks += 1
        token.after, token.last_agent = token.node, token.agent
    else:
        end_stay(floor, token, DONE)
    leave_node(tables, token, floor.run[0].now)
    send(floor, index)


@inline
def _lose(floor: Workspace) -> None:
    row, serial = event_heap.take_deadline(floor)
    if floor.orders[row].serial == serial and floor.orders[row].branches:
        withdraw(floor, row, LOST)


@inline
def _next_known_at(floor: Workspace, opening: Opening) -> float:
    index = floor.run[0].next_upcoming
    return opening.orders[opening.upcoming[index]].released_at if index < len(opening.upcoming) else inf


@inline
def _expect_arrival(tables: Tables, floor: Workspace, opening: Opening) -> None:
    run = floor.run[0]
    time = rules.arrives_at(tables, run.gap_from, run.gap)
    run.next_arrival_at = time if time <= opening.arrivals_until else inf


@inline
def _arrive(tables: Tables, floor: Workspace, opening: Opening) -> None:
    run = floor.run[0]
    if _next_known_at(floor, opening) <= run.now:
        row = opening.upcoming[run.next_upcoming]
        run.next_upcoming += 1
    else:
        row = vacant_row(floor)
        if row == NONE:
            return
        serial = len(opening.orders) + run.arrivals
        rules.make_arrival(tables, floor.orders[row], run.stream, run.arrivals, serial, run.now)
        run.arrivals += 1
        run.gap, run.gap_from = rules.arrival_gap(tables, run.stream, run.arrivals), run.now
        _expect_arrival(tables, floor, opening)
    admit(floor, row)
    send(floor, new_branch(floor, row, tables.phases[0].start_node, NONE, NONE, run.now))
