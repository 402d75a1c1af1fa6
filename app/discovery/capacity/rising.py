"""Puts into a model the capacity that rises with the backlog, and says where the log shows a further rise."""

import numpy as np
import polars as pl

from app.core.fields import WEEK
from app.discovery.capacity.samples import Samples
from app.discovery.capacity.teams import FEWEST_VISITS
from app.process.capacity.knowledge import TaskCapacity
from app.process.graph import Task
from app.process.model import Agent, Model

_CLEAR_Z, _NOTABLE_RISE, _NOTABLE_LOAD = 4.0, 1.08, 0.5
"""A smaller rise in pace under a long queue is not worth giving up an observed capacity for."""


def with_rising_capacity(model: Model, samples: Samples) -> Model:
    """The model with its agents' call-ins, and with ranges of capacity that allow for what a backlog adds.

    The work of `samples` is without setups.
    """
    agents, known = (
        dict(model.agent),
        {task for task, own in model.capacities.items() if own.basis != "unknown"},
    )
    for response in samples.workforce.responses:
        # Behind a delay, or with time to spare, work that comes with the backlog is just more work.
        busy = [task for task in known if (model.capacities[task].load or 0) > _NOTABLE_LOAD]
        own = samples.work["activity"].filter(samples.work["activity"].is_in(list(response.activities)))
        if 3 * own.is_in(busy).sum() > len(own):
            agents = {name: response.equipped(agent) for name, agent in agents.items()}
    model = model.replace(agents=tuple(agents.values()))
    arrivals = samples.steps.drop_nulls("event").select("event", arrival="enabled")
    visits = samples.work.drop_nulls("end").join(arrivals, on="event").partition_by("activity", as_dict=True)
    capacities = {
        task.id: _widened(model.capacities[task.id], model, task, visits[task.id,])
        for task in model.tasks
        if (task.id,) in visits and task.id in known and model.capacities[task.id].basis != "stated"
    }
    return model.replace(capacities=model.capacities | capacities)


def _widened(capacity: TaskCapacity, model: Model, task: Task, visits: pl.DataFrame) -> TaskCapacity:
    if not (capacity.per_week and capacity.high and capacity.load):
        return capacity
    rise = _rise_in_pace(visits) if capacity.load > _NOTABLE_LOAD else 1.0
    if rise > _NOTABLE_RISE:
        # The model has one pace, so answers must span those of a short and of a long queue.
        ends = {"low": _rounded(capacity.low / rise**0.5), "high": _rounded(capacity.high * rise)}
        return capacity.model_copy(update={"basis": "inferred", **ends})
    if capacity.basis == "inferred":
        return capacity  # what-ifs run at the ends of its range, with the call-ins and setups on top
    usual, most = (sum(_supply(model, model.agent[name], level) for name in task.agents) for level in (0, -1))
    setups = (task.setup.duration if task.setup else 0) * visits["saves_setup"].not_().fill_null(
        False
    ).to_numpy().mean()
    saving = 1 + setups / max(visits["work"].to_numpy().mean(), 1)
    return capacity.model_copy(update={"high": _rounded(capacity.high * saving * most / max(usual, 1e-9))})


def _rounded(rate: float) -> float:
    return float(f"{rate:.4g}")


def _supply(model: Model, agent: Agent, level: int) -> float:
    """In proportion to the working hours of a week."""
    count, calendar = model.capacity_levels(agent)[level]
    spans = (
        [(shift.span[1] - shift.span[0]) * len(shift.days) for shift in calendar.shifts]
        if calendar
        else [WEEK]
    )
    return count * agent.speed * sum(spans)


def _rise_in_pace(visits: pl.DataFrame) -> float:
    """How many times as fast the work is for orders that find a long queue as for those with a short one.

    What an order finds does not depend on its own size, whoever goes first.
    """
    visits = visits.sort("arrival")
    came, left, work = (visits[name].to_numpy() for name in ("arrival", "end", "work"))
    found = np.arange(len(came)) - np.searchsorted(np.sort(left), came, side="right")
    short, long = work[found <= np.quantile(found, 1 / 3)], work[found > np.quantile(found, 2 / 3)]
    if min(len(short), len(long)) < FEWEST_VISITS / 3 or not long.any():
        return 1.0
    error = np.sqrt(short.var() / len(short) + long.var() / len(long))
    return float(short.mean() / long.mean()) if short.mean() - long.mean() > _CLEAR_Z * error else 1.0
