"""The end of an instant: ready tokens join queues, and agents take or swap work."""

from math import inf

from app.core.compilation import NONE, inline
from app.process.timetable import shift_at
from app.simulation import rules
from app.simulation.kernel.event_heap import set_alarm
from app.simulation.kernel.queues import came_first, goes_before, join_queue, take_head
from app.simulation.kernel.work import call, interrupt, rank, start_work
from app.simulation.kernel.workspace import QUEUED, Workspace, visit_of
from app.simulation.tables import FIRST_FREE, PREEMPTED, Tables


@inline
def dispatch(tables: Tables, floor: Workspace) -> None:
    run, ready = floor.run[0], len(floor.queues) - 1
    while floor.queues[ready].head != NONE:
        _enqueue(tables, floor, take_head(floor, ready))
    offered = 0
    while run.called or offered < run.pooled:
        if run.called:
            run.called -= 1
            agent = floor.called[run.called]
            floor.desks[agent].called = False
            _serve(tables, floor, agent)
        elif not _find_volunteer(tables, floor, floor.pooled[offered]):
            offered += 1
    run.pooled = 0


@inline
def _enqueue(tables: Tables, floor: Workspace, index: int) -> None:
    token, run = floor.tokens[index], floor.run[0]
    post = _choose_post(tables, floor, index)
    first_post = tables.nodes[token.node].first_post
    rank(tables, floor, index, tables.posts[max(post, first_post)].subject)
    if post == NONE:
        token.agent, queue = NONE, len(floor.desks) + token.node
        floor.pooled[run.pooled] = index
        run.pooled += 1
    else:
        token.agent = queue = tables.posts[post].agent
        call(floor, queue)
    token.state = QUEUED
    join_queue(floor, queue, index)


@inline
def _choose_post(tables: Tables, floor: Workspace, index: int) -> int:
    """The post whose agent gets the token, or `NONE` for the task's common queue."""
    token = floor.tokens[index]
    node, order = tables.nodes[token.node], floor.orders[token.order]
    posts = range(node.first_post, node.first_post + node.post_count)
    wanted = rules.planned_agent(tables, order, token.node)
    if wanted == NONE:
        wanted = token.agent
    if wanted != NONE and tables.agents[wanted].seats > 0:
        for post in posts:
            if tables.posts[post].agent == wanted:
                return post
    if tables.phases[0].assignment == FIRST_FREE:
        return NONE
    if node.post_count == 1:
        return node.first_post
    best, lowest, visit = NONE, inf, visit_of(token)
    for post in posts:
        agent = tables.posts[post].agent
        load, backlog = floor.desks[agent].busy + floor.queues[agent].length, _backlog(tables, floor, agent)
        cost = rules.queue_cost(tables, tables.posts[post], order, visit, floor.run[0].now, load, backlog)
        if best == NONE or cost < lowest:
            best, lowest = post, cost
        elif cost == lowest:
            rival = rules.tie_break(tables, tables.posts[best].agent, order, visit)
            best = post if rules.tie_break(tables, agent, order, visit) < rival else best
    return best


@inline
def _backlog(tables: Tables, floor: Workspace, agent: int) -> int:
    backlog, index = floor.queues[agent].backlog, floor.desks[agent].in_hand
    while index != NONE:
        token = floor.tokens[index]
        done = rules.work_done(tables, agent, token.started_at, floor.run[0].now)
        backlog += rules.milliseconds(token.expected - done)
        index = token.sibling
    return backlog


@inline
def _on_shift(tables: Tables, floor: Workspace, agent: int) -> bool:
    desk, now = floor.desks[agent], floor.run[0].now
    if now >= desk.shift_end:
        calendar = tables.agents[agent].calendar
        desk.shift_start, desk.shift_end = shift_at(tables.spans, tables.bounds, calendar, now)
    return now >= desk.shift_start


@inline
def _wake_for_shift(floor: Workspace, agent: int) -> None:
    desk = floor.desks[agent]
    if desk.alarm_at != desk.shift_start:
        desk.alarm_at = desk.shift_start
        set_alarm(floor, desk.shift_start, -1 - agent, 0)


@inline
def _next_in_line(tables: Tables, floor: Workspace, agent: int) -> int:
    best, row = floor.queues[agent].head, tables.agents[agent]
    for pool in range(row.first_pool, row.first_pool + row.pool_count):
        head = floor.queues[len(floor.desks) + tables.pools[pool]].head
        if head != NONE and (
            best == NONE or goes_before(floor.orders, floor.tokens[head], floor.tokens[best])
        ):
            best = head
    return best


@inline
def _serve(tables: Tables, floor: Workspace, agent: int) -> None:
    while True:
        index = _next_in_line(tables, floor, agent)
        if index == NONE:
            return
        if not _on_shift(tables, floor, agent):
            _wake_for_shift(floor, agent)
            return
        if floor.desks[agent].busy < tables.agents[agent].seats:
            start_work(tables, floor, agent, take_head(floor, floor.tokens[index].queue))
        elif not (tables.phases[0].interrupts and _preempt(tables, floor, agent)):
            return


@inline
def _preempt(tables: Tables, floor: Workspace, agent: int) -> bool:
    """Gives the seat of the least important work in hand to the head of the agent's own queue, if higher."""
    tokens, head = floor.tokens, floor.queues[agent].head
    if head == NONE:
        return False
    victim, lowest, index = NONE, tokens[head].priority, floor.desks[agent].in_hand
    while index != NONE:
        token = tokens[index]
        if tables.nodes[token.node].preemptible and token.priority < tokens[head].priority:
            done = rules.work_done(tables, agent, token.started_at, floor.run[0].now)
            current = rules.priority_under_way(tables, token.priority, token.expected, done)
            tied = current == lowest and victim != NONE
            if current < lowest or (tied and came_first(floor.orders, tokens[victim], token)):
                victim, lowest = index, current
        index = token.sibling
    if victim == NONE:
        return False
    floor.totals[0].preemptions += 1
    interrupt(tables, floor, victim, PREEMPTED)
    start_work(tables, floor, agent, take_head(floor, agent))
    rank(tables, floor, victim, rules.subject_for(tables, tokens[victim].node, agent))
    tokens[victim].state = QUEUED
    join_queue(floor, agent, victim)
    return True


@inline
def _find_volunteer(tables: Tables, floor: Workspace, index: int) -> bool:
    """Calls a free agent for a token in a common queue. If there is none, those off shift will come."""
    token = floor.tokens[index]
    if token.state != QUEUED or token.agent != NONE:
        return False
    node = tables.nodes[token.node]
    post = rules.first_asked(tables, floor.orders[token.order], visit_of(token))
    for _ in range(node.post_count):
        agent = tables.posts[node.first_post + post].agent
        if floor.desks[agent].busy < tables.agents[agent].seats and _on_shift(tables, floor, agent):
            call(floor, agent)
            return True
        post = post + 1 if post + 1 < node.post_count else 0
    for post in range(node.first_post, node.first_post + node.post_count):
        agent = tables.posts[post].agent
        if floor.desks[agent].busy < tables.agents[agent].seats:
            _wake_for_shift(floor, agent)
    return False
