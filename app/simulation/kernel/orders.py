"""Admits orders to a replication, creates their tokens, and records how they end."""

from math import inf

from app.core.compilation import NONE, Row
from app.process.profit import profit_at
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.event_heap import schedule_deadline
from app.simulation.kernel.queues import leave_queue
from app.simulation.kernel.work import notify, stop_work
from app.simulation.kernel.workspace import (
    AWAITING_STOCK,
    DELAYED,
    HELD,
    MOVING,
    QUEUED,
    READY,
    UNUSED,
    WORKED_ON,
    Workspace,
    end_stay,
)
from app.simulation.tables import DONE, LOST, SHORT, UNFINISHED


@inline
def free_order_row(workspace: Workspace) -> int:
    """A row for one more order, or `NONE` if the workspace is too small."""
    run = workspace.run[0]
    if run.vacancies:
        run.vacancies -= 1
        row = workspace.vacancies[run.vacancies]
    elif run.orders < len(workspace.orders):
        row = run.orders
        run.orders += 1
    else:
        run.overflowed = True
        return NONE
    workspace.orders[row].branches = 0
    for node in range(workspace.visits.shape[1]):
        workspace.visits[row, node] = 0
    return row


@inline
def admit(workspace: Workspace, row: int) -> None:
    order = workspace.orders[row]
    workspace.totals[0].orders += 1
    if order.leaves_at < inf:
        schedule_deadline(workspace, max(order.leaves_at, workspace.run[0].now), row, order.serial)


@inline
def new_branch(workspace: Workspace, row: int, node: int, after: int, last_agent: int, since: float) -> int:
    """A token of the order that is about to enter `node`."""
    run = workspace.run[0]
    for index in range(row * run.width, (row + 1) * run.width):
        token = workspace.tokens[index]
        if token.state == UNUSED:
            token.state, token.order, token.node = MOVING, row, node
            token.after, token.last_agent, token.joined_at = after, last_agent, since
            token.agent, token.work, token.worked, token.timers = NONE, -1.0, 0.0, 0
            workspace.orders[row].branches += 1
            return index
    run.overflowed = run.too_narrow = True
    return row * run.width


@inline
def end_branch(workspace: Workspace, token: Row) -> None:
    token.state = UNUSED
    workspace.orders[token.order].branches -= 1


@outlined
def withdraw(workspace: Workspace, row: int, outcome: int) -> None:
    """Takes an order out of every queue, stops all work on it, and closes it with `outcome`."""
    width = workspace.run[0].width
    for index in range(row * width, (row + 1) * width):
        if workspace.tokens[index].state != UNUSED:
            cancel_branch(workspace, index, outcome)
    close(workspace, row, outcome)


@outlined
def cancel_branch(workspace: Workspace, index: int, outcome: int) -> None:
    token = workspace.tokens[index]
    workspace.present[token.node] -= token.state == READY or token.state == QUEUED or token.state == WORKED_ON
    if token.state == WORKED_ON:
        stop_work(workspace, index, outcome)
        notify(workspace, token.agent)
    elif token.state == AWAITING_STOCK:
        end_stay(workspace, token, SHORT)
    elif token.state == DELAYED:
        end_stay(workspace, token, outcome)
    elif token.state == READY or token.state == QUEUED or token.state == HELD:
        leave_queue(workspace, index)
        queue = workspace.queues[token.queue]
        queue.leaving = min(queue.leaving, queue.length)
        if token.state != READY:
            end_stay(workspace, token, outcome)
    token.stamp += 1
    end_branch(workspace, token)


@outlined
def close(workspace: Workspace, row: int, outcome: int) -> None:
    run, order, totals = workspace.run[0], workspace.orders[row], workspace.totals[0]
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
    if order.serial >= len(workspace.completions):
        workspace.vacancies[run.vacancies] = row
        run.vacancies += 1
    elif outcome != UNFINISHED:
        workspace.completions[order.serial] = ended_at if outcome == DONE else -inf
    if run.tracing:
        _note_exit(workspace, order, ended_at, outcome, profit)


@outlined
def _note_exit(workspace: Workspace, order: Row, ended_at: float, outcome: int, profit: float) -> None:
    run = workspace.run[0]
    if run.exits == len(workspace.exits):
        run.overflowed = True
        return
    note = workspace.exits[run.exits]
    run.exits += 1
    note.order, note.profile, note.outcome = order.serial, order.profile, outcome
    note.ended_at, note.profit = ended_at, profit
    note.released_at, note.earliest_at = order.released_at, order.earliest_at
    note.due_at, note.lost_at, note.lost_profit = order.due_at, order.lost_at, order.lost_profit
    note.early_profit, note.due_profit = order.early_profit, order.due_profit
    note.late_profit, note.final_profit = order.late_profit, order.final_profit
