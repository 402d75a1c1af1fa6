"""The kernel's working memory, allocated once and used for replication after replication."""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.core.compilation import Floats, Ints, Row, Rows, record
from app.simulation.compilation import inline, outlined
from app.simulation.tables import EXIT, ORDER, SEAT, STAY, TOTALS, Visit

UNUSED, MOVING, READY, QUEUED, WORKED_ON, DELAYED, TIMING, HELD, AWAITING_STOCK = range(9)

TOKEN = record(
    state=int,
    order=int,
    node=int,
    number=int,
    after=int,
    last_agent=int,
    joined_at=float,
    agent=int,
    queue=int,
    priority=float,
    has_tie_breaks=bool,  # whether the further keys count
    since=float,
    started_at=float,
    work=float,  # left at `started_at`; negative until drawn
    drawn=float,  # while it waits in an agent's queue, the work that it will be; negative if not known
    worked=float,  # before `started_at`
    expected=float,  # left at `started_at`, as far as anybody can know
    backlog=int,  # `expected`, in milliseconds
    timers=int,  # the bits of the timers that it is under
    expires_at=float,  # for a running timer
    stamp=int,  # an event with another stamp was cancelled
    # Links: a queue is a pairing heap, and an agent's tasks under way are a list.
    child=int,
    sibling=int,
    previous=int,
    seat=int,  # whose setup it uses, or `NONE`
    second_key=float,
    third_key=float,
    fourth_key=float,
)
"""One branch of an order, or one of its running timers. Order `o` owns the tokens from `o * width` on."""
QUEUE = record(
    head=int,
    length=int,
    backlog=int,
    # Of a batch: how many of a release are still to go, and how many were `taken` at `released_at`.
    last_joined_at=float,
    leaving=int,
    released_at=float,
    taken=int,
)
AGENT_STATE = record(
    busy=int,
    in_hand=int,
    probes_in_hand=int,
    lowest_probe=float,  # no probe in hand has a lower priority
    shift_start=float,
    shift_end=float,
    wake_at=float,
    notified=bool,
    skips=int,  # how often in a row it has passed over the first in line
)
"""What an agent is doing."""
EVENT = record(time=float, who=np.int32, stamp=np.int32)
RUN = record(
    now=float,
    replication=int,
    stream=int,
    width=int,
    tracing=bool,
    overflowed=bool,
    too_narrow=bool,  # it overflowed for lack of `width`
    moves_left=int,
    watching=int,
    next_event_at=float,
    next_deadline_at=float,
    batch_due_at=float,  # no batch leaves before this
    has_probes=bool,
    # Arrivals: how many so far, the next known one, and the next drawn one.
    arrivals=int,
    next_upcoming=int,
    gap=float,
    gap_from=float,
    next_drawn_at=float,
    next_arrival_at=float,  # the earlier of the two
    # How much of each array is in use.
    orders=int,
    vacancies=int,
    events=int,
    deadlines=int,
    moving=int,
    notified=int,
    pooled=int,
    stays=int,
    exits=int,
)


class Workspace(NamedTuple):
    run: Rows
    totals: Rows
    orders: Rows
    vacancies: Ints  # rows of `orders` that are free again
    visits: NDArray[np.int32]
    tokens: Rows
    queues: Rows  # each agent's, each node's common one, the same for probes, and the tokens that await one
    agent_states: Rows
    seats: Rows  # by agent and member
    present: Ints  # by task, the tokens that wait for an agent or are worked on
    events: Rows  # a heap: a token's work or delay ends, or, for a negative `who`, a shift begins
    deadlines: Rows  # a heap: an order is lost, or one of its timers expires
    moving: Ints  # tokens on their way through gateways
    notified: Ints  # agents that have a reason to look at their queues
    pooled: Ints  # tokens that joined a common queue at this instant
    completions: Floats  # by known order
    stays: Rows
    exits: Rows


def new_workspace(
    *, known: int, capacity: int, width: int, nodes: int, agents: int, seats: int, trace: int
) -> Workspace:
    run = np.zeros(1, RUN)
    run["width"], run["tracing"] = width, trace > 0
    tokens = capacity * width
    return Workspace(
        run=run,
        totals=np.zeros(1, TOTALS),
        orders=np.zeros(capacity, ORDER),
        vacancies=np.zeros(capacity, int),
        visits=np.zeros((capacity, nodes), np.int32),
        tokens=np.zeros(tokens, TOKEN),
        queues=np.zeros(2 * (agents + nodes) + 1, QUEUE),
        agent_states=np.zeros(agents, AGENT_STATE),
        seats=np.zeros((agents, seats), SEAT),
        present=np.zeros(nodes, int),
        events=_no_events(2 * (tokens + agents)),
        deadlines=_no_events(4 * capacity),
        moving=np.zeros(tokens, int),
        notified=np.zeros(agents, int),
        pooled=np.zeros(tokens, int),
        completions=np.zeros(known),
        stays=np.zeros(trace, STAY),
        exits=np.zeros(trace, EXIT),
    )


def _no_events(room: int) -> Rows:
    events = np.zeros(room, EVENT)
    events["time"] = inf
    return events


@inline
def visit_of(token: Row) -> Visit:
    return Visit(token.node, token.number, token.after, token.last_agent, token.joined_at)


@inline
def count_visit(workspace: Workspace, token: Row) -> None:
    workspace.visits[token.order, token.node] += 1
    token.number = workspace.visits[token.order, token.node]
    token.since, token.started_at = token.joined_at, inf


@inline
def end_stay(workspace: Workspace, token: Row, outcome: int) -> None:
    if workspace.run[0].tracing:
        _note_stay(workspace, token, outcome)


@outlined
def _note_stay(workspace: Workspace, token: Row, outcome: int) -> None:
    run = workspace.run[0]
    if run.stays == len(workspace.stays):
        run.overflowed = True
        return
    stay = workspace.stays[run.stays]
    run.stays += 1
    stay.order, stay.node, stay.visit = workspace.orders[token.order].serial, token.node, token.number
    stay.agent, stay.outcome = token.agent, outcome
    stay.since, stay.started_at, stay.ended_at = token.since, token.started_at, run.now
