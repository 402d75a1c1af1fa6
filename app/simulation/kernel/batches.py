"""Holds tokens in batches. A batch is its delay's common queue, ordered by when each was ready.

A probe leaves when it would if it were the only one, and never fills a batch for the real orders.
"""

from math import inf

from app.core.compilation import NONE, Row
from app.simulation import batch_rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.probes import first_probe_queue
from app.simulation.kernel.queues import goes_before, join_queue, take_head
from app.simulation.kernel.workspace import HELD, Workspace
from app.simulation.tables import Tables


@outlined
def hold(workspace: Workspace, index: int, ready_at: float) -> None:
    token, run = workspace.tokens[index], workspace.run[0]
    queue = len(workspace.agent_states) + token.node
    if workspace.orders[token.order].is_probe:
        queue += first_probe_queue(workspace)
    else:
        workspace.queues[queue].last_joined_at = max(workspace.queues[queue].last_joined_at, ready_at)
    token.state, token.agent, token.priority = HELD, NONE, -ready_at
    token.has_tie_breaks = False
    join_queue(workspace, queue, index)
    run.batch_due_at = run.now


@inline
def next_to_leave(tables: Tables, workspace: Workspace) -> int:
    """Takes out the next token to leave at this instant: of the first batch in the model that is due.

    If there is none, it notes when to look again, and returns `NONE`.
    """
    run, due_at = workspace.run[0], inf
    for number in range(len(tables.nodes)):
        queue = len(workspace.agent_states) + number
        batch, probes = workspace.queues[queue], workspace.queues[first_probe_queue(workspace) + queue]
        if not _holds(workspace, batch) and not _holds(workspace, probes):
            continue
        node, first = tables.nodes[number], _first_ready_at(workspace, batch)
        taken = batch.taken if batch.released_at == run.now else 0
        if probes.head != NONE:
            own = _first_ready_at(workspace, probes)
            span = min(first, own), max(batch.last_joined_at, own)
            going = batch_rules.leaving(tables, node, run.now, batch.length + 1, span[0], span[1], taken)
            is_ahead = batch.head == NONE or goes_before(
                workspace.orders, workspace.tokens[probes.head], workspace.tokens[batch.head]
            )
            if going > batch.length or (is_ahead and (going or batch.leaving)):
                return take_head(workspace, first_probe_queue(workspace) + queue)
            due_at = min(due_at, batch_rules.next_release_at(tables, node, run.now, span[0], span[1]))
        if batch.head != NONE:
            if not batch.leaving:
                last = batch.last_joined_at
                batch.leaving = batch_rules.leaving(tables, node, run.now, batch.length, first, last, taken)
            if batch.leaving:
                batch.leaving, batch.released_at, batch.taken = batch.leaving - 1, run.now, taken + 1
                return take_head(workspace, queue)
            due_at = min(
                due_at, batch_rules.next_release_at(tables, node, run.now, first, batch.last_joined_at)
            )
    run.batch_due_at = due_at
    return NONE


@inline
def _holds(workspace: Workspace, queue: Row) -> bool:
    return queue.head != NONE and workspace.tokens[queue.head].state == HELD


@inline
def _first_ready_at(workspace: Workspace, queue: Row) -> float:
    return inf if queue.head == NONE else -workspace.tokens[queue.head].priority
