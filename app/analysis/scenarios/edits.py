"""Finds the parts of a model or a stock position by name, and makes copies of it with one part altered."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import count
from typing import Any, TypeVar

from app.core.errors import InvalidInput, unknown
from app.core.fields import LONGEST_NAME, Document
from app.process.distributions import Distribution, scaled
from app.process.features import Features, telling_values
from app.process.graph import Delay, Edge, Exclusive, Task, Timed
from app.process.labels import step_behind
from app.process.model import Agent, Model
from app.process.overrides import Context, DurationOverride, ProbabilityOverride, When
from app.process.stock.position import ProductStock, Stock, StockReceipt

Part = TypeVar("Part", bound=Document)
Kind = TypeVar("Kind", bound=Timed | Exclusive)
Named = TypeVar("Named", bound=Any)


def agent_named(model: Model, name: str) -> Agent:
    return _named("agent", name, model.agents)


def node_named(model: Model, name: str, kind: type[Kind]) -> Kind:
    said = "exclusive gateway" if kind is Exclusive else "task"
    return _named(said, name, [node for node in model.nodes if isinstance(node, kind)])


def _named(kind: str, name: str, parts: Sequence[Named]) -> Named:
    """By id, or else by name."""
    known = {part.name: part for part in parts if part.name} | {part.id: part for part in parts}
    if name not in known:
        raise unknown(kind, name, (part.id for part in parts))
    return known[name]


def unused(preferred: str, taken: Container[str]) -> str:
    preferred = preferred[: LONGEST_NAME - 10]
    return next(name for n in count(1) if (name := f"{preferred} ({n})" if n > 1 else preferred) not in taken)


def revised(part: Part, **fields: Any) -> Part:
    """A copy that is checked again, since two changes that are each in range may not be so together."""
    return type(part)(**{name: getattr(part, name) for name in type(part).model_fields} | fields)


def with_agent(model: Model, agent: Agent, **fields: Any) -> Model:
    return model.replace(agents=tuple(revised(a, **fields) if a is agent else a for a in model.agents))


def with_node(model: Model, node: Timed, **fields: Any) -> Model:
    return model.replace(nodes=tuple(revised(n, **fields) if n is node else n for n in model.nodes))


def plain_duration(node: Timed, duration: Distribution | None) -> dict[str, Any]:
    """The fields that give the node this duration for every order."""
    fields = {"duration": duration, "overrides": (), "per_unit": None, "effects": (), "uncertainty": 0}
    return fields | {"rounded_to": None} if isinstance(node, Delay) else fields


def scaled_duration(part: Timed | DurationOverride, factor: float) -> dict[str, Any]:
    """The fields that make it take `factor` times as long."""
    return {"duration": scaled(part.duration, factor), "per_unit": part.per_unit and part.per_unit * factor}


def with_colleague(model: Model, newcomer: Agent, like: Agent, tasks: Iterable[Task]) -> Model:
    """The newcomer joins the tasks, and takes as long at each as the agent whom they are like."""

    def joined(task: Task) -> Task:
        own = (
            revised(override, when=revised(override.when, agent=newcomer.id))
            for override in task.overrides
            if override.when.agent == like.id
        )
        return revised(task, agents=(*task.agents, newcomer.id), overrides=(*task.overrides, *own))

    nodes = model.node | {task.id: joined(task) for task in tasks}
    return model.replace(nodes=tuple(nodes.values()), agents=(*model.agents, newcomer))


def _gateway_at(model: Model, name: str) -> str:
    """The exclusive gateway of this name, or the one right after the task of this name."""
    gateways = [node for node in model.nodes if isinstance(node, Exclusive)]
    following = {task.id: model.edges_from[task.id][0].target for task in model.tasks}
    tasks = [task for task in model.tasks if isinstance(model.node[following[task.id]], Exclusive)]
    nodes: list[Task | Exclusive] = [*tasks, *gateways]
    found = _named("exclusive gateway", name, nodes).id
    return following.get(found, found)


def with_probability(model: Model, source: str, target: str, probability: float) -> Model:
    """Under every condition the way to `target` has this probability, and the others share the rest."""
    gateway = _gateway_at(model, source)
    ways = model.edges_from[gateway]
    heads = [model.node[way.target] for way in ways]
    behind = [step_behind(model, head.id) for head in heads]
    named = _named(f"way out of {source!r} to", target, [*behind, *heads])
    target = (named if named in heads else heads[behind.index(named)]).id
    others = [way for way in ways if way.target != target]
    if not others:
        raise InvalidInput(f"gateway {gateway!r} has only one way out")
    conditions = dict.fromkeys(override.when for way in ways for override in way.overrides)

    def share(way: Edge, context: Context) -> float:
        total = sum(other.probability_in(context) for other in others)
        return (1 - probability) * (way.probability_in(context) / total if total else 1 / len(others))

    def rerouted(way: Edge) -> Edge:
        if way.target == target:
            return revised(way, probability=probability, overrides=(), effects=())
        overrides = (
            ProbabilityOverride(when=w, probability=share(way, least_context(w))) for w in conditions
        )
        return revised(way, probability=share(way, Context()), overrides=tuple(overrides), effects=())

    return model.replace(edges=tuple(rerouted(e) if e.source == gateway else e for e in model.edges))


def least_context(when: When) -> Context:
    """The minimal context that satisfies the condition."""
    path = when.after, when.min_visit or 1, when.min_age or 0, frozenset(when.passed or ())
    features = Features({name: telling_values([one])[0] for name, one in (when.attributes or {}).items()})
    return Context(when.agent, when.order_class, when.segment, *path, features)


def product_named(stock: Stock, name: str) -> ProductStock:
    if name not in stock.position.product:
        raise unknown("product", name, stock.position.product)
    return stock.position.product[name]


def with_receipts(
    stock: Stock,
    product: str | None,
    is_meant: Callable[[StockReceipt], bool],
    changed: Callable[[StockReceipt], StockReceipt],
) -> Stock:
    """Changes the receipts that are meant, of one product or of all."""
    entries = [product_named(stock, product)] if product else stock.position.products
    revised = {
        entry.product: entry.model_copy(
            update={"receipts": tuple(changed(r) if is_meant(r) else r for r in entry.receipts)}
        )
        for entry in entries
        if any(map(is_meant, entry.receipts))
    }
    if not revised:
        raise InvalidInput("the stock position has no such receipt")
    return replace(stock, position=stock.position.with_products(revised))


def with_less_on_hand(stock: Stock, product: str, quantity: float, now: datetime) -> Stock:
    """No more can be lost than is there."""
    lost = min(quantity, stock.supply(product_named(stock, product).product, now).on_hand)
    return replace(stock, taken={**stock.taken, product: stock.taken.get(product, 0) + lost})
