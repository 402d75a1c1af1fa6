"""An agent starts and stops work on a token."""

from math import inf

from app.core.compilation import NONE, inline
from app.simulation import rules
from app.simulation.kernel.event_heap import set_alarm
from app.simulation.kernel.queues import join_queue
from app.simulation.kernel.workspace import READY, WORKED_ON, Workspace, end_stay, visit_of
from app.simulation.tables import Tables


@inline
def call(floor: Workspace, agent: int) -> None:
    """Has an agent look at the queues at the end of this instant. They look in the model's order."""
    run, desk = floor.run[0], floor.desks[agent]
    if not desk.called:
        desk.called = True
        hole = run.called
        run.called += 1
        while hole > 0 and floor.called[hole - 1] < agent:
            floor.called[hole] = floor.called[hole - 1]
            hole -= 1
        floor.called[hole] = agent


@inline
def make_ready(floor: Workspace, index: int) -> None:
    """The token joins a queue at the end of this instant, when it is known who is free."""
    token = floor.tokens[index]
    token.state, token.priority = READY, 0.0
    join_queue(floor, len(floor.queues) - 1, index)


@inline
def start_work(tables: Tables, floor: Workspace, agent: int, index: int) -> None:
    token, desk, now = floor.tokens[index], floor.desks[agent], floor.run[0].now
    if token.work < 0:
        subject = rules.subject_for(tables, token.node, agent)
        token.work = rules.work_left(tables, subject, floor.orders[token.order], visit_of(token), 0.0)
    floor.orders[token.order].passed |= tables.nodes[token.node].milestone
    token.state, token.agent, token.started_at = WORKED_ON, agent, now
    token.previous, token.sibling = NONE, desk.in_hand
    if desk.in_hand != NONE:
        floor.tokens[desk.in_hand].previous = index
    desk.in_hand = index
    desk.busy += 1
    set_alarm(floor, rules.work_ends_at(tables, agent, now, token.work), index, token.stamp)


@inline
def stop_work(floor: Workspace, index: int, outcome: int) -> None:
    token = floor.tokens[index]
    desk = floor.desks[token.agent]
    if token.previous == NONE:
        desk.in_hand = token.sibling
    else:
        floor.tokens[token.previous].sibling = token.sibling
    if token.sibling != NONE:
        floor.tokens[token.sibling].previous = token.previous
    desk.busy -= 1
    end_stay(floor, token, outcome)


@inline
def interrupt(tables: Tables, floor: Workspace, index: int, outcome: int) -> None:
    """Stops work and keeps what was done."""
    token, now = floor.tokens[index], floor.run[0].now
    stop_work(floor, index, outcome)
    done = rules.work_done(tables, token.agent, token.started_at, now)
    token.work, token.worked = max(token.work - done, 0.0), token.worked + done
    token.since, token.started_at = now, inf
    token.stamp += 1


@inline
def rank(tables: Tables, floor: Workspace, index: int, subject: int) -> None:
    token = floor.tokens[index]
    order, visit = floor.orders[token.order], visit_of(token)
    token.expected = max(rules.expected_work(tables, subject, order, visit) - token.worked, 0.0)
    token.priority = rules.priority(tables, order, visit, token.expected, floor.run[0].now)


@inline
def carry_on(tables: Tables, floor: Workspace, index: int) -> None:
    """Work under way goes on if its agent still does the task and has a seat; else it queues."""
    token = floor.tokens[index]
    subject = rules.subject_for(tables, token.node, token.agent)
    if subject != NONE and floor.desks[token.agent].busy < tables.agents[token.agent].seats:
        rank(tables, floor, index, subject)
        start_work(tables, floor, token.agent, index)
    else:
        make_ready(floor, index)
