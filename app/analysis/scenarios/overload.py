"""Tells whether a model's arrivals bring more work than its agents can do, so that queues grow for ever."""

from datetime import UTC, datetime
from itertools import pairwise
from math import inf
from random import Random
from typing import NamedTuple

import numpy as np

from app.analysis.scenarios.horizon import patient_horizon
from app.core.compilation import NONE, Floats
from app.core.fields import WEEK
from app.process.batches.rules import BatchRule
from app.process.caching import per_model
from app.process.graph import Delay, Node, Task
from app.process.labels import label_of, listed, step_behind
from app.process.model import UNLIMITED, Agent, Arrivals, Model, Policy
from app.process.state import State
from app.process.timetable import Timetable
from app.simulation import Kernel, Scenario, set_up

_ORDERS = 500  # in one replication
_CLOSE_CALL, _MORE_REPLICATIONS = (0.75, 1.3), 20
_ANY_MONDAY = datetime(2026, 1, 5, tzinfo=UTC)


class PeakLoad(NamedTuple):
    load: float
    """Work over time on shift, of the busiest group of agents when work is shared out as well as can be."""
    tasks: list[str]
    """What that group does."""


def overload_warnings(scenario: Scenario) -> tuple[str, ...]:
    """Judges the model that lasts, since a backlog from a passing overload clears."""
    model = scenario.phases()[-1][1] if scenario.later_models or scenario.state.agents else scenario.model
    load, tasks = peak_load(model)
    if load <= 1:
        return ()
    names = listed([label_of(step_behind(model, name)) for name in tasks])
    if load == inf:
        return (f"Nobody is there for {names}, so orders pile up without end.",)
    return (
        f"The model has more load than capacity: the work at {names} needs {load:.0%} of what there is. "
        "The backlog keeps growing, so waits depend on how far ahead one looks.",
    )


@per_model
def peak_load(model: Model) -> PeakLoad:
    """Routes and durations depend on conditions, so the work is sampled, in a run where nobody queues."""
    arrivals, is_unlimited = model.arrivals, all(agent.count >= UNLIMITED for agent in model.agents)
    if not arrivals or not arrivals.demand_factor or (is_unlimited and not _trucks(model)):
        return PeakLoad(0, [])
    sample = _WorkSample(model, arrivals)
    peak = sample.peak_after(range(1))
    is_close = _CLOSE_CALL[0] < peak.load < _CLOSE_CALL[1]
    return sample.peak_after(range(1, 1 + _MORE_REPLICATIONS)) if is_close else peak


def _trucks(model: Model) -> dict[str, float]:
    """The batches that leave only at set times and with a limit, each with its most orders a second."""
    batches = {node.id: node.batch for node in model.nodes if isinstance(node, Delay) and node.batch}
    return {
        name: batch.limit * len({(time.at, day) for time in batch.times for day in time.days}) / WEEK
        for name, batch in batches.items()
        if batch.limit and not batch.size and batch.max_wait is None and batch.max_gap is None
    }


def _without_limits(node: Node) -> Node:
    """A task with no setup, or a batch that holds nobody up but still leaves a stay to count."""
    if isinstance(node, Task):
        return node.model_copy(update={"setup": None})
    is_batch = isinstance(node, Delay) and node.batch
    return node.model_copy(update={"batch": BatchRule(size=1)}) if is_batch else node


def _mean_setup(model: Model, arrivals: Arrivals, task: Task) -> float:
    """For each order, once the queue is so long that `same_setup` saves all that it can."""
    if task.setup is None:
        return 0
    examples, shares = arrivals.attribute_mix
    drawn = Random(0).choices(examples, shares, k=20 * _ORDERS)
    families = [family for example in drawn if (family := task.setup.family_of(example))]
    seconds = sum(task.setup.seconds(*change) for change in pairwise(families)) / len(drawn)
    rule = model.policy.same_setup
    return seconds / (1 + rule.max_skips) if rule and rule.max_wait is None else seconds


class _WorkSample:
    """The visits and seconds of work, by node and agent."""

    def __init__(self, model: Model, arrivals: Arrivals) -> None:
        self._model, self._rate = model, arrivals.demand_factor / arrivals.interarrival.mean
        self._setup_times = {task.id: _mean_setup(model, arrivals, task) for task in model.tasks}
        always = (agent.model_copy(update={"count": UNLIMITED, "calendar": None}) for agent in model.agents)
        nodes = (_without_limits(node) for node in model.nodes)
        free = model.replace(nodes=tuple(nodes), agents=tuple(always), policy=Policy(assignment="any"))
        state = State(_ANY_MONDAY)
        patience = patient_horizon(free, state)
        until = min(_ORDERS / self._rate, patience)
        self._setup = set_up(Scenario(free, state, until + patience, arrivals_until=until))
        self._kernel, self._orders = Kernel(self._setup, tracing=True), 0
        self._passes = np.zeros(len(self._setup.nodes))
        self._visits, self._seconds = np.zeros((2, len(self._setup.nodes), len(self._setup.agents)))

    def peak_after(self, replications: range) -> PeakLoad:
        for trace in map(self._kernel.trace, replications):
            stays = trace.stays[(trace.stays["agent"] != NONE) & (trace.stays["started_at"] < inf)]
            np.add.at(self._visits, (stays["node"], stays["agent"]), 1)
            np.add.at(self._seconds, (stays["node"], stays["agent"]), stays["ended_at"] - stays["started_at"])
            self._passes += np.bincount(trace.stays["node"], minlength=len(self._passes))
            self._orders += len(trace.exits)
        rates = dict(zip(self._setup.nodes, self._passes * self._rate / max(self._orders, 1), strict=True))
        trucks = (PeakLoad(rates[name] / most, [name]) for name, most in _trucks(self._model).items())
        return max([self._peak_of_agents(), *trucks])

    def _peak_of_agents(self) -> PeakLoad:
        model, nodes, agents = self._model, self._setup.nodes, self._setup.agents
        tasks = [task for task in model.tasks if self._visits[nodes.index(task.id)].any()]
        rows = [nodes.index(task.id) for task in tasks]
        visits, seconds = self._visits[rows], self._seconds[rows]
        speeds = [model.agent[name].speed for name in agents]
        seconds = seconds + visits * np.array([self._setup_times[t.id] for t in tasks])[:, None] / speeds
        able = np.array(
            [[name in task.agents and model.agent[name].count for name in agents] for task in tasks]
        )
        if stranded := [task.id for task, row in zip(tasks, able, strict=True) if not row.any()]:
            return PeakLoad(inf, stranded)
        if not seconds.any():
            return PeakLoad(0, [])
        # An agent's mean is shrunk towards the task's, or the luckiest of many would seem to do it all.
        usual = seconds.sum(axis=1, keepdims=True) / visits.sum(axis=1, keepdims=True)
        means = (seconds + 10 * usual) / (visits + 10)
        work = means * visits.sum(axis=1, keepdims=True) * self._rate / self._orders
        mean_tasks = seconds.sum(axis=0) / np.maximum(visits.sum(axis=0), 1)
        seats = [self._seats(model.agent[name], mean) for name, mean in zip(agents, mean_tasks, strict=True)]
        load, binding = _least_peak(np.where(able > 0, work / np.maximum(seats, 1e-9), inf))
        return PeakLoad(load, [tasks[row].id for row in binding])

    def _seats(self, agent: Agent, mean_task: float) -> float:
        """How many are at work on average, with every call-in. `overtime` adds a task to each shift."""
        count, calendar = self._model.capacity_levels(agent)[-1]
        if calendar is None:
            return count
        timetable = Timetable(_ANY_MONDAY.timestamp(), 0, 52 * WEEK, "UTC")
        timetable.add(calendar)
        spans, _ = timetable.arrays()
        lengths = spans["end"].clip(0, 52 * WEEK) - spans["start"].clip(0, 52 * WEEK)
        seconds = lengths.sum() + agent.overtime * mean_task * np.count_nonzero(lengths)
        return count * min(float(seconds) / (52 * WEEK), 1)


def _least_peak(loads: Floats) -> tuple[float, list[int]]:
    """Shares the tasks out so that the highest load is least; returns it, and the tasks that set it.

    `loads` is by task and agent: the agent's load from doing all of the task, or infinity if they cannot.
    """
    speeds = 1 / np.maximum(loads, 1e-12)
    evenly = (np.isfinite(loads) / speeds.sum(axis=1, keepdims=True)).sum(axis=0).max()
    if evenly <= _CLOSE_CALL[0]:  # an upper bound, which spares most models the solver
        return float(evenly), []
    from scipy.optimize import linprog
    from scipy.sparse import coo_array, hstack

    (tasks, agents), (task_count, agent_count) = np.nonzero(np.isfinite(loads)), loads.shape
    pairs = np.arange(len(tasks))
    by_agent = coo_array((loads[tasks, agents], (agents, pairs)), shape=(agent_count, len(pairs)))
    result = linprog(
        np.append(np.zeros(len(pairs)), 1),
        A_ub=hstack([by_agent, coo_array(-np.ones((agent_count, 1)))]),
        b_ub=np.zeros(agent_count),
        A_eq=coo_array((np.ones(len(pairs)), (tasks, pairs)), shape=(task_count, len(pairs) + 1)),
        b_eq=np.ones(task_count),
    )
    if not result.success:
        return float(evenly), [int(loads.min(axis=1).argmax())]
    prices = result.eqlin.marginals  # each task's part in the peak
    return float(result.fun), [int(row) for row in np.argsort(-prices) if prices[row] > 1e-6 * result.fun]
