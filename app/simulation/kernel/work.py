"""Starts, stops and interrupts an agent's work on a token."""

from math import inf

from app.core.compilation import NONE, Row
from app.simulation import rules, setup_rules
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.event_heap import schedule_event
from app.simulation.kernel.queues import join_queue
from app.simulation.kernel.workspace import MOVING, READY, WORKED_ON, Workspace, end_stay, visit_of
from app.simulation.tables import MOVED, NO_FAMILY, Tables


@inline
def notify(workspace: Workspace, agent: int) -> None:
    """Has an agent look at the queues at the end of this instant. They look in the model's order."""
    run, agent_state = workspace.run[0], workspace.agent_states[agent]
    if not agent_state.notified:
        agent_state.notified = True
        hole = run.notified
        run.notified += 1
        while hole > 0 and workspace.notified[hole - 1] < agent:
            workspace.notified[hole] = workspace.notified[hole - 1]
            hole -= 1
        workspace.notified[hole] = agent


@inline
def free_seat(tables: Tables, workspace: Workspace, agent: int) -> None:
    """Notifies an agent who has ended a task, unless there is plainly nothing else to do."""
    if workspace.queues[agent].head != NONE or tables.agents[agent].pool_count or workspace.run[0].has_probes:
        notify(workspace, agent)


@inline
def come_to_task(workspace: Workspace, index: int) -> None:
    workspace.present[workspace.tokens[index].node] += 1
    make_ready(workspace, index)


@inline
def make_ready(workspace: Workspace, index: int) -> None:
    """The token joins a queue at the end of this instant, when it is known who is free."""
    token = workspace.tokens[index]
    token.state, token.priority, token.has_tie_breaks, token.drawn = READY, 0.0, False, -1.0
    join_queue(workspace, len(workspace.queues) - 1, index)


@inline
def draw_ahead(tables: Tables, workspace: Workspace, token: Row, subject: int) -> None:
    """Draws the work on joining an agent's queue, where ranking has just looked up its case."""
    order = workspace.orders[token.order]
    if rules.is_settled(tables, subject, order):
        token.drawn = rules.work_left(tables, subject, order, visit_of(token), 0.0)


@outlined
def _draw_work(tables: Tables, workspace: Workspace, token: Row, agent: int) -> float:
    subject = rules.subject_for(tables, token.node, agent)
    return rules.work_left(tables, subject, workspace.orders[token.order], visit_of(token), 0.0)


@inline
def start_work(tables: Tables, workspace: Workspace, agent: int, index: int) -> None:
    start_work_at(tables, workspace, agent, index, workspace.run[0].now, False)


@outlined
def resume_work(tables: Tables, workspace: Workspace, agent: int, index: int) -> None:
    """For work that the agent has not put down, and so is set up for."""
    start_work_at(tables, workspace, agent, index, workspace.run[0].now, True)


@outlined
def _set_up(tables: Tables, workspace: Workspace, agent: int, token: Row, is_set_up: bool) -> None:
    """Adds the setup to the token's work. A probe pays for it, but leaves the seat as it is."""
    order, seats = workspace.orders[token.order], workspace.seats[agent]
    family = setup_rules.family_at(tables, order, token.node)
    if family == NO_FAMILY:
        return
    seat, seconds = setup_rules.quickest_setup(tables, seats, agent, token.node, family)
    if seat != NONE and not order.is_probe:
        token.seat = seat
        setup_rules.take_seat(seats[seat], family, workspace.run[0].now)
    if not is_set_up:
        token.work += seconds
        token.expected += seconds
        token.worked -= seconds


@inline
def start_work_at(
    tables: Tables, workspace: Workspace, agent: int, index: int, start: float, is_set_up: bool
) -> None:
    token, agent_state = workspace.tokens[index], workspace.agent_states[agent]
    if token.work < 0:
        token.work = token.drawn if token.drawn >= 0 else _draw_work(tables, workspace, token, agent)
    token.seat = NONE
    if tables.nodes[token.node].family != NONE:
        _set_up(tables, workspace, agent, token, is_set_up)
    workspace.orders[token.order].passed |= tables.nodes[token.node].milestone
    token.state, token.agent, token.started_at = WORKED_ON, agent, start
    if workspace.orders[token.order].is_probe:
        token.sibling, agent_state.probes_in_hand = agent_state.probes_in_hand, index
        agent_state.lowest_probe = min(agent_state.lowest_probe, token.priority)
    else:
        token.sibling, agent_state.in_hand = agent_state.in_hand, index
        agent_state.busy += 1
    token.previous = NONE
    if token.sibling != NONE:
        workspace.tokens[token.sibling].previous = index
    schedule_event(workspace, rules.work_ends_at(tables, agent, start, token.work), index, token.stamp)


@inline
def stop_work(workspace: Workspace, index: int, outcome: int) -> None:
    token = workspace.tokens[index]
    agent_state, is_probe = workspace.agent_states[token.agent], workspace.orders[token.order].is_probe
    if token.previous != NONE:
        workspace.tokens[token.previous].sibling = token.sibling
    elif is_probe:
        agent_state.probes_in_hand = token.sibling
    else:
        agent_state.in_hand = token.sibling
    if token.sibling != NONE:
        workspace.tokens[token.sibling].previous = token.previous
    agent_state.busy -= not is_probe
    if token.seat != NONE:
        workspace.seats[token.agent, token.seat].is_taken = False
    end_stay(workspace, token, outcome)


@outlined
def interrupt(tables: Tables, workspace: Workspace, index: int, outcome: int) -> None:
    """Stops work and keeps what was done, less any resumption time."""
    token, now = workspace.tokens[index], workspace.run[0].now
    stop_work(workspace, index, outcome)
    done = rules.work_done(tables, token.agent, min(token.started_at, now), now)
    done -= rules.setback(tables, token.node, outcome)
    token.work, token.worked = max(token.work - done, 0.0), token.worked + done
    token.since, token.started_at = now, inf
    token.stamp += 1


@inline
def paused_queue(tables: Tables, workspace: Workspace) -> int:
    """The start node's common queue is otherwise unused, and here sorts paused work by arrival."""
    return len(workspace.agent_states) + tables.phases[0].start_node


@outlined
def pause(tables: Tables, workspace: Workspace, index: int, queue: int) -> None:
    """Stops work at no loss, for the moment in which its agent's staffing changes."""
    token = workspace.tokens[index]
    interrupt(tables, workspace, index, MOVED)
    token.state, token.priority, token.has_tie_breaks = MOVING, 0.0, False
    join_queue(workspace, queue, index)


@inline
def rank(tables: Tables, workspace: Workspace, index: int, subject: int) -> None:
    token = workspace.tokens[index]
    order, visit = workspace.orders[token.order], visit_of(token)
    token.expected = max(rules.expected_work(tables, subject, order, visit) - token.worked, 0.0)
    token.backlog = rules.milliseconds(token.expected)
    token.priority = rules.priority(tables, order, visit, token.expected, workspace.run[0].now)
    if tables.phases[0].tie_breaks:
        _break_ties(tables, order, token, workspace.run[0].now)


@outlined
def _break_ties(tables: Tables, order: Row, token: Row, now: float) -> None:
    count, visit, expected = tables.phases[0].tie_breaks, visit_of(token), token.expected
    token.has_tie_breaks = True
    token.second_key = rules.sort_key(tables, 1, order, visit, expected, now)
    token.third_key = rules.sort_key(tables, 2, order, visit, expected, now) if count > 1 else 0.0
    token.fourth_key = rules.sort_key(tables, 3, order, visit, expected, now) if count > 2 else 0.0


@outlined
def carry_on(tables: Tables, workspace: Workspace, index: int) -> None:
    """Work under way goes on if its agent still does the task and has a seat; else it queues."""
    token = workspace.tokens[index]
    subject = rules.subject_for(tables, token.node, token.agent)
    busy = 0 if workspace.orders[token.order].is_probe else workspace.agent_states[token.agent].busy
    if subject != NONE and busy < tables.agents[token.agent].seats:
        rank(tables, workspace, index, subject)
        resume_work(tables, workspace, token.agent, index)
    else:
        make_ready(workspace, index)
