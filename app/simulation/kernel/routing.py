"""Routes tokens through gateways, in no time, until each is at a task, a delay or an end."""

from app.core.compilation import NONE, Row
from app.simulation import batch_rules, rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.batches import hold
from app.simulation.kernel.event_heap import schedule_event
from app.simulation.kernel.orders import close, end_branch, new_branch
from app.simulation.kernel.timers import cross_boundary
from app.simulation.kernel.work import come_to_task
from app.simulation.kernel.workspace import AWAITING_STOCK, DELAYED, MOVING, Workspace, count_visit, visit_of
from app.simulation.tables import DELAY, DONE, END, PARALLEL, TASK, Tables


@inline
def send(workspace: Workspace, index: int) -> None:
    run = workspace.run[0]
    if run.moving < len(workspace.moving):
        workspace.moving[run.moving] = index
        run.moving += 1


@inline
def leave_node(tables: Tables, token: Row, now: float) -> None:
    token.state, token.joined_at = MOVING, now
    token.node = tables.nodes[token.node].next_node
    token.agent, token.work, token.worked = NONE, -1.0, 0.0


@inline
def route(tables: Tables, workspace: Workspace, index: int) -> None:
    """Moves this token, unless it is `NONE`, and then every token that was sent."""
    run = workspace.run[0]
    while (index != NONE or run.moving) and run.moves_left > 0 and not run.overflowed:
        if index == NONE:
            run.moving -= 1
            index = workspace.moving[run.moving]
        run.moves_left -= 1
        if not _enter(tables, workspace, index):
            index = NONE


@inline
def _enter(tables: Tables, workspace: Workspace, index: int) -> bool:
    """Returns whether the token moves on."""
    token = workspace.tokens[index]
    node = tables.nodes[token.node]
    if node.timers != token.timers:
        cross_boundary(tables, workspace, token)
    count_visit(workspace, token)
    if node.kind == TASK and not node.needs_stock:
        come_to_task(workspace, index)
        return False
    if node.kind == PARALLEL:
        workspace.orders[token.order].passed |= node.milestone
        return _merge_and_split(tables, workspace, token)
    if node.kind == TASK:
        _await_stock(tables, workspace, index)
    elif node.kind == DELAY:
        _wait(tables, workspace, index)
    elif node.kind == END:
        end_branch(workspace, token)
        if workspace.orders[token.order].branches == 0:
            close(workspace, token.order, DONE)
    else:
        token.node = rules.chosen_route(tables, workspace.orders[token.order], visit_of(token))
    return token.state == MOVING


@outlined
def _await_stock(tables: Tables, workspace: Workspace, index: int) -> None:
    token = workspace.tokens[index]
    ready_at = rules.stock_ready_at(tables, workspace.orders[token.order], token.node)
    if ready_at > workspace.run[0].now:
        token.state, token.agent = AWAITING_STOCK, NONE
        schedule_event(workspace, ready_at, index, token.stamp)
    else:
        come_to_task(workspace, index)


@outlined
def _wait(tables: Tables, workspace: Workspace, index: int) -> None:
    token, now = workspace.tokens[index], workspace.run[0].now
    ends_at = batch_rules.ready_at(tables, workspace.orders[token.order], visit_of(token), now)
    if ends_at > now:
        token.state, token.agent = DELAYED, NONE
        schedule_event(workspace, ends_at, index, token.stamp)
    elif tables.nodes[token.node].batched:
        hold(workspace, index, ends_at)
    else:
        leave_node(tables, token, now)


@inline
def _merge_and_split(tables: Tables, workspace: Workspace, token: Row) -> bool:
    node = tables.nodes[token.node]
    if node.edges_in > 1:
        if token.number < node.edges_in or token.number % node.edges_in:
            end_branch(workspace, token)
            return False
        token.after, token.last_agent, token.joined_at = NONE, NONE, workspace.run[0].now
    for edge in range(node.first_edge + 1, node.first_edge + node.edge_count):
        target = tables.edges[edge].target
        index = new_branch(workspace, token.order, target, token.after, token.last_agent, token.joined_at)
        workspace.tokens[index].timers = token.timers
        send(workspace, index)
    token.node = node.next_node
    return True
