"""An agent's worklist (dispatch list): the work in progress, ready and planned, in order."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from operator import attrgetter
from typing import Literal

from app.analysis.planning.plans import PlannedTask, plan_of, still_to_do
from app.analysis.scenarios.builder import with_expedited
from app.analysis.state_view import run_dispatch, waiting_for
from app.core.errors import unknown
from app.core.fields import Document, Instant
from app.process.model import Model
from app.process.state import State

_TURN = attrgetter("turn")


class WorklistItem(Document):
    order_id: str
    task: str
    status: Literal["working", "ready", "upcoming"]
    """Under way; waiting for this agent; or planned for them, but not yet with them."""
    since: Instant | None
    """When the work began, or when it began to wait."""
    due_at: Instant | None
    """The order's."""
    planned_start_at: Instant | None = None
    planned_end_at: Instant | None = None
    hand_over_to: str | None = None
    """The plan has this agent finish work that is under way."""
    expedited: bool = False
    """The order goes before all other work."""


class Worklist(Document):
    as_of: Instant
    model_version: int | None = None
    agent: str
    source: Literal["plan", "policy"]
    """Work that the plan does not name comes after its own, in the policy's order."""
    total: int
    items: tuple[WorklistItem, ...]
    """In order. Something `ready` stands before something `working` if that should be put down for it."""
    warnings: tuple[str, ...] = ()


def worklist(
    model: Model,
    state: State,
    agent: str,
    tasks: Sequence[PlannedTask] = (),
    limit: int | None = None,
    expedited: Mapping[str, datetime] | None = None,
) -> Worklist:
    """Returns up to `limit` items for `agent`: the `expedited` orders, the plan's `tasks`, then the rest."""
    if agent not in model.agent:
        raise unknown("agent", agent, model.agent)
    left = list(still_to_do(tasks, state))
    items = list(_items(model, state, agent, left, expedited or {}))
    return Worklist(
        as_of=state.as_of,
        agent=agent,
        source="plan" if left else "policy",
        total=len(items),
        items=tuple(items[:limit]),
        warnings=state.warnings,
    )


def _items(
    model: Model, state: State, agent: str, tasks: list[PlannedTask], expedited: Mapping[str, datetime]
) -> Iterator[WorklistItem]:
    """The engine itself says what comes first, so the list agrees with every quote and forecast."""
    run = run_dispatch(model, state, with_expedited(plan_of(tasks, state), expedited, model))
    setup, due = run.setup, {entry.order.id: entry.order.due_at for entry in state.orders}
    begun = {
        (entry.order.id, position.node): position.started_at
        for entry in state.orders
        for position in entry.positions
        if position.started_at and not position.interrupted and position.agent in (agent, None)
    }
    next_visits = {(task.order_id, task.task): task for task in reversed(tasks)}
    index, listed = setup.agents.index(agent), set()
    for job in [*sorted(run.staff.in_hand[index], key=_TURN), *sorted(waiting_for(run, index), key=_TURN)]:
        order, node = key = setup.orders[job.order.serial], setup.nodes[job.visit.node]
        planned = next_visits.get(key)
        listed.add(planned)
        yield WorklistItem(
            order_id=order,
            task=node,
            status="working" if key in begun else "ready",
            since=begun.get(key) or setup.instant(job.visit.joined_at),
            due_at=due[order],
            planned_start_at=planned.start_at if planned else None,
            planned_end_at=planned.end_at if planned else None,
            hand_over_to=planned.agent if planned and planned.taken_from == agent else None,
            expedited=order in expedited,
        )
    for task in tasks:
        if task.agent == agent and task not in listed:
            yield WorklistItem(
                order_id=task.order_id,
                task=task.task,
                status="upcoming",
                since=None,
                due_at=due[task.order_id],
                planned_start_at=task.start_at,
                planned_end_at=task.end_at,
                expedited=task.order_id in expedited,
            )
