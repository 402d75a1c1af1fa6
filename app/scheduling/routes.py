"""Predicts an open order's remaining steps: its likeliest route through choices and loops."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from datetime import datetime
from random import Random
from typing import NamedTuple

from app.core.errors import InvalidInput
from app.process.distributions import Distribution, Fixed, scaled
from app.process.graph import OrderDuration, Parallel, Task, Timed, branch_probabilities
from app.process.model import Model
from app.process.overrides import Context, When
from app.process.state import OpenOrder, Position

_MOST_MOVES = 5000


class Work(NamedTuple):
    """A task or a delay in given circumstances."""

    node: Timed
    durations: dict[str | None, tuple[Distribution, float]]
    """By agent, with the mean. A delay has the one agent None."""
    mean: float


class RouteStep(NamedTuple):
    """One task or delay on a route."""

    work: int
    """An index into `Router.works`."""
    before: tuple[int, ...]
    """The earlier steps of the route that it waits for."""
    position: Position | None
    """Set if the order is here already."""


Choose = Callable[[str, Sequence[float]], int]


def likeliest() -> Choose:
    """Takes the likeliest edge, and on coming back the one that is furthest behind its share.

    So a loop is planned about as often as it is usually run, and every loop is left.
    """
    credits: dict[str, list[float]] = {}

    def choose(gateway: str, chances: Sequence[float]) -> int:
        owed = credits.get(gateway) or [0.0] * len(chances)
        credit = credits[gateway] = [past + chance for past, chance in zip(owed, chances, strict=True)]
        edge = max((edge for edge, chance in enumerate(chances) if chance), key=credit.__getitem__, default=0)
        credit[edge] -= 1
        return edge

    return choose


def at_random(random: Random) -> Choose:
    return lambda _, chances: random.choices(range(len(chances)), chances)[0] if any(chances) else 0


class Router:
    """Walks orders through a model. What it looks up on the way is kept, since most orders are alike."""

    def __init__(self, model: Model, as_of: datetime) -> None:
        if model.timers:
            raise InvalidInput(
                f"timer {model.timers[0].id!r} makes an order's route depend on the schedule, which no "
                "solver models; to schedule, replace it with a branch of an exclusive gateway"
            )
        self.works: list[Work] = []
        self._model, self._as_of = model, as_of
        self._work_index: dict[Hashable, int] = {}
        self._chances: dict[Hashable, list[float]] = {}
        self._targets = {name: [edge.target for edge in edges] for name, edges in model.edges_from.items()}
        self._timed = {node.id for node in model.nodes if isinstance(node, Timed)}
        self._tasks = {task.id for task in model.tasks}
        self._merges = {n.id: len(model.edges_into[n.id]) for n in model.nodes if isinstance(n, Parallel)}
        conditions: dict[str, list[When]] = defaultdict(list, {node: [] for node in model.attributes_at})
        for node, when in model.conditions():
            conditions[node].append(when)
        self._asked = {
            node: frozenset(t for w in whens for t in w.passed or ()) for node, whens in conditions.items()
        }
        self._thresholds = {
            node: (sorted({w.min_visit or 0 for w in whens}), sorted({w.min_age or 0 for w in whens}))
            for node, whens in conditions.items()
        }

    def route(self, entry: OpenOrder, choose: Choose) -> list[RouteStep]:
        """The order's remaining steps, with `choose` picking the edge at each exclusive gateway.

        An order that may be at several nodes is taken to be at the likeliest.
        """
        order, stops, visits = entry.order, list[RouteStep](), dict(entry.visits)
        arrived: dict[str, tuple[int, ...]] = {}
        branches: list[tuple[str, tuple[int, ...], str | None, float, Position | None]] = [
            (p.node, (), p.after, (p.since - order.released_at).total_seconds(), p) for p in entry.positions
        ] or [(self._model.start.id, (), None, 0.0, None)]
        passed = {node for node, times in visits.items() if times}
        age_now = (self._as_of - order.released_at).total_seconds()
        features = self._model.features_for(order)
        for _ in range(_MOST_MOVES):
            if not branches:
                break
            name, before, after, age, position = branches.pop(0)
            visit = visits[name] = visits.get(name, 0) + 1
            targets = self._targets[name]
            context = _ANY
            if name in self._thresholds:
                last_agent = position.agent if position and name not in self._tasks else None
                context = Context(
                    last_agent,
                    order.order_class,
                    order.segment,
                    after,
                    visit,
                    age,
                    self._asked[name] & passed,
                    features.only(self._model.attributes_at.get(name, frozenset())),
                )
            passed.add(name)
            if name in self._timed:
                stops.append(RouteStep(self._work(name, context), before, position))
                before, age = (len(stops) - 1,), max(age + self.works[stops[-1].work].mean, age_now)
                after = name if name in self._tasks else after
            elif self._merges.get(name, 1) > 1:
                before, after = (*arrived.pop(name, ()), *before), None
                if visit % self._merges[name]:
                    arrived[name] = before
                    continue
                before = tuple(dict.fromkeys(before))
            elif name not in self._merges and len(targets) > 1:
                targets = [targets[choose(name, self._chances_at(name, context))]]
            branches += [(target, before, after, age, None) for target in targets]
        return stops

    def _key(self, name: str, context: Context) -> Hashable:
        if context is _ANY:
            return name
        visits, ages = self._thresholds[name]
        return (
            name,
            context[:4],
            context.passed,
            context.features,
            bisect_right(visits, context.visit),
            bisect_right(ages, context.age),
        )

    def _chances_at(self, name: str, context: Context) -> list[float]:
        key = self._key(name, context)
        if key not in self._chances:
            self._chances[key] = branch_probabilities(self._model.edges_from[name], context)
        return self._chances[key]

    def _work(self, name: str, context: Context) -> int:
        index = self._work_index.setdefault(self._key(name, context), len(self.works))
        if index == len(self.works):
            node = self._model.node[name]
            assert isinstance(node, Timed)
            durations = {
                agent: (distribution, distribution.mean)
                for agent, distribution in _durations(node, context).items()
            }
            self.works.append(Work(node, durations, sum(m for _, m in durations.values()) / len(durations)))
        return index


_ANY = Context()


def _durations(node: Timed, context: Context) -> dict[str | None, Distribution]:
    if not isinstance(node, Task):
        return {None: _distribution(node.duration_for(context))}
    usual = _distribution(node.duration_for(context))
    named = {override.when.agent for override in node.overrides}
    return {
        agent: _distribution(node.duration_for(context._replace(agent=agent))) if agent in named else usual
        for agent in node.agents
    }


def _distribution(duration: OrderDuration) -> Distribution:
    """With the order's own mean, which is what a plan goes by."""
    if duration.factor == 1 and not duration.extra:
        return duration.distribution
    mean = duration.distribution.mean
    return scaled(duration.distribution, duration.mean / mean) if mean else Fixed(value=duration.mean)
