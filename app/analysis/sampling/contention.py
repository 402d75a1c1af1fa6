"""Leaves out the orders that cannot affect the watched ones. No completion time changes.

Orders meet only at a setup or an agent of limited capacity, in a batch that depends on who is in it, and over
stock. Every random draw is a hash of its own order, so the orders that stay draw what they did before.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import networkx as nx

from app.process.caching import per_model
from app.process.graph import Delay, Task
from app.process.model import UNLIMITED, Model
from app.process.overrides import DurationOverride
from app.process.state import OpenOrder
from app.process.stock.allocation import awaits_stock
from app.simulation import Scenario

_NO_ARRIVALS = -1.0
_WORTH_LEAVING_OUT = 50


class _Contention(NamedTuple):
    before_meeting: frozenset[str]
    """The nodes from which an order can come to one where it meets others."""
    before_waiting: frozenset[str]
    """The same, without the tasks that take no time and for which it does not matter who does them."""
    instant_tasks: frozenset[str]


def without_bystanders(scenario: Scenario) -> Scenario:
    """A scenario in which the watched orders have the same completion times, with as few others as can be."""
    state, watch = scenario.state, set(scenario.watch)
    if not watch:
        return scenario
    models = [model for _, model in scenario.phases()]
    meeting, waiting, instant = (
        frozenset[str]().union(*sets) for sets in zip(*map(_contention, models), strict=True)
    )
    # Work that is under way goes on for a while, even if the model gives it no time.
    if len(models) > 1 or any(p.started_at and p.node in instant for e in state.orders for p in e.positions):
        waiting = meeting

    def reaches(entry: OpenOrder, nodes: frozenset[str]) -> bool:
        if not entry.positions:
            return scenario.model.start.id in nodes
        return any(not nodes.isdisjoint(position.chances) for position in entry.positions)

    if not any(reaches(entry, waiting) for entry in state.orders if entry.order.id in watch):
        return alone(scenario)
    # The weights of a composite rule depend on which orders there are.
    if any(len(set(model.policy.priority)) > 1 for model in models):
        return scenario
    kept = watch | {entry.order.id for entry in state.orders if reaches(entry, meeting)}
    return with_only(scenario, kept) if len(state.orders) - len(kept) >= _WORTH_LEAVING_OUT else scenario


def alone(scenario: Scenario) -> Scenario:
    """The watched orders with no others, open or to come."""
    return without_arrivals(with_only(scenario, set(scenario.watch)))


def without_arrivals(scenario: Scenario) -> Scenario:
    return replace(scenario, arrivals_until=_NO_ARRIVALS)


def with_only(scenario: Scenario, kept: Collection[str]) -> Scenario:
    """The scenario with these orders alone. The others keep their claims to stock."""
    state = scenario.state
    if stock := state.stock:
        # All of them are listed, as their sequence breaks ties.
        claims = (e.order for e in state.orders if e.order.lines and awaits_stock(scenario.model, e))
        stock = replace(stock, held=(*stock.held, *claims))
    orders = tuple(entry for entry in state.orders if entry.order.id in kept)
    return replace(scenario, state=replace(state, orders=orders, stock=stock))


@per_model
def _contention(model: Model) -> _Contention:
    limited = {agent.id for agent in model.agents if agent.count < UNLIMITED or agent.call_in}
    if model.policy.assignment in ("shortest_queue", "first_free"):  # the others decide who is chosen
        limited.update(name for task in model.tasks if len(task.agents) > 1 for name in task.agents)
    meeting = {task.id for task in model.tasks if task.setup or not limited.isdisjoint(task.agents)}
    meeting.update(node.id for node in model.nodes if isinstance(node, Delay) and _gathers(node))
    instant = _instant_tasks(model)

    graph = nx.DiGraph((edge.target, edge.source) for edge in model.edges)
    graph.add_edges_from((timer.id, name) for timer in model.timers for name in timer.attached_to)

    def before(nodes: set[str]) -> frozenset[str]:
        return frozenset(name for layer in nx.bfs_layers(graph, list(nodes)) for name in layer)

    return _Contention(before(meeting), before(meeting - instant), frozenset(instant))


def _gathers(delay: Delay) -> bool:
    """Whether an order's time in the batch depends on the others. With set times alone it does not."""
    batch = delay.batch
    rules = (batch.limit, batch.size, batch.max_wait, batch.max_gap) if batch else ()
    return any(rule is not None for rule in rules)


def _instant_tasks(model: Model) -> set[str]:
    """The tasks whose agents are alike, and do nothing that takes time: what a log of stamps gives."""
    if any(when.agent for _, when in model.conditions()):
        return set()

    def takes_time(task: Task) -> bool:
        cases: tuple[Task | DurationOverride, ...] = (task, *task.overrides)
        return bool(task.resumption_time or task.setup) or any(
            case.duration.mean or case.per_unit for case in cases
        )

    busy = {name for task in model.tasks if takes_time(task) for name in task.agents}
    busy.update(agent.id for agent in model.agents if not agent.count or agent.call_in)
    return {
        task.id
        for task in model.tasks
        if busy.isdisjoint(task.agents) and len({model.agent[name].calendar for name in task.agents}) == 1
    }
