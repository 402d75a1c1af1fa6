"""Boundary timers. A running timer is a token of its order that waits at the timer's node."""

from app.core.compilation import NONE, Row
from app.simulation import rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.event_heap import schedule_deadline
from app.simulation.kernel.orders import cancel_branch, end_branch, new_branch
from app.simulation.kernel.workspace import MOVING, TIMING, UNUSED, Workspace, count_visit, end_stay, visit_of
from app.simulation.tables import CANCELLED, DONE, PARALLEL, Tables


@inline
def timers_over(workspace: Workspace, row: int) -> int:
    """The bits of the timers that some branch of the order is under."""
    bits, width = 0, workspace.run[0].width
    for index in range(row * width, (row + 1) * width):
        if workspace.tokens[index].state != UNUSED and workspace.tokens[index].state != TIMING:
            bits |= workspace.tokens[index].timers
    return bits


@outlined
def cross_boundary(tables: Tables, workspace: Workspace, token: Row) -> None:
    """Starts the timers that the token is the first to come under, and stops those that it leaves last."""
    fresh = tables.nodes[token.node].timers & ~timers_over(workspace, token.order)
    token.timers = tables.nodes[token.node].timers
    _stop_idle_timers(tables, workspace, token.order)
    for node in range(len(tables.nodes) if fresh else 0):
        if tables.nodes[node].timer_bit & fresh:
            start_timer(tables, workspace, token.order, node, token.after, token.joined_at)


@outlined
def start_timer(tables: Tables, workspace: Workspace, row: int, node: int, after: int, since: float) -> None:
    token, order = (
        workspace.tokens[new_branch(workspace, row, node, after, NONE, since)],
        workspace.orders[row],
    )
    if not workspace.run[0].overflowed:
        count_visit(workspace, token)
        token.state, token.timers = TIMING, tables.nodes[node].timers
        token.expires_at = rules.timer_expires_at(tables, order, visit_of(token), workspace.run[0].now)
        schedule_deadline(workspace, token.expires_at, row, order.serial)


@outlined
def _stop_idle_timers(tables: Tables, workspace: Workspace, row: int) -> None:
    needed, width = timers_over(workspace, row), workspace.run[0].width
    for index in range(row * width, (row + 1) * width):
        token = workspace.tokens[index]
        if token.state == TIMING and not tables.nodes[token.node].timer_bit & needed:
            end_branch(workspace, token)


@inline
def due_timer(workspace: Workspace, row: int) -> int:
    """The token of the order's timer that expires now: of several, the first in the model. Or `NONE`."""
    run, tokens, due = workspace.run[0], workspace.tokens, NONE
    for index in range(row * run.width, (row + 1) * run.width):
        is_due = tokens[index].state == TIMING and tokens[index].expires_at <= run.now
        if is_due and (due == NONE or tokens[index].node < tokens[due].node):
            due = index
    return due


@outlined
def expire(tables: Tables, workspace: Workspace, token: Row) -> None:
    """The timer becomes a branch, and if it interrupts, the branches under it end."""
    run, row, bit = workspace.run[0], token.order, tables.nodes[token.node].timer_bit
    token.state, token.since = MOVING, run.now
    end_stay(workspace, token, DONE)
    if not tables.nodes[token.node].interrupting:
        return
    for index in range(row * run.width, (row + 1) * run.width):
        if workspace.tokens[index].state != UNUSED and workspace.tokens[index].timers & bit:
            cancel_branch(workspace, index, CANCELLED)
    for node in range(len(tables.nodes)):  # a merge counts the branches that wait at it as visits
        if tables.nodes[node].kind == PARALLEL and tables.nodes[node].timers & bit:
            workspace.visits[row, node] -= workspace.visits[row, node] % tables.nodes[node].edges_in
    _stop_idle_timers(tables, workspace, row)
