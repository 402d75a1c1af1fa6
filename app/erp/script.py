"""Turns a simulated run into commands. A script says which objects and values each activity carries."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import accumulate, takewhile
from random import Random
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

from pydantic import Field, model_validator

from app.core.errors import InvalidInput, unknown
from app.core.fields import YEAR, Document, Money, Name, Weight
from app.erp.commands import Command, ParameterName, Value
from app.process.model import Model
from app.process.orders import Order
from app.process.state import State
from app.simulation import Run, Scenario, Trace, set_up

MOST_ORDERS = 20_000
Term = Literal["id", "class", "customer", "segment", "due_at"]


class OfOrder(Document):
    """One of the simulated order's terms."""

    order: Term
    values: dict[Name, Value] | None = None
    """A table in which to look the term up, such as a price for each class."""


class _Drawn(Document):
    per: Literal["order", "event"] = "order"
    """Drawn per order, a value is the same in every activity that gives it this name and rule."""


class Choice(_Drawn):
    choice: Annotated[dict[Name, Weight], Field(min_length=1)]

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if not any(self.choice.values()):
            raise ValueError("at least one weight must be above zero")
        return self


class Between(_Drawn):
    """Any number from `min` to `max` that has this many decimals, each as likely as the next."""

    min: Money
    max: Money
    decimals: Annotated[int, Field(ge=0, le=6)] = 0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min must not exceed max")
        return self


Rule: TypeAlias = Name | OfOrder | Choice | Between


class Step(Document):
    objects: tuple[ParameterName, ...] = ()
    """The objects that the activity needs or creates. Each gets the simulated order's id as a stand-in."""
    values: dict[ParameterName, Rule | tuple[Rule, ...]] = Field(default_factory=dict)
    """Several rules make a list."""


Script: TypeAlias = dict[Name, Step]
"""By activity: a task's name, or its id if it has none. Other activities carry nothing."""


class _Event(NamedTuple):
    order: Order
    activity: str
    visit: int
    agent: str | None
    completed_at: datetime


def simulate(
    model: Model, script: Script, start: State, period: float, seed: int = 0, max_commands: int | None = None
) -> list[Command]:
    """Simulates the model from `start`, and returns ERP commands.

    The commands of the orders that arrive within `period` seconds, each followed for up to a year more.
    """
    if model.arrivals is None:
        raise InvalidInput("the model has no arrivals, so there are no orders to simulate; add `arrivals`")
    expected = period * model.arrivals.demand_factor / model.arrivals.interarrival.mean
    if expected > MOST_ORDERS:
        raise InvalidInput(
            f"about {expected:,.0f} orders arrive in that period, and a run takes {MOST_ORDERS:,}; shorten it"
        )
    activities = {task.name or task.id for task in model.tasks}
    for activity in script.keys() - activities:
        raise InvalidInput(f"the script names an {unknown('activity', activity, activities)}")
    scenario = Scenario(model, start, period + YEAR, seed, arrivals_until=period)
    return commands_of(Run(set_up(scenario)).finish(), script, max_commands)


def commands_of(trace: Trace, script: Script, max_commands: int | None = None) -> list[Command]:
    """One command for each completed task. `max_commands` keeps whole orders, the earliest first."""
    events = list(_completed(trace))
    if max_commands is not None:
        sizes = Counter(event.order.id for event in events)
        orders = [order.id for order in trace.orders()]
        fitting = takewhile(lambda total: total <= max_commands, accumulate(sizes[name] for name in orders))
        kept = set(orders[: len(list(fitting))])
        events = [event for event in events if event.order.id in kept]
    seed, nothing = trace.setup.scenario.seed, Step()
    return [_command(event, script.get(event.activity, nothing), seed) for event in events]


def _completed(trace: Trace) -> Iterator[_Event]:
    orders = {order.id: order for order in _with_customers(trace)}
    done = trace.log().events.drop_nulls("completed_at").sort("completed_at", maintain_order=True)
    visits: Counter[tuple[str, str]] = Counter()
    for order, activity, agent, end in done.select("order_id", "activity", "agent", "completed_at").rows():
        visits[order, activity] += 1
        yield _Event(orders[order], activity, visits[order, activity], agent, end)


def _with_customers(trace: Trace) -> Iterator[Order]:
    """The simulation names only the customers that an agent is designated for. An ERP needs them all."""
    scenario = trace.setup.scenario
    named = {name for agent in scenario.model.agents if agent.serves for name in agent.serves.customers}
    mix = scenario.model.arrivals.customers if scenario.model.arrivals else {}
    others = {name: weight for name, weight in mix.items() if weight and name not in named}
    for order in trace.orders():
        if order.customer is None and others:
            [customer] = Random(f"{scenario.seed} {order.id}").choices(list(others), list(others.values()))
            order = order.model_copy(update={"customer": customer})
        yield order


def _command(event: _Event, step: Step, seed: int) -> Command:
    values = dict.fromkeys(step.objects, event.order.id)
    for name, rules in step.values.items():
        listed = rules if isinstance(rules, tuple) else (rules,)
        values[name] = ",".join(_value(rule, event, f"{seed} {name} {n}") for n, rule in enumerate(listed))
    at = event.completed_at.replace(microsecond=0)
    return Command(activity=event.activity, resource=event.agent, timestamp=at, values=values)


def _value(rule: Rule, event: _Event, key: str) -> str:
    if isinstance(rule, str):
        return rule
    if isinstance(rule, OfOrder):
        return _term(rule, event.order)
    # Keyed like the simulation's own draws, so that a change to one rule leaves all other values alone.
    occasion = (event.activity, event.visit) if rule.per == "event" else ()
    draws = Random(f"{key} {event.order.id} {occasion}")
    if isinstance(rule, Choice):
        return draws.choices(list(rule.choice), list(rule.choice.values()))[0]
    scale = 10**rule.decimals
    return f"{draws.randint(round(rule.min * scale), round(rule.max * scale)) / scale:.{rule.decimals}f}"


def _term(rule: OfOrder, order: Order) -> str:
    term = getattr(order, "order_class" if rule.order == "class" else rule.order)
    if term is None:
        raise InvalidInput(
            f"the script asks for the order's {rule.order}, but the model's arrivals draw none"
        )
    text = term.isoformat(timespec="seconds") if isinstance(term, datetime) else str(term)
    if rule.values is None:
        return text
    if text not in rule.values:
        raise InvalidInput(f"the script's table has no value for {rule.order} {text!r}; add one")
    return rule.values[text]
