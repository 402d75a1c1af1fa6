"""The report's notes on capacity."""

from collections.abc import Iterator

from app.process.labels import label_of, listed
from app.process.model import Model

_FULL = 1.0


def capacity_notes(model: Model) -> Iterator[str]:
    own = {label_of(task): model.capacities[task.id] for task in model.tasks if task.id in model.capacities}
    if inferred := [name for name, capacity in own.items() if capacity.basis == "inferred"]:
        yield (
            f"The capacity of {listed(inferred)} was inferred from how the backlog clears. The durations are "
            "effective ones: they include whatever else the agents did meanwhile."
        )
    if hidden := [name for name, capacity in own.items() if capacity.most_work]:
        yield (
            f"The capacity of {listed(hidden)} is unknown: the log cannot tell a queue there from a delay. "
            "The model has a delay, which does not respond to load or staffing. If you know better, "
            "state the capacity."
        )
    if pools := [name for name, capacity in own.items() if capacity.stay]:
        yield (
            f"People come and go at {listed(pools)}, so the model has a head count by hour of the week in "
            "place of their names."
        )
    if short := [name for name, c in own.items() if c.basis == "stated" and (c.load or 0) > _FULL]:
        yield f"The stated capacity of {listed(short)} is less than what the log shows was done."
    stated = model.stated_capacity
    paced = {task for task, capacity in model.capacities.items() if capacity.basis != "unknown"}
    working = {agent for task in model.tasks if task.id in paced for agent in task.agents}
    if unused := [
        *sorted({*stated.per_day, *stated.people, *stated.roster} - paced),
        *sorted(stated.availability.keys() - working),
    ]:
        yield (
            f"What was stated about {listed(unused)} has no effect, since the log does not show how long "
            "that work takes. State `per_day` for a task that orders wait for."
        )
