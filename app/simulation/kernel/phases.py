"""A replication begins from the live state, and passes from one phase to the next."""

from math import inf

from app.core.compilation import NONE, inline
from app.simulation import rules
from app.simulation.kernel.orders import admit, new_branch
from app.simulation.kernel.queues import join_queue, leave_queue, take_head
from app.simulation.kernel.routing import count_visit, send
from app.simulation.kernel.work import call, carry_on, interrupt, make_ready
from app.simulation.kernel.workspace import MOVING, QUEUED, UNUSED, WORKED_ON, Workspace, end_stay, visit_of
from app.simulation.tables import MOVED, TASK, Opening, Tables

_MOST_MOVES = 500_000_000  # a loop that takes no time and is all but endless counts as unfinished


@inline
def clear(floor: Workspace, opening: Opening, replication: int) -> None:
    run, totals = floor.run[0], floor.totals[0]
    for index in range(run.orders * run.width):
        floor.tokens[index].state, floor.tokens[index].stamp = UNUSED, 0
    for queue in floor.queues:
        queue.head, queue.length, queue.backlog = NONE, 0, 0
    for desk in floor.desks:
        desk.busy, desk.in_hand, desk.called = 0, NONE, False
        desk.shift_end = desk.alarm_at = -inf
    run.now, run.stream, run.moves_left = 0.0, rules.stream_of(opening, replication), _MOST_MOVES
    run.watching = run.arrivals = run.next_upcoming = run.vacancies = run.stays = run.exits = 0
    run.alarms = run.deadlines = run.moving = run.called = run.pooled = 0
    run.orders = len(opening.orders)
    totals.orders = totals.fulfilled = totals.on_time = totals.lost = totals.tasks = totals.preemptions = 0
    totals.profit = 0.0


@inline
def open_floor(tables: Tables, floor: Workspace, opening: Opening) -> None:
    run = floor.run[0]
    for row in range(len(opening.orders)):
        floor.orders[row] = opening.orders[row]
        rules.make_known(tables, floor.orders[row], opening, run.stream)
        for node in range(len(tables.nodes)):
            floor.visits[row, node] = opening.visits[row, node]
        floor.completions[row] = inf
        run.watching += floor.orders[row].watched
    if run.watching == 0:
        run.watching = NONE
    for index in range(len(opening.places)):
        _place(tables, floor, opening, index)
    run.gap, run.gap_from = rules.arrival_gap(tables, run.stream, 0), 0.0


@inline
def _place(tables: Tables, floor: Workspace, opening: Opening, number: int) -> None:
    place = opening.places[number]
    order = floor.orders[place.order]
    if order.branches == 0:
        admit(floor, place.order)
    node = rules.placed_at(opening, place, order)
    at_task = tables.nodes[node].kind == TASK
    index = new_branch(floor, place.order, node, place.after, NONE if at_task else place.agent, place.since)
    token = floor.tokens[index]
    token.agent = place.agent if at_task else NONE
    if not (at_task and place.started_at < inf):
        send(floor, index)
        return
    count_visit(floor, token)
    token.worked = (
        place.worked if place.worked >= 0 else rules.work_done(tables, place.agent, place.started_at, 0.0)
    )
    subject = rules.subject_for(tables, node, place.agent)
    token.work = rules.work_left(tables, subject, order, visit_of(token), token.worked)
    token.since = 0.0
    carry_on(tables, floor, index)


@inline
def change_phase(before: Tables, tables: Tables, floor: Workspace) -> None:
    """Hands out anew the work whose staffing or policy changes. Work under way keeps its seat first."""
    run = floor.run[0]
    for index in range(run.orders * run.width):
        token = floor.tokens[index]
        if token.state == QUEUED and tables.nodes[token.node].reshuffled:
            leave_queue(floor, index)
            end_stay(floor, token, MOVED)
            token.agent, token.since = NONE, run.now
            make_ready(floor, index)
    # The start node's common queue is otherwise unused, and here sorts the paused work by arrival.
    paused = len(floor.desks) + tables.phases[0].start_node
    for index in range(run.orders * run.width):
        token = floor.tokens[index]
        if token.state == WORKED_ON and tables.nodes[token.node].reshuffled:
            interrupt(before, floor, index, MOVED)
            token.state, token.priority = MOVING, 0.0
            join_queue(floor, paused, index)
    while floor.queues[paused].head != NONE:
        carry_on(tables, floor, take_head(floor, paused))
    for agent in range(len(floor.desks) - 1, -1, -1):
        floor.desks[agent].shift_end = -inf
        call(floor, agent)
    if run.gap == inf:
        run.gap = rules.arrival_gap(tables, run.stream, run.arrivals)
    else:
        run.gap = max(run.gap - rules.gap_used(before, run.gap_from, run.now), 0.0)
    run.gap_from = run.now
