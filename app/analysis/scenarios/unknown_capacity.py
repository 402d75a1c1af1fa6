"""Finds the answers that rest on a capacity which the log does not show, and words the doubt."""

from collections.abc import Collection, Iterable, Iterator

from app.analysis.scenarios import edits
from app.analysis.scenarios.changes import AgentAdded, AgentOut, AgentSpeed, Change, ShiftChange
from app.core.fields import DAY, WEEK
from app.process.labels import label_of, listed
from app.process.model import Model
from app.simulation import Scenario

_NOTABLE_WAIT = 0.1  # of the time left


def unknown_tasks(model: Model) -> list[str]:
    """The tasks of unknown capacity, those that can hide the longest work first."""
    unknown = {name: own.most_work for name, own in model.capacities.items() if own.basis == "unknown"}
    return sorted((name for name in unknown if name in model.node), key=lambda name: -unknown[name])


def hidden_queues(model: Model) -> list[str]:
    """Those of them before which orders wait, so that the wait may be a queue."""
    return [name for name in unknown_tasks(model) if model.capacities[name].most_work]


def inferred_tasks(model: Model) -> list[str]:
    """The tasks whose capacity is known only within a range, the busiest first."""
    loads = {name: own.load or 0 for name, own in model.capacities.items() if own.basis == "inferred"}
    return sorted((name for name in loads if name in model.node), key=lambda name: -loads[name])


def unknown_tasks_of(model: Model, agents: Collection[str]) -> list[str]:
    staffed = {task.id for task in model.tasks if not set(task.agents).isdisjoint(agents)}
    return [name for name in unknown_tasks(model) if name in staffed]


def restaffed(model: Model, changes: Iterable[Change]) -> set[str]:
    """The model's agents whose number, speed or hours the changes alter."""
    names = set[str]()
    for change in changes:
        if isinstance(change, AgentOut | AgentAdded | AgentSpeed):
            names.add(change.agent)
        elif isinstance(change, ShiftChange):
            names.update(change.agents)
    known = {name for agent in model.agents for name in (agent.id, agent.name)}
    return {edits.agent_named(model, name).id for name in names & known}


def takes_capacity(change: Change) -> bool:
    return isinstance(change, AgentOut) or (isinstance(change, AgentSpeed) and change.factor < 1)


def is_unknown(model: Model, tasks: Iterable[str]) -> str:
    """The clause that names them."""
    return f"the capacity of {listed([label_of(model.node[name]) for name in tasks])} is unknown"


def is_inferred(model: Model, tasks: Iterable[str]) -> str:
    return f"the capacity of {listed([label_of(model.node[name]) for name in tasks])} is inferred"


ADVICE = "To settle it, state the capacity or the agents' availability at discovery."


def load_doubts(scenario: Scenario, time_left: float) -> Iterator[str]:
    """For a quote that adds to the load, or changes it. `time_left` is what the model gives the order."""
    model, history = scenario.model, scenario.state.history
    if model.load_doubt:
        yield model.load_doubt
    ahead = len(history.added.difference(list(scenario.watch)[-1:])) if history else 0
    for name in sorted(hidden_queues(model), key=lambda name: model.capacities[name].low)[:1]:
        if (wait := WEEK * ahead / max(model.capacities[name].low, 1e-9)) > _NOTABLE_WAIT * time_left:
            yield (
                f"This date does not allow for the {ahead:,} orders that were added before it, because "
                f"{is_unknown(model, [name])}. They may hold it up by as much as {wait / DAY:,.1f} days."
            )
