"""Orders enter the floor and leave it."""

from math import inf

from app.core.compilation import NONE, Row, inline
from app.process.profit import profit_at
from app.simulation.kernel.event_heap import set_deadline
from app.simulation.kernel.queues import leave_queue
from app.simulation.kernel.work import call, stop_work
from app.simulation.kernel.workspace import DELAYED, MOVING, QUEUED, UNUSED, WORKED_ON, Workspace, end_stay
from app.simulation.tables import DONE, LOST, UNFINISHED


@inline
def vacant_row(floor: Workspace) -> int:
    """A row for one more order, or `NONE` if the floor is too small."""
    run = floor.run[0]
    if run.vacancies:
        run.vacancies -= 1
        row = floor.vacancies[run.vacancies]
    elif run.orders < len(floor.orders):
        row = run.orders
        run.orders += 1
    else:
        run.overflowed = True
        return NONE
    floor.orders[row].branches = 0
    floor.visits[row] = 0
    return row


@inline
def admit(floor: Workspace, row: int) -> None:
    order = floor.orders[row]
    floor.totals[0].orders += 1
    if order.leaves_at < inf:
        set_deadline(floor, max(order.leaves_at, floor.run[0].now), row, order.serial)


@inline
def new_branch(floor: Workspace, row: int, node: int, after: int, last_agent: int, since: float) -> int:
    """A token of the order that is about to enter `node`."""
    run = floor.run[0]
    for index in range(row * run.width, (row + 1) * run.width):
        token = floor.tokens[index]
        if token.state == UNUSED:
            token.state, token.order, token.node = MOVING, row, node
            token.after, token.last_agent, token.joined_at = after, last_agent, since
            token.agent, token.work, token.worked = NONE, -1.0, 0.0
            floor.orders[row].branches += 1
            return index
    run.overflowed = True
    return row * run.width


@inline
def end_branch(floor: Workspace, token: Row) -> None:
    token.state = UNUSED
    floor.orders[token.order].branches -= 1


@inline
def withdraw(floor: Workspace, row: int, outcome: int) -> None:
    """Takes an order out of every queue and every agent's hands."""
    width = floor.run[0].width
    for index in range(row * width, (row + 1) * width):
        token = floor.tokens[index]
        if token.state == WORKED_ON:
            stop_work(floor, index, outcome)
            call(floor, token.agent)
        elif token.state == DELAYED:
            end_stay(floor, token, outcome)
        elif token.state != UNUSED and token.state != MOVING:
            leave_queue(floor, index)
            if token.state == QUEUED:
                end_stay(floor, token, outcome)
        token.state = UNUSED
        token.stamp += 1
    floor.orders[row].branches = 0
    close(floor, row, outcome)


@inline
def close(floor: Workspace, row: int, outcome: int) -> None:
    run, order, totals = floor.run[0], floor.orders[row], floor.totals[0]
    ended_at, profit = run.now, 0.0
    if outcome == DONE:
        ended_at, profit = max(run.now, order.earliest_at), profit_at(order, run.now)
        totals.fulfilled += 1
        totals.on_time += ended_at <= order.due_at
    elif outcome == LOST:
        profit = order.lost_profit
        totals.lost += 1
    totals.profit += profit
    run.watching -= order.watched
    if order.serial >= len(floor.completions):
        floor.vacancies[run.vacancies] = row
        run.vacancies += 1
    elif outcome != UNFINISHED:
        floor.completions[order.serial] = ended_at if outcome == DONE else -inf
    if run.tracing:
        _note_exit(floor, order, ended_at, outcome, profit)


@inline
def _note_exit(floor: Workspace, order: Row, ended_at: float, outcome: int, profit: float) -> None:
    run = floor.run[0]
    if run.exits == len(floor.exits):
        run.overflowed = True
        return
    note = floor.exits[run.exits]
    run.exits += 1
    note.order, note.profile, note.outcome = order.serial, order.profile, outcome
    note.ended_at, note.profit = ended_at, profit
    note.released_at, note.earliest_at = order.released_at, order.earliest_at
    note.due_at, note.lost_at, note.lost_profit = order.due_at, order.lost_at, order.lost_profit
    note.early_profit, note.due_profit = order.early_profit, order.due_profit
    note.late_profit, note.final_profit = order.late_profit, order.final_profit
