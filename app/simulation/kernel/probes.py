"""Probe orders wait their turn like any order, but take no seat, so that many can share one replication.

They have queues of their own, which an agent compares with the real ones. A probe sees neither the other
probes nor the delay that it would cause to real orders. Only its own parallel branches compete with it.
"""

from math import inf

from app.core.compilation import NONE, Row
from app.process.timetable import shift_at
from app.simulation import rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.queues import goes_before, join_queue
from app.simulation.kernel.work import interrupt, rank, start_work_at
from app.simulation.kernel.workspace import QUEUED, WORKED_ON, Workspace
from app.simulation.tables import PREEMPTED, Tables


@inline
def first_probe_queue(workspace: Workspace) -> int:
    """Add this to the number of a real queue to get that of its probes."""
    return len(workspace.queues) // 2


@outlined
def own_load(tables: Tables, workspace: Workspace, index: int, agent: int) -> tuple[int, int]:
    """What the probe's other branches add to an agent's tasks, and to its backlog in milliseconds."""
    run, row, load, backlog = workspace.run[0], workspace.tokens[index].order, 0, 0
    for other in range(row * run.width, (row + 1) * run.width):
        token = workspace.tokens[other]
        if token.agent == agent and (token.state == QUEUED or token.state == WORKED_ON):
            done = rules.work_done(tables, agent, min(token.started_at, run.now), run.now)
            load, backlog = load + 1, backlog + rules.milliseconds(token.expected - done)
    return load, backlog


@inline
def has_turn(tables: Tables, workspace: Workspace, agent: int, probe: Row, rival: int) -> bool:
    """Whether the agent would now start the probe, and not `rival`, the next real token in line."""
    if rival != NONE and not goes_before(workspace.orders, probe, workspace.tokens[rival]):
        return False
    if workspace.agent_states[agent].busy < tables.agents[agent].seats:
        return True
    if not tables.phases[0].interrupts or probe.agent == NONE:
        return False
    index = workspace.agent_states[agent].in_hand
    while index != NONE:
        token = workspace.tokens[index]
        if tables.nodes[token.node].preemptible and _priority(tables, workspace, token) < probe.priority:
            return True
        index = token.sibling
    return False


@inline
def start_probe(tables: Tables, workspace: Workspace, agent: int, index: int) -> None:
    """If the probe's other branches hold the free seats, it begins when one is free, here or elsewhere."""
    token, start = workspace.tokens[index], workspace.run[0].now
    if workspace.orders[token.order].branches > 1:
        start, node = _seat_free_at(tables, workspace, agent, token.order, 1), tables.nodes[token.node]
        for candidate in range(node.candidate_count if token.agent == NONE else 0):
            other = tables.candidates[node.first_candidate + candidate].agent
            free_at = _seat_free_at(tables, workspace, other, token.order, 0)
            if free_at < start and _on_shift_at(tables, other, free_at):
                agent, start = other, free_at
    start_work_at(tables, workspace, agent, index, start, False)


@outlined
def preempt_probes(tables: Tables, workspace: Workspace, agent: int) -> None:
    """Interrupts the probes that rank below all real work of an agent whose seats are taken."""
    agent_state, lowest = workspace.agent_states[agent], inf
    if agent_state.busy < tables.agents[agent].seats:
        return
    index = agent_state.in_hand
    while index != NONE:
        lowest = min(lowest, workspace.tokens[index].priority)
        index = workspace.tokens[index].sibling
    if agent_state.lowest_probe >= lowest:
        return
    following, agent_state.lowest_probe = agent_state.probes_in_hand, inf
    while following != NONE:
        index, token = following, workspace.tokens[following]
        following = token.sibling
        if tables.nodes[token.node].preemptible and _priority(tables, workspace, token) < lowest:
            interrupt(tables, workspace, index, PREEMPTED)
            rank(tables, workspace, index, rules.subject_for(tables, token.node, agent))
            token.state = QUEUED
            join_queue(workspace, first_probe_queue(workspace) + agent, index)
        else:
            agent_state.lowest_probe = min(agent_state.lowest_probe, token.priority)


@inline
def _on_shift_at(tables: Tables, agent: int, time: float) -> bool:
    return shift_at(tables.spans, tables.bounds, tables.agents[agent].calendar, time)[0] <= time


@inline
def _priority(tables: Tables, workspace: Workspace, token: Row) -> float:
    if not tables.weights[tables.phases[0].first_key].per_remaining:
        return token.priority
    now = workspace.run[0].now
    done = rules.work_done(tables, token.agent, min(token.started_at, now), now)
    return rules.priority_under_way(tables, token.priority, token.expected, done)


@outlined
def _seat_free_at(tables: Tables, workspace: Workspace, agent: int, row: int, granted: int) -> float:
    """When the agent has a seat for one more branch of a probe that has at least `granted` seats there."""
    run, agent_state, seats = workspace.run[0], workspace.agent_states[agent], tables.agents[agent].seats
    own, first_end, last_end = 0, inf, run.now
    for index in range(row * run.width, (row + 1) * run.width):
        token = workspace.tokens[index]
        if token.state == WORKED_ON and token.agent == agent:
            end = rules.work_ends_at(tables, agent, token.started_at, token.work)
            own, first_end, last_end = own + 1, min(first_end, end), max(last_end, end)
    if own < max(seats - agent_state.busy, granted):
        return run.now
    if own >= seats:
        return inf if seats == 0 else last_end if seats == 1 else first_end
    index = agent_state.in_hand
    while index != NONE:
        token = workspace.tokens[index]
        first_end = min(first_end, rules.work_ends_at(tables, agent, token.started_at, token.work))
        index = token.sibling
    return first_end
