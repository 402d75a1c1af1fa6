"""The model at either end of what the log allows its capacities to be."""

from collections.abc import Collection
from typing import Literal

from app.process.capacity.knowledge import TaskCapacity
from app.process.distributions import Exponential, scaled
from app.process.graph import Task
from app.process.model import UNLIMITED, Model

Bound = Literal["low", "high"]


def uncertain_tasks(model: Model) -> list[str]:
    """The tasks whose capacity is inferred, or unknown with room for a hidden queue."""
    return [
        task.id
        for task in model.tasks
        if (own := model.capacities.get(task.id)) and (own.basis == "inferred" or own.most_work)
    ]


def at_capacity(model: Model, bound: Bound, tasks: Collection[str] | None = None) -> Model:
    """The model with the capacity of `tasks`, by default all uncertain ones, at the `bound` of its range.

    Nodes and agents keep their ids, so the same changes apply. Delays stay as they are: compare scenarios
    within one such model, and do not quote from it.
    """
    chosen = [name for name in uncertain_tasks(model) if tasks is None or name in tasks]
    moved = {t.id: _at(t, model.capacities[t.id], bound) for t in model.tasks if t.id in chosen}
    hidden = (task for name, task in moved.items() if model.capacities[name].most_work and bound == "low")
    limited = {name for task in hidden for name in task.agents if model.agent[name].count == UNLIMITED}
    agents = (a.model_copy(update={"count": 1}) if a.id in limited else a for a in model.agents)
    return model.replace(nodes=tuple((model.node | moved).values()), agents=tuple(agents))


def _at(task: Task, capacity: TaskCapacity, bound: Bound) -> Task:
    rate = capacity.low if bound == "low" else capacity.high
    if capacity.per_week and rate:
        factor = capacity.per_week / rate
        overrides = (o.model_copy(update={"duration": scaled(o.duration, factor)}) for o in task.overrides)
        return task.model_copy(
            update={"duration": scaled(task.duration, factor), "overrides": tuple(overrides)}
        )
    if bound == "low" and capacity.most_work:
        work = Exponential(mean=capacity.most_work)
        return Task(id=task.id, name=task.name, agents=task.agents, duration=work)
    return task
