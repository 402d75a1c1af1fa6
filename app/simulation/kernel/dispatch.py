"""Dispatching, at the end of each instant: ready tokens join queues, and agents start or preempt work."""

from math import inf

from app.core.compilation import NONE, Row
from app.process.timetable import shift_at
from app.simulation import rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.call_ins import review_levels
from app.simulation.kernel.event_heap import schedule_event
from app.simulation.kernel.probes import first_probe_queue, has_turn, own_load, preempt_probes, start_probe
from app.simulation.kernel.queues import came_first, goes_before, join_queue, take_head
from app.simulation.kernel.same_setup import take_next
from app.simulation.kernel.work import draw_ahead, interrupt, notify, rank, start_work
from app.simulation.kernel.workspace import QUEUED, Workspace, visit_of
from app.simulation.tables import FIRST_FREE, PREEMPTED, Tables


@inline
def dispatch(tables: Tables, workspace: Workspace) -> None:
    run, ready = workspace.run[0], len(workspace.queues) - 1
    if tables.phases[0].has_call_ins:
        review_levels(tables, workspace)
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
    subject = tables.candidates[max(candidate, first_candidate)].subject
    rank(tables, workspace, index, subject)
    if candidate == NONE:
        token.agent, queue = NONE, len(workspace.agent_states) + token.node
        workspace.pooled[run.pooled] = index
        run.pooled += 1
    else:
        token.agent = queue = tables.candidates[candidate].agent
        draw_ahead(tables, workspace, token, subject)
        if _starts_at_once(tables, workspace, token):
            start_work(tables, workspace, queue, index)
            return
        if _may_take(tables, workspace, queue, token.priority):
            notify(workspace, queue)
    if workspace.orders[token.order].is_probe:
        queue += first_probe_queue(workspace)
    token.state = QUEUED
    join_queue(workspace, queue, index)


@inline
def _starts_at_once(tables: Tables, workspace: Workspace, token: Row) -> bool:
    """A short cut past the queue: the agent is free, and nothing else can ask for it at this instant.

    It starts ahead of other agents, so what the order has passed must neither matter to it nor change.
    """
    agent = token.agent
    return (
        workspace.agent_states[agent].busy < tables.agents[agent].seats
        and workspace.queues[agent].length + workspace.queues[len(workspace.queues) - 1].length == 0
        and not (tables.agents[agent].pool_count or workspace.run[0].has_probes or tables.phases[0].max_skips)
        and (token.drawn >= 0 and not tables.nodes[token.node].milestone)
        and _on_shift(tables, workspace, agent)
    )


@inline
def _may_take(tables: Tables, workspace: Workspace, agent: int, priority: float) -> bool:
    """False if a token of this priority surely has to wait until the agent ends a task."""
    agent_state = workspace.agent_states[agent]
    if agent_state.busy < tables.agents[agent].seats or workspace.run[0].has_probes:
        return True
    if not tables.phases[0].interrupts:
        return False
    return agent_state.busy != 1 or workspace.tokens[agent_state.in_hand].priority < priority


@inline
def _choose_candidate(tables: Tables, workspace: Workspace, index: int) -> int:
    """The candidate whose agent gets the token, or `NONE` for the task's common queue."""
    token = workspace.tokens[index]
    node, order = tables.nodes[token.node], workspace.orders[token.order]
    wanted = rules.planned_agent(tables, order, token.node)
    if wanted == NONE:
        wanted = token.agent
    if wanted >= 0 and tables.agents[wanted].seats > 0:
        for candidate in range(node.first_candidate, node.first_candidate + node.candidate_count):
            if tables.candidates[candidate].agent == wanted:
                return candidate
    if tables.phases[0].assignment == FIRST_FREE:
        return NONE
    return node.first_candidate if node.candidate_count == 1 else _least_costly(tables, workspace, index)


@inline
def _least_costly(tables: Tables, workspace: Workspace, index: int) -> int:
    token = workspace.tokens[index]
    node, order = tables.nodes[token.node], workspace.orders[token.order]
    best, lowest, visit = NONE, inf, visit_of(token)
    for candidate in range(node.first_candidate, node.first_candidate + node.candidate_count):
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
        _look_up_shift(tables, agent_state, tables.agents[agent].calendar, now)
    return now >= agent_state.shift_start


@outlined
def _look_up_shift(tables: Tables, agent_state: Row, calendar: int, now: float) -> None:
    agent_state.shift_start, agent_state.shift_end = shift_at(tables.spans, tables.bounds, calendar, now)


@outlined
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
    agent_state, seats = workspace.agent_states[agent], tables.agents[agent].seats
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
        if agent_state.busy < seats and tables.phases[0].max_skips:
            index = take_next(tables, workspace, agent, index)
        elif agent_state.busy < seats:
            index = take_head(workspace, workspace.tokens[index].queue)
        else:
            victim = _victim(tables, workspace, agent) if may_preempt else NONE
            if victim == NONE:
                return
            index = take_head(workspace, agent)
            _preempt(tables, workspace, victim)
        start_work(tables, workspace, agent, index)
        if may_preempt and agent_state.probes_in_hand != NONE:
            preempt_probes(tables, workspace, agent)
        head = workspace.queues[agent].head
        if not _may_take(tables, workspace, agent, -inf if head == NONE else workspace.tokens[head].priority):
            return


@outlined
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
def _victim(tables: Tables, workspace: Workspace, agent: int) -> int:
    """The agent's lowest-priority task, if the head of its own queue may preempt that. Or `NONE`."""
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
    return victim


@outlined
def _preempt(tables: Tables, workspace: Workspace, victim: int) -> None:
    token = workspace.tokens[victim]
    workspace.totals[0].preemptions += 1
    interrupt(tables, workspace, victim, PREEMPTED)
    rank(tables, workspace, victim, rules.subject_for(tables, token.node, token.agent))
    token.state = QUEUED
    join_queue(workspace, token.agent, victim)


@outlined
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
