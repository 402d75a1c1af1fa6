"""A readable view of the live state: each open order's position, and each agent's work and queue."""

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import replace
from heapq import nsmallest
from typing import Literal

from app.core.fields import Document, Instant
from app.process.graph import Delay, Task
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, Position, State
from app.simulation import Plan, Run, Scenario, set_up
from app.simulation.simpy_engine.branch import QueuedTask

_LONGEST_LIST = 50

Status = Literal["working", "queued", "delayed", "ending"]


class PositionView(Document):
    node: str
    status: Status
    since: Instant
    agent: str | None = None
    started_at: Instant | None = None
    probability: float = 1
    """Below 1 while the events do not yet tell which way the order went; `node` is the likeliest."""
    waits_for_stock: bool = False
    """It is `delayed` at a task, until its lines are covered."""


class OrderView(Order):
    positions: tuple[PositionView, ...]
    """One for each parallel branch. Empty for an order that is not yet released."""


class WorkItem(Document):
    order_id: str
    task: str
    since: Instant


class AgentView(Document):
    id: str
    count: int
    """How many are present."""
    working: tuple[WorkItem, ...]
    queue: tuple[WorkItem, ...]
    """The first 50, in the order of their turn. Work in a common queue is listed for all who can take it."""
    queue_length: int


class NodeView(Document):
    id: str
    working: int
    waiting: int


class StateView(Document):
    as_of: Instant
    model_version: int | None = None
    orders: tuple[OrderView, ...]
    agents: tuple[AgentView, ...]
    nodes: tuple[NodeView, ...]
    """The tasks and delays, each with the orders at it."""
    warnings: tuple[str, ...] = ()


def describe_state(model: Model, state: State, *, plan: Plan | None = None) -> StateView:
    """Returns the state by order, agent and node, with queues ordered by `plan` or else by the policy."""
    run = run_dispatch(model, state, plan or {})
    dispatched = {entry.order.id: entry.positions for entry in run.state().orders}
    branches = (branch for order in run.open_orders.values() for branch in order.branches)
    short = {
        (run.setup.orders[b.order.row.serial], run.setup.nodes[b.visit.node])
        for b in branches
        if b.awaits_stock
    }
    orders = tuple(_order(model, entry, dispatched.get(entry.order.id, ()), short) for entry in state.orders)
    counts = Counter((p.node, p.status == "working") for order in orders for p in order.positions)
    return StateView(
        as_of=state.as_of,
        orders=orders,
        agents=tuple(_agents(run, orders)),
        nodes=tuple(
            NodeView(id=node.id, working=counts[node.id, True], waiting=counts[node.id, False])
            for node in model.nodes
            if isinstance(node, Task | Delay)
        ),
        warnings=state.warnings,
    )


def run_dispatch(model: Model, state: State, plan: Plan) -> Run:
    """A run in which the waiting work has been handed out, and no time has passed."""
    likeliest = replace(state, orders=tuple(map(_at_likeliest, state.orders)))
    run = Run(set_up(Scenario(model, likeliest, horizon=0, plan=plan, arrivals_until=-1)))
    run.advance_to(0)
    return run


def waiting_for(run: Run, agent: int) -> list[QueuedTask]:
    """The agent's own queue, and the common queues of their tasks."""
    setup, staff = run.setup, run.staff
    tasks = [setup.nodes.index(t.id) for t in setup.scenario.model.tasks if setup.agents[agent] in t.agents]
    return [*staff.queues[agent], *(job for task in tasks for job in staff.common[task])]


def _at_likeliest(entry: OpenOrder) -> OpenOrder:
    return replace(entry, positions=tuple(replace(p, chances={p.node: 1}) for p in entry.positions))


def _order(
    model: Model, entry: OpenOrder, dispatched: tuple[Position, ...], short: Container[tuple[str, str]]
) -> OrderView:
    """What is known; and from the policy, whose queue it is in. Work that nobody has begun still waits."""
    queued_for = {position.node: position.agent for position in dispatched}

    def view(position: Position) -> PositionView:
        node = model.node[position.node]
        is_short = (entry.order.id, node.id) in short
        status: Status = (
            "delayed" if isinstance(node, Delay) or is_short else "ending" if node.type == "end" else "queued"
        )
        return PositionView(
            node=node.id,
            status="working" if position.started_at and not position.interrupted else status,
            since=position.since,
            agent=(position.agent or queued_for.get(node.id))
            if isinstance(node, Task) and not is_short
            else None,
            started_at=position.started_at,
            probability=round(position.chances[node.id], 4),
            waits_for_stock=is_short,
        )

    positions = entry.positions or [replace(position, started_at=None) for position in dispatched]
    return OrderView.model_construct(**dict(entry.order), positions=tuple(map(view, positions)))


def _agents(run: Run, orders: tuple[OrderView, ...]) -> Iterator[AgentView]:
    setup, staff = run.setup, run.staff
    working: dict[str | None, list[WorkItem]] = {}
    for order in orders:
        for position in order.positions:
            if position.status == "working" and position.started_at:
                item = WorkItem(order_id=order.id, task=position.node, since=position.started_at)
                working.setdefault(position.agent, []).append(item)
    begun = {(item.order_id, item.task) for items in working.values() for item in items}
    for index, name in enumerate(setup.agents):
        jobs = [*staff.in_hand[index], *waiting_for(run, index)]
        jobs = [
            job for job in jobs if (setup.orders[job.order.serial], setup.nodes[job.visit.node]) not in begun
        ]
        queue = (
            WorkItem(
                order_id=setup.orders[job.order.serial],
                task=setup.nodes[job.visit.node],
                since=setup.instant(job.visit.joined_at),
            )
            for job in nsmallest(_LONGEST_LIST, jobs, key=lambda job: job.turn)
        )
        yield AgentView(
            id=name,
            count=int(run.tables.agents[index].seats),
            working=tuple(working.get(name, ())),
            queue=tuple(queue),
            queue_length=len(jobs),
        )


def orders_ahead(model: Model, state: State, plan: Plan, order_id: str) -> dict[str, int]:
    """By task at which the order waits, the work in hand and in the queue that comes before it.

    Where several agents may take it, the count is that of the one who has least.
    """
    run = run_dispatch(model, state, plan)
    setup, serial = run.setup, run.setup.orders.index(order_id)
    ahead: dict[str, int] = {}
    for agent in range(len(setup.agents)):
        in_hand = run.staff.in_hand[agent]
        jobs = [*in_hand, *sorted(waiting_for(run, agent), key=lambda job: job.turn)]
        for place, job in enumerate(jobs):
            if job.order.serial == serial:
                task, count = setup.nodes[job.visit.node], place if place >= len(in_hand) else 0
                ahead[task] = min(count, ahead.get(task, count))
    return ahead
