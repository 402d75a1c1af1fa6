"""Dispatching, at the end of each instant: ready tokens join queues, and agents start or preempt work."""

from math import inf

from app.core.compilation import NONE
from app.process.timetable import shift_at
from app.simulation import rules
from app.simulation.compilation import inline
from app.simulation.kernel.event_heap import schedule_event
from app.simulation.kernel.probes import first_probe_queue, has_turn, own_load, preempt_probes, start_probe
from app.simulation.kernel.queues import came_first, goes_before, join_queue, take_head
from app.simulation.kernel.work import interrupt, notify, rank, start_work
from app.simulation.kernel.workspace import QUEUED, Workspace, visit_of
from app.simulation.tables import FIRST_FREE, PREEMPTED, Tables


@inline
def dispatch(tables: Tables, workspace: Workspace) -> None:
    run, ready = workspace.run[0], len(workspace.queues) - 1
    while workspace.queues[ready].head != NONE:
        _enqueue(tables, workspace, take_head(workspace, ready))
    offered = 0
    while run.notified or offered < run.pooled:
        if run.notified:
            run.notified -= 1
            agent = workspace.notified[run.notified]
            workspace.agent_states[agent].notified = False
            _serve(tables, workspace, agent)
        elif not _find_free_agent(tables, workspace, workspace.pooled[offered]):
            offered += 1
    run.pooled = 0


@inline
def _enqueue(tables: Tables, workspace: Workspace, index: int) -> None:
    token, run = workspace.tokens[index], workspace.run[0]
    candidate = _choose_candidate(tables, workspace, index)
    first_candidate = tables.nodes[token.node].first_candidate
    rank(tables, workspace, index, tables.candidates[max(candidate, first_candidate)].subject)
    if candidate == NONE:
        token.agent, queue = NONE, len(workspace.agent_states) + token.node
        workspace.pooled[run.pooled] = index
        run.pooled += 1
    else:
        token.agent = queue = tables.candidates[candidate].agent
        notify(workspace, queue)
    if workspace.orders[token.order].is_probe:
        queue += first_probe_queue(workspace)
    token.state = QUEUED
    join_queue(workspace, queue, index)


@inline
def _choose_candidate(tables: Tables, workspace: Workspace, index: int) -> int:
    """The candidate whose agent gets the token, or `NONE` for the task's common queue."""
    token = workspace.tokens[index]
    node, order = tables.nodes[token.node], workspace.orders[token.order]
    candidates = range(node.first_candidate, node.first_candidate + node.candidate_count)
    wanted = rules.planned_agent(tables, order, token.node)
    if wanted == NONE:
        wanted = token.agent
    if wanted != NONE and tables.agents[wanted].seats > 0:
        for candidate in candidates:
            if tables.candidates[candidate].agent == wanted:
                return candidate
    if tables.phases[0].assignment == FIRST_FREE:
        return NONE
    if node.candidate_count == 1:
        return node.first_candidate
    best, lowest, visit = NONE, inf, visit_of(token)
    for candidate in candidates:
        agent = tables.candidates[candidate].agent
        load, backlog = (
            workspace.agent_states[agent].busy + workspace.queues[agent].length,
            _backlog(tables, workspace, agent),
        )
        if order.is_probe and order.branches > 1:
            own_tasks, own_backlog = own_load(tables, workspace, index, agent)
            load, backlog = load + own_tasks, backlog + own_backlog
        cost = rules.queue_cost(
            tables, tables.candidates[candidate], order, visit, workspace.run[0].now, load, backlog
        )
        if best == NONE or cost < lowest:
            best, lowest = candidate, cost
        elif cost == lowest:
            rival = rules.tie_break(tables, tables.candidates[best].agent, order, visit)
            best = candidate if rules.tie_break(tables, agent, order, visit) < rival else best
    return best


@inline
def _backlog(tables: Tables, workspace: Workspace, agent: int) -> int:
    backlog, index = workspace.queues[agent].backlog, workspace.agent_states[agent].in_hand
    while index != NONE:
        token = workspace.tokens[index]
        done = rules.work_done(tables, agent, token.started_at, workspace.run[0].now)
        backlog += rules.milliseconds(token.expected - done)
        index = token.sibling
    return backlog


@inline
def _on_shift(tables: Tables, workspace: Workspace, agent: int) -> bool:
    agent_state, now = workspace.agent_states[agent], workspace.run[0].now
    if now >= agent_state.shift_end:
        calendar = tables.agents[agent].calendar
        agent_state.shift_start, agent_state.shift_end = shift_at(tables.spans, tables.bounds, calendar, now)
    return now >= agent_state.shift_start


@inline
def _wake_for_shift(workspace: Workspace, agent: int) -> None:
    agent_state = workspace.agent_states[agent]
    if agent_state.wake_at != agent_state.shift_start:
        agent_state.wake_at = agent_state.shift_start
        schedule_event(workspace, agent_state.shift_start, -1 - agent, 0)


@inline
def _next_in_line(tables: Tables, workspace: Workspace, agent: int, first_queue: int) -> int:
    best, row = workspace.queues[first_queue + agent].head, tables.agents[agent]
    for pool in range(row.first_pool, row.first_pool + row.pool_count):
        head = workspace.queues[first_queue + len(workspace.agent_states) + tables.pools[pool]].head
        if head != NONE and (
            best == NONE or goes_before(workspace.orders, workspace.tokens[head], workspace.tokens[best])
        ):
            best = head
    return best


@inline
def _serve(tables: Tables, workspace: Workspace, agent: int) -> None:
    while True:
        index = _next_in_line(tables, workspace, agent, 0)
        if workspace.run[0].has_probes:
            _serve_probes(tables, workspace, agent, index)
        if index == NONE:
            return
        if not _on_shift(tables, workspace, agent):
            _wake_for_shift(workspace, agent)
            return
        may_preempt = tables.phases[0].interrupts and workspace.queues[agent].head != NONE
        if workspace.agent_states[agent].busy < tables.agents[agent].seats:
            start_work(tables, workspace, agent, take_head(workspace, workspace.tokens[index].queue))
        elif not (may_preempt and _preempt(tables, workspace, agent)):
            return
        if may_preempt and workspace.agent_states[agent].probes_in_hand != NONE:
            preempt_probes(tables, workspace, agent)


@inline
def _serve_probes(tables: Tables, workspace: Workspace, agent: int, rival: int) -> None:
    while True:
        index = _next_in_line(tables, workspace, agent, first_probe_queue(workspace))
        if index == NONE:
            return
        if not _on_shift(tables, workspace, agent):
            _wake_for_shift(workspace, agent)
            return
        if not has_turn(tables, workspace, agent, workspace.tokens[index], rival):
            return
        start_probe(tables, workspace, agent, take_head(workspace, workspace.tokens[index].queue))


@inline
def _preempt(tables: Tables, workspace: Workspace, agent: int) -> bool:
    """Preempts the agent's lowest-priority task for the head of its own queue, if that ranks higher."""
    tokens, head = workspace.tokens, workspace.queues[agent].head
    victim, lowest, index = NONE, tokens[head].priority, workspace.agent_states[agent].in_hand
    while index != NONE:
        token = tokens[index]
        if tables.nodes[token.node].preemptible and token.priority < tokens[head].priority:
            done = rules.work_done(tables, agent, token.started_at, workspace.run[0].now)
            current = rules.priority_under_way(tables, token.priority, token.expected, done)
            tied = current == lowest and victim != NONE
            if current < lowest or (tied and came_first(workspace.orders, tokens[victim], token)):
                victim, lowest = index, current
        index = token.sibling
    if victim == NONE:
        return False
    workspace.totals[0].preemptions += 1
    interrupt(tables, workspace, victim, PREEMPTED)
    start_work(tables, workspace, agent, take_head(workspace, agent))
    rank(tables, workspace, victim, rules.subject_for(tables, tokens[victim].node, agent))
    tokens[victim].state = QUEUED
    join_queue(workspace, agent, victim)
    return True


@inline
def _find_free_agent(tables: Tables, workspace: Workspace, index: int) -> bool:
    """Notifies a free agent of a token in a common queue, or else wakes those off shift at its start."""
    token = workspace.tokens[index]
    if token.state != QUEUED or token.agent != NONE:
        return False
    node = tables.nodes[token.node]
    candidate = rules.first_asked(tables, workspace.orders[token.order], visit_of(token))
    for _ in range(node.candidate_count):
        agent = tables.candidates[node.first_candidate + candidate].agent
        if workspace.agent_states[agent].busy < tables.agents[agent].seats and _on_shift(
            tables, workspace, agent
        ):
            notify(workspace, agent)
            return True
        candidate = candidate + 1 if candidate + 1 < node.candidate_count else 0
    for candidate in range(node.first_candidate, node.first_candidate + node.candidate_count):
        agent = tables.candidates[candidate].agent
        if workspace.agent_states[agent].busy < tables.agents[agent].seats:
            _wake_for_shift(workspace, agent)
    return False
