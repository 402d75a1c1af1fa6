"""Routes tokens through gateways, in no time, until each is at a task, a delay or an end."""

from app.core.compilation import NONE, Row
from app.simulation import batch_rules, rules
from app.simulation.compilation import inline
from app.simulation.kernel.batches import hold
from app.simulation.kernel.event_heap import schedule_event
from app.simulation.kernel.orders import close, end_branch, new_branch
from app.simulation.kernel.timers import cross_boundary
from app.simulation.kernel.work import make_ready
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
    token.node = tables.edges[tables.nodes[token.node].first_edge].target
    token.agent, token.work, token.worked = NONE, -1.0, 0.0


@inline
def route(tables: Tables, workspace: Workspace) -> None:
    """Moves every token that was sent."""
    run = workspace.run[0]
    while run.moving and not run.overflowed:
        run.moving -= 1
        index = workspace.moving[run.moving]
        while workspace.tokens[index].state == MOVING and run.moves_left > 0 and not run.overflowed:
            run.moves_left -= 1
            _enter(tables, workspace, index)


@inline
def _enter(tables: Tables, workspace: Workspace, index: int) -> None:
    token = workspace.tokens[index]
    kind, order = tables.nodes[token.node].kind, workspace.orders[token.order]
    if tables.nodes[token.node].timers != token.timers:
        cross_boundary(tables, workspace, token)
    count_visit(workspace, token)
    if kind == TASK:
        _await_stock(tables, workspace, index)
    elif kind == PARALLEL:
        _merge_and_split(tables, workspace, token)
    elif kind == DELAY:
        _wait(tables, workspace, index)
    elif kind == END:
        end_branch(workspace, token)
        if order.branches == 0:
            close(workspace, token.order, DONE)
    else:
        token.node = rules.chosen_route(tables, order, visit_of(token))


@inline
def _await_stock(tables: Tables, workspace: Workspace, index: int) -> None:
    token = workspace.tokens[index]
    ready_at = rules.stock_ready_at(tables, workspace.orders[token.order], token.node)
    if ready_at > workspace.run[0].now:
        token.state, token.agent = AWAITING_STOCK, NONE
        schedule_event(workspace, ready_at, index, token.stamp)
    else:
        make_ready(workspace, index)


@inline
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
def _merge_and_split(tables: Tables, workspace: Workspace, token: Row) -> None:
    node = tables.nodes[token.node]
    if node.edges_in > 1:
        if token.number % node.edges_in:
            end_branch(workspace, token)
            return
        token.after, token.last_agent, token.joined_at = NONE, NONE, workspace.run[0].now
    for edge in range(node.first_edge + 1, node.first_edge + node.edge_count):
        target = tables.edges[edge].target
        index = new_branch(workspace, token.order, target, token.after, token.last_agent, token.joined_at)
        workspace.tokens[index].timers = token.timers
        send(workspace, index)
    token.node = tables.edges[node.first_edge].target
