"""Tokens pass through gateways, in no time, until each rests at a task or a delay or has ended."""

from math import inf

from app.core.compilation import NONE, Row, inline
from app.simulation import rules
from app.simulation.kernel.event_heap import set_alarm
from app.simulation.kernel.orders import close, end_branch, new_branch
from app.simulation.kernel.work import make_ready
from app.simulation.kernel.workspace import DELAYED, MOVING, Workspace, visit_of
from app.simulation.tables import DELAY, DONE, END, PARALLEL, TASK, Tables


@inline
def send(floor: Workspace, index: int) -> None:
    run = floor.run[0]
    if run.moving < len(floor.moving):
        floor.moving[run.moving] = index
        run.moving += 1


@inline
def leave_node(tables: Tables, token: Row, now: float) -> None:
    token.state, token.joined_at = MOVING, now
    token.node = tables.edges[tables.nodes[token.node].first_edge].target
    token.agent, token.work, token.worked = NONE, -1.0, 0.0


@inline
def route(tables: Tables, floor: Workspace) -> None:
    """Moves every token that was sent."""
    run = floor.run[0]
    while run.moving and not run.overflowed:
        run.moving -= 1
        index = floor.moving[run.moving]
        while floor.tokens[index].state == MOVING and run.moves_left > 0:
            run.moves_left -= 1
            _enter(tables, floor, index)


@inline
def count_visit(floor: Workspace, token: Row) -> None:
    floor.visits[token.order, token.node] += 1
    token.number = floor.visits[token.order, token.node]
    token.since, token.started_at = token.joined_at, inf


@inline
def _enter(tables: Tables, floor: Workspace, index: int) -> None:
    token = floor.tokens[index]
    kind, order = tables.nodes[token.node].kind, floor.orders[token.order]
    count_visit(floor, token)
    if kind == TASK:
        make_ready(floor, index)
    elif kind == PARALLEL:
        _merge_and_split(tables, floor, token)
    elif kind == DELAY:
        _wait(tables, floor, index)
    elif kind == END:
        end_branch(floor, token)
        if order.branches == 0:
            close(floor, token.order, DONE)
    else:
        token.node = rules.chosen_route(tables, order, visit_of(token))


@inline
def _wait(tables: Tables, floor: Workspace, index: int) -> None:
    token, now = floor.tokens[index], floor.run[0].now
    ends_at = rules.delay_ends_at(tables, floor.orders[token.order], visit_of(token), now)
    if ends_at > now:
        token.state, token.agent = DELAYED, NONE
        set_alarm(floor, ends_at, index, token.stamp)
    else:
        leave_node(tables, token, now)


@inline
def _merge_and_split(tables: Tables, floor: Workspace, token: Row) -> None:
    node = tables.nodes[token.node]
    if node.edges_in > 1:
        if token.number % node.edges_in:
            end_branch(floor, token)
            return
        token.after, token.last_agent, token.joined_at = NONE, NONE, floor.run[0].now
    for edge in range(node.first_edge + 1, node.first_edge + node.edge_count):
        target = tables.edges[edge].target
        send(floor, new_branch(floor, token.order, target, token.after, token.last_agent, token.joined_at))
    token.node = tables.edges[node.first_edge].target
