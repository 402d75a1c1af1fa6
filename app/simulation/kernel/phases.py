"""Starts a replication from the live state, and switches it from one phase's model to the next."""

from math import inf

from app.core.compilation import NONE
from app.simulation import call_in_rules, rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.event_heap import clear_events
from app.simulation.kernel.orders import admit, new_branch
from app.simulation.kernel.queues import leave_queue, take_head
from app.simulation.kernel.routing import send
from app.simulation.kernel.timers import start_timer, timers_over
from app.simulation.kernel.work import carry_on, make_ready, notify, pause, paused_queue
from app.simulation.kernel.workspace import (
    QUEUED,
    UNUSED,
    WORKED_ON,
    Workspace,
    count_visit,
    end_stay,
    visit_of,
)
from app.simulation.tables import MOVED, TASK, TIMER, InitialState, Tables

_MOST_MOVES = 500_000_000  # a loop that takes no time and is all but endless counts as unfinished


@inline
def clear(workspace: Workspace, initial: InitialState, replication: int) -> None:
    run, totals = workspace.run[0], workspace.totals[0]
    for index in range(run.orders * run.width):
        workspace.tokens[index].state, workspace.tokens[index].stamp = UNUSED, 0
    for queue in workspace.queues:
        queue.head, queue.length, queue.backlog = NONE, 0, 0
        queue.last_joined_at, queue.leaving, queue.released_at = -inf, 0, -inf
    for agent_state in workspace.agent_states:
        agent_state.busy, agent_state.in_hand, agent_state.notified = 0, NONE, False
        agent_state.probes_in_hand, agent_state.lowest_probe = NONE, inf
        agent_state.shift_end = agent_state.wake_at = -inf
        agent_state.skips = 0
    for node in range(len(workspace.present)):
        workspace.present[node] = 0
    run.now, run.stream, run.moves_left = 0.0, rules.stream_of(initial, replication), _MOST_MOVES
    run.watching = run.arrivals = run.next_upcoming = run.vacancies = run.stays = run.exits = 0
    clear_events(workspace)
    run.moving = run.notified = run.pooled = 0
    run.replication, run.orders, run.batch_due_at = replication, len(initial.orders), inf
    totals.orders = totals.fulfilled = totals.on_time = totals.lost = totals.tasks = totals.preemptions = 0
    totals.profit = 0.0


@outlined
def load_initial_state(tables: Tables, workspace: Workspace, initial: InitialState) -> None:
    run = workspace.run[0]
    for agent in range(len(tables.agents)):
        call_in_rules.set_level(tables, agent, 0)
        for seat in range(initial.seats.shape[1]):
            workspace.seats[agent, seat] = initial.seats[agent, seat]
    for row in range(len(initial.orders)):
        workspace.orders[row] = initial.orders[row]
        stream, copy = run.stream, workspace.orders[row].copy_number
        if copy:
            stream = rules.stream_of(initial, run.replication * initial.copies + copy - 1)
        rules.prepare_known_order(tables, workspace.orders[row], initial, stream)
        for node in range(len(tables.nodes)):
            workspace.visits[row, node] = initial.visits[row, node]
        workspace.completions[row] = inf
        run.watching += workspace.orders[row].watched
        run.has_probes |= workspace.orders[row].is_probe
    if run.watching == 0:
        run.watching = NONE
    for index in range(len(initial.places)):
        _place(tables, workspace, initial, index)
    moving = workspace.moving  # a stack, turned over so that two branches at one node are numbered as listed
    for index in range(run.moving // 2):
        moving[index], moving[run.moving - 1 - index] = moving[run.moving - 1 - index], moving[index]
    run.gap, run.gap_from = rules.arrival_gap(tables, run.stream, 0, 0.0), 0.0


@inline
def _place(tables: Tables, workspace: Workspace, initial: InitialState, number: int) -> None:
    place = initial.places[number]
    order = workspace.orders[place.order]
    if order.branches == 0:
        admit(workspace, place.order)
    node = rules.placed_at(initial, place, order)
    if tables.nodes[node].kind == TIMER:
        if tables.nodes[node].timer_bit & timers_over(workspace, place.order):
            start_timer(tables, workspace, place.order, node, place.after, place.since)
        return
    at_task = tables.nodes[node].kind == TASK and rules.stock_ready_at(tables, order, node) <= 0
    index = new_branch(
        workspace, place.order, node, place.after, NONE if at_task else place.agent, place.since
    )
    token = workspace.tokens[index]
    token.agent, token.timers = place.agent if at_task else NONE, tables.nodes[node].timers
    if not at_task:
        send(workspace, index)
        return
    count_visit(workspace, token)
    workspace.present[node] += 1
    if place.started_at == inf:
        make_ready(workspace, index)
        return
    token.worked = (
        place.worked if place.worked >= 0 else rules.work_done(tables, place.agent, place.started_at, 0.0)
    ) - place.setup_time
    subject = rules.subject_for(tables, node, place.agent)
    token.work = rules.work_left_after(tables, subject, order, visit_of(token), token.worked)
    token.since = 0.0
    carry_on(tables, workspace, index)


@outlined
def change_phase(before: Tables, tables: Tables, workspace: Workspace) -> None:
    """Hands out anew the work whose staffing or policy changes. Work under way keeps its seat first."""
    run = workspace.run[0]
    for index in range(run.orders * run.width):
        token = workspace.tokens[index]
        token.drawn = -1.0  # durations may change
        if token.state == QUEUED and tables.nodes[token.node].reshuffled:
            leave_queue(workspace, index)
            end_stay(workspace, token, MOVED)
            token.agent, token.since = NONE, run.now
            make_ready(workspace, index)
    paused = paused_queue(tables, workspace)
    for index in range(run.orders * run.width):
        token = workspace.tokens[index]
        if token.state == WORKED_ON and tables.nodes[token.node].reshuffled:
            pause(before, workspace, index, paused)
    for agent in range(len(tables.agents)):
        call_in_rules.set_level(tables, agent, before.agents[agent].level)
    while workspace.queues[paused].head != NONE:
        carry_on(tables, workspace, take_head(workspace, paused))
    for agent in range(len(workspace.agent_states) - 1, -1, -1):
        workspace.agent_states[agent].shift_end = -inf
        notify(workspace, agent)
    if run.gap == inf:
        run.gap = rules.arrival_gap(tables, run.stream, run.arrivals, run.now)
    else:
        run.gap = max(run.gap - rules.gap_used(before, run.gap_from, run.now), 0.0)
    run.gap_from = run.batch_due_at = run.now
