"""Capacity kept free for the work that the likely routes leave out: rework, and the rarer branches."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from random import Random

from app.process.graph import Exclusive
from app.process.model import Model
from app.process.state import OpenOrder
from app.scheduling.routes import Router, RouteStep, at_random

_WALKS = 500
_LARGEST_RESERVE = 0.5


def reserves(
    model: Model, router: Router, orders: Sequence[OpenOrder], routes: Sequence[list[RouteStep]]
) -> dict[str, float]:
    """By agent, the share of their expected work that is on no order's likely route."""
    if not any(isinstance(node, Exclusive) and len(model.edges_from[node.id]) > 1 for node in model.nodes):
        return {}
    random = Random(0)
    planned, expected = Counter[int](), Counter[int]()
    for index in islice(cycle(random.sample(range(len(orders)), len(orders))), _WALKS):
        planned.update(stop.work for stop in routes[index])
        expected.update(stop.work for stop in router.route(orders[index], at_random(random)))
    on_route, overall = _loads(model, router, planned), _loads(model, router, expected)
    shares = {
        agent: round(1 - load / overall[agent], 2) for agent, load in on_route.items() if overall[agent]
    }
    return {agent: min(share, _LARGEST_RESERVE) for agent, share in shares.items() if share > 0}


def _loads(model: Model, router: Router, visits: Mapping[int, int]) -> Counter[str]:
    """Seconds of work by agent, if each task is shared out by head count."""
    loads = Counter[str]()
    for work, times in visits.items():
        means = {agent: mean for agent, (_, mean) in router.works[work].durations.items() if agent}
        heads = sum(model.agent[agent].count for agent in means) or 1
        for agent, mean in means.items():
            loads[agent] += round(times * mean * model.agent[agent].count / heads)
    return loads
