"""The tasks of a published plan, and which of them remain in a later state."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Literal

from app.core.fields import Document, Instant
from app.process.state import State
from app.scheduling.solution import assignment
from app.simulation import Plan
from app.simulation.scenario import DEFERRAL


class PlannedTask(Document):
    order_id: str
    task: str
    agent: str
    start_at: Instant
    """For work that carries on, the plan's `as_of`."""
    end_at: Instant
    """Nights and weekends between the two are not worked."""
    visit: int = 1
    """Above 1 where a loop brings the order back to the task."""
    under_way: bool = False
    """It had begun, and carries on without a break."""
    taken_from: str | None = None
    """Another agent had begun it, and hands it over."""
    setup_seconds: float = 0
    """The working time that it begins with, for the agent's setup."""
    turn: Literal["planned", "policy", "last"] = "planned"
    """How it ranks with new orders' work: before it, among it by the policy, or after it."""


def still_to_do(tasks: Iterable[PlannedTask], state: State) -> Iterator[PlannedTask]:
    """The planned tasks whose order is still open and has not yet made that visit."""
    visits = {entry.order.id: entry.visits for entry in state.orders}
    return (t for t in tasks if t.order_id in visits and t.visit > visits[t.order_id].get(t.task, 0))


def with_room_for_arrivals(
    tasks: Sequence[PlannedTask], late: Collection[str], promised: Collection[str]
) -> Iterator[tuple[PlannedTask, ...]]:
    """The tasks, sorted by start, as they are and in each way of letting new orders go ahead of some.

    New orders may pass those that are `late` in any case, and then also the second half of the plan.
    """

    def turned(task: PlannedTask, is_firm: bool) -> PlannedTask:
        turn = "last" if task.order_id in late else "planned" if is_firm else "policy"
        return task if task.order_id in promised or task.under_way else task.model_copy(update={"turn": turn})

    ways = [[turned(task, n <= share * len(tasks)) for n, task in enumerate(tasks, 1)] for share in (1, 0.5)]
    yield from dict.fromkeys(map(tuple, [tasks, *ways]))


def plan_of(tasks: Iterable[PlannedTask], state: State) -> Plan:
    """The remaining `tasks`, sorted by start, as an engine's plan. An order's next visit to a task counts."""
    return {
        (task.order_id, task.task): assignment(
            task.agent, task.start_at + DEFERRAL * (task.turn == "last"), instant=task.end_at == task.start_at
        )
        for task in reversed(list(still_to_do(tasks, state)))
        if task.turn != "policy"
    }
