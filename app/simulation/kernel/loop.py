"""The kernel's event loop, and the loop over replications."""

from math import inf

from app.core.compilation import NONE, Floats, Ints, Rows, compiled
from app.simulation import rules
from app.simulation.compilation import by_reference, inline, outlined
from app.simulation.kernel import event_heap
from app.simulation.kernel.batches import hold, next_to_leave
from app.simulation.kernel.dispatch import dispatch
from app.simulation.kernel.orders import admit, free_order_row, new_branch, withdraw
from app.simulation.kernel.phases import change_phase, clear, load_initial_state
from app.simulation.kernel.routing import leave_node, route, send
from app.simulation.kernel.timers import due_timer, expire
from app.simulation.kernel.work import come_to_task, free_seat, notify, stop_work
from app.simulation.kernel.workspace import AWAITING_STOCK, WORKED_ON, Workspace, end_stay
from app.simulation.tables import DONE, LOST, SHORT, UNFINISHED, InitialState, Tables


@compiled
def run_replications(
    tables: Tables,
    initial: InitialState,
    workspace: Workspace,
    first: int,
    kept: Ints,
    completions: Floats,
    totals: Rows,
) -> int:
    """Runs replications from number `first` on, each filling a row of `completions` and `totals`.

    `kept` lists the orders whose completions are wanted. Returns how many replications were completed: fewer
    than asked for if the workspace overflowed.
    """
    return _run_replications(tables, initial, workspace, first, kept, completions, totals)


@inline
def _run_replications(
    tables: Tables,
    initial_state: InitialState,
    memory: Workspace,
    first: int,
    kept: Ints,
    completions: Floats,
    totals: Rows,
) -> int:
    initial, workspace = by_reference(initial_state), by_reference(memory)
    for row in range(len(totals)):
        clear(workspace, initial, first + row)
        _replicate(tables, initial, workspace)
        if workspace.run[0].overflowed:
            return row
        totals[row] = workspace.totals[0]
        for column in range(len(kept)):
            completions[row, column] = workspace.completions[kept[column]]
    return len(totals)


@inline
def _replicate(all_tables: Tables, initial: InitialState, workspace: Workspace) -> None:
    run = workspace.run[0]
    load_initial_state(by_reference(rules.in_phase(all_tables, 0)), workspace, initial)
    for phase in range(len(all_tables.phases)):
        tables = by_reference(rules.in_phase(all_tables, phase))
        if phase:
            change_phase(by_reference(rules.in_phase(all_tables, phase - 1)), tables, workspace)
        _expect_arrival(tables, workspace, initial)
        if not _run_phase(tables, workspace, initial):
            break
    workspace.totals[0].ended_at = run.now
    if run.tracing:
        for row in range(run.orders):
            if workspace.orders[row].branches:
                withdraw(workspace, row, UNFINISHED)


@inline
def _run_phase(tables: Tables, workspace: Workspace, initial: InitialState) -> bool:
    """At one instant: completions, deadlines, a new phase, arrivals, batches, dispatch.

    Returns whether a phase follows.
    """
    run, until = workspace.run[0], tables.phases[0].until
    while run.moves_left > 0 and not run.overflowed:
        route(tables, workspace, _handle_event(tables, workspace) if run.next_event_at <= run.now else NONE)
        if run.next_event_at <= run.now:
            continue
        other_at = min(run.next_deadline_at, until, run.next_arrival_at, run.batch_due_at)
        if other_at > run.now and run.watching:
            dispatch(tables, workspace)
            run.now = min(run.next_event_at, other_at)
            if run.now > initial.horizon:
                run.now = initial.horizon
                return False
        elif run.next_deadline_at <= run.now:
            _meet_deadline(tables, workspace)
        elif run.watching == 0:
            return False
        elif until <= run.now:
            return True
        elif run.next_arrival_at <= run.now:
            _arrive(tables, workspace, initial)
        else:
            _release_from_batch(tables, workspace)
    return False


@inline
def _handle_event(tables: Tables, workspace: Workspace) -> int:
    """Returns the token that moves on, or `NONE`."""
    index, stamp = event_heap.pop_event(workspace)
    if index < 0:
        notify(workspace, -1 - index)
        return NONE
    token = workspace.tokens[index]
    if token.stamp != stamp:
        return NONE
    if token.state == AWAITING_STOCK:
        end_stay(workspace, token, SHORT)
        token.since = token.joined_at = workspace.run[0].now
        come_to_task(workspace, index)
        return NONE
    if token.state == WORKED_ON:
        stop_work(workspace, index, DONE)
        free_seat(tables, workspace, token.agent)
        workspace.totals[0].tasks += 1
        workspace.present[token.node] -= 1
        token.after, token.last_agent = token.node, token.agent
    elif tables.nodes[token.node].batched:
        hold(workspace, index, workspace.run[0].now)
        return NONE
    else:
        end_stay(workspace, token, DONE)
    leave_node(tables, token, workspace.run[0].now)
    return index


@outlined
def _release_from_batch(tables: Tables, workspace: Workspace) -> None:
    index = next_to_leave(tables, workspace)
    if index != NONE:
        end_stay(workspace, workspace.tokens[index], DONE)
        leave_node(tables, workspace.tokens[index], workspace.run[0].now)
        send(workspace, index)


@outlined
def _meet_deadline(tables: Tables, workspace: Workspace) -> None:
    row, serial = event_heap.pop_deadline(workspace)
    order, now = workspace.orders[row], workspace.run[0].now
    if order.serial != serial or not order.branches:
        return
    if order.leaves_at <= now:
        withdraw(workspace, row, LOST)
        return
    index = due_timer(workspace, row)
    if index != NONE:
        expire(tables, workspace, workspace.tokens[index])
        leave_node(tables, workspace.tokens[index], now)
        send(workspace, index)


@inline
def _next_known_at(workspace: Workspace, initial: InitialState) -> float:
    index = workspace.run[0].next_upcoming
    return initial.orders[initial.upcoming[index]].released_at if index < len(initial.upcoming) else inf


@inline
def _expect_arrival(tables: Tables, workspace: Workspace, initial: InitialState) -> None:
    run = workspace.run[0]
    time = rules.arrives_at(tables, run.gap_from, run.gap)
    run.next_drawn_at = time if time <= initial.arrivals_until else inf
    run.next_arrival_at = min(run.next_drawn_at, _next_known_at(workspace, initial))


@outlined
def _arrive(tables: Tables, workspace: Workspace, initial: InitialState) -> None:
    run = workspace.run[0]
    if _next_known_at(workspace, initial) <= run.now:
        row = initial.upcoming[run.next_upcoming]
        run.next_upcoming += 1
        run.next_arrival_at = min(run.next_drawn_at, _next_known_at(workspace, initial))
    else:
        row = free_order_row(workspace)
        if row == NONE:
            return
        serial = len(initial.orders) + run.arrivals
        rules.make_arrival(tables, workspace.orders[row], run.stream, run.arrivals, serial, run.now)
        run.arrivals += 1
        run.gap, run.gap_from = rules.arrival_gap(tables, run.stream, run.arrivals, run.now), run.now
        _expect_arrival(tables, workspace, initial)
    admit(workspace, row)
    send(workspace, new_branch(workspace, row, tables.phases[0].start_node, NONE, NONE, run.now))
