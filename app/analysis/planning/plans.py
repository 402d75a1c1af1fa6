"""The tasks of a published plan, and which of them remain in a later state."""

from collections.abc import Iterable, Iterator

from app.core.fields import Document, Instant
from app.process.state import State
from app.scheduling.solution import assignment
from app.simulation import Plan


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


def still_to_do(tasks: Iterable[PlannedTask], state: State) -> Iterator[PlannedTask]:
    """The planned tasks whose order is still open and has not yet made that visit."""
    visits = {entry.order.id: entry.visits for entry in state.orders}
    return (t for t in tasks if t.order_id in visits and t.visit > visits[t.order_id].get(t.task, 0))


def plan_of(tasks: Iterable[PlannedTask], state: State) -> Plan:
    """The remaining `tasks`, sorted by start, as an engine's plan. An order's next visit to a task counts."""
    return {
        (task.order_id, task.task): assignment(
            task.agent, task.start_at, instant=task.end_at == task.start_at
        )
        for task in reversed(list(still_to_do(tasks, state)))
    }
