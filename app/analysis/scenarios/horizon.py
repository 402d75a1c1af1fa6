"""The simulation horizon after which an order counts as unfinished."""

from math import inf

from app.core.fields import DAY, YEAR
from app.process.caching import per_model
from app.process.graph import Task, Timed
from app.process.model import Model
from app.process.state import State
from app.process.stock.allocation import stock_tasks

_MOST_ARRIVALS = 5000  # bounds the cost of an order that newer ones overtake for ever
_LEEWAY, _LEAST_LEEWAY = 40, 8  # for loops, nights and bad luck
_SHORTEST, _LONGEST = 14 * DAY, 20 * YEAR


def patient_horizon(model: Model, state: State) -> float:
    """Seconds that lie far beyond any likely completion. A replication stops once its orders are done."""
    one_pass, backlog, gap = _scales(model)
    usual = one_pass + backlog * len(state.orders)
    waiting = min(_MOST_ARRIVALS * gap, 2 * YEAR) + max(min(_LEEWAY * usual, 2 * YEAR), _LEAST_LEEWAY * usual)
    dates = [agent.until for agent in state.agents] + [entry.order.released_at for entry in state.orders]
    latest = max((date for date in dates if date), default=state.as_of)
    begun = max((latest - state.as_of).total_seconds(), 0) + _longest_stock_wait(model, state)
    return min(begun + max(waiting, _SHORTEST), _LONGEST)


def _longest_stock_wait(model: Model, state: State) -> float:
    """A bound from the whole position, which is far cheaper than an allocation."""
    if state.stock is None or not stock_tasks(model):
        return 0
    last_due, slowest = state.stock.position.extremes
    # What is overdue takes longer the longer it has been so.
    oldest = min((entry.order.released_at for entry in state.orders), default=state.as_of)
    overdue = max((state.as_of - oldest).total_seconds(), 0)
    return max((last_due - state.as_of).total_seconds(), 0) + _LEAST_LEEWAY * slowest + overdue


@per_model
def _scales(model: Model) -> tuple[float, float, float]:
    """The time through every node once, what an order adds to the slowest task, and the arrivals' gap."""

    def pace(task: Task) -> float:
        return sum(model.agent[name].count * model.agent[name].speed for name in task.agents) or 1

    def seconds(node: Timed) -> float:
        return model.usual_duration(node) + (model.setups[node.id].longest if node.id in model.setups else 0)

    one_pass = sum(seconds(node) for node in model.nodes if isinstance(node, Timed))
    backlog = max((seconds(task) / pace(task) for task in model.tasks), default=0)
    arrivals = model.arrivals
    gap = arrivals.interarrival.mean / arrivals.demand_factor if arrivals and arrivals.demand_factor else inf
    return one_pass, backlog, gap
