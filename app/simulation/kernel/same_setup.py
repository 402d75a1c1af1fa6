"""The `same_setup` rule: an agent looks down the line for an order that needs no setup."""

from app.core.compilation import NONE, Row
from app.simulation import setup_rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.queues import goes_before, leave_queue
from app.simulation.kernel.workspace import Workspace
from app.simulation.tables import Tables


@outlined
def take_next(tables: Tables, workspace: Workspace, agent: int, first: int) -> int:
    """Takes `first`, the first in line, from its queue; or else the token that may go in its place."""
    head, agent_state, row = workspace.tokens[first], workspace.agent_states[agent], tables.agents[agent]
    order, waited, best = workspace.orders[head.order], workspace.run[0].now - head.joined_at, NONE
    if setup_rules.may_skip(
        tables, workspace.seats[agent], agent, order, head.node, head.priority, waited, agent_state.skips
    ):
        best = _first_set_up(tables, workspace, agent, agent, head, best)
        for pool in range(row.first_pool, row.first_pool + row.pool_count):
            queue = len(workspace.agent_states) + tables.pools[pool]
            best = _first_set_up(tables, workspace, agent, queue, head, best)
    agent_state.skips = 0 if best == NONE else agent_state.skips + 1
    best = first if best == NONE else best
    leave_queue(workspace, best)
    workspace.tokens[best].priority = head.priority  # or the order that was passed over would preempt it
    return best


@outlined
def _first_set_up(tables: Tables, workspace: Workspace, agent: int, queue: int, head: Row, best: int) -> int:
    """The first token of a queue that the agent is set up for, if that goes before `best`. Or else `best`."""
    tokens, stack = workspace.tokens, workspace.moving  # no token moves while agents are served
    stack[0] = workspace.queues[queue].head
    size = int(stack[0] != NONE)
    while size:
        size -= 1
        index = stack[size]
        token = tokens[index]
        if not _sorts_alike(tables.phases[0].sort_rules, token, head) or (
            best != NONE and goes_before(workspace.orders, tokens[best], token)
        ):
            continue  # and neither can any token below it in the heap
        family = setup_rules.family_at(tables, workspace.orders[token.order], token.node)
        if setup_rules.is_set_up(tables, workspace.seats[agent], agent, family):
            best = index
            continue
        child = token.child
        while child != NONE:
            stack[size] = child
            size, child = size + 1, tokens[child].sibling
    return best


@inline
def _sorts_alike(rules: int, token: Row, other: Row) -> bool:
    return (
        (rules < 1 or token.priority == other.priority)
        and (rules < 2 or token.second_key == other.second_key)
        and (rules < 3 or token.third_key == other.third_key)
    )
