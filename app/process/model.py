"""The process model (the metagraph): graph, agents, calendars, arrivals and policy. Every engine reads it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, WithJsonSchema, field_validator, model_validator

from app.core.fields import Document, Instant, Money, Name, Seconds, Weight
from app.core.limits import NODES
from app.process.calendars import Calendar, Shift
from app.process.capacity.knowledge import StatedCapacity, TaskCapacity
from app.process.checks.validation import validate
from app.process.distributions import Distribution
from app.process.endings import Endings
from app.process.features import CLASS, Features, Ranking, combined, features_of, units_in
from app.process.graph import Edge, Node, Start, Task, Timed, Timer, Uncertainty
from app.process.orders import AttributeValue, OrderTerms, ProfitCurve
from app.process.overrides import Context, When
from app.process.predictor import Predictor
from app.process.setups import SetupTimes

PriorityRule = Literal["fifo", "profit", "due_date", "shortest_remaining", "segment", "oldest"]
AssignmentRule = Literal["shortest_queue", "fastest_queue", "any", "designated", "first_free"]
Factor = Annotated[float, Field(ge=0.01, le=100)]

UNLIMITED = 100_000
"""The `count` of an agent that is never busy."""


class Designation(Document):
    """The orders that go to an agent under the `designated` rule: those that match any entry."""

    customers: tuple[Name, ...] = ()
    segments: tuple[Name, ...] = ()
    classes: tuple[Name, ...] = ()


class CallIn(Document):
    """Capacity that a backlog calls in. The backlog is the orders at the agent's tasks, waiting or begun."""

    above: Annotated[int, Field(ge=0, le=10**9)]
    """It applies once the backlog is above this."""
    until: Annotated[int, Field(ge=0, le=10**9)] | None = None
    """It ends when the backlog is down to this. By default `above`."""
    count: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Extra hands, who are like the agent."""
    shifts: Annotated[tuple[Shift, ...], Field(max_length=100)] = ()
    """Overtime: hours on top of the agent's calendar, with its time zone and holidays."""

    @model_validator(mode="after")
    def _adds_something(self) -> Self:
        if not self.count and not self.shifts:
            raise ValueError("a call-in needs `count`, `shifts` or both")
        if self.until is not None and self.until > self.above:
            raise ValueError("`until` must not exceed `above`")
        return self


CallIns = Annotated[tuple[CallIn, ...], Field(max_length=10)]


class Agent(Document):
    id: Name
    name: Name | None = None
    count: Annotated[int, Field(ge=0, le=100_000)] = 1
    """Identical agents that share one queue."""
    calendar: Name | None = None
    """A key of the model's `calendars`. By default the agent always works."""
    overtime: bool = False
    """The agent starts tasks only on shift, but finishes them past its end."""
    speed: Annotated[float, Field(ge=0.001, le=1000)] = 1
    """Seconds of work done in a second."""
    cost_per_hour: Money = 0
    """Paid for each hour on shift."""
    serves: Designation | None = None
    call_in: CallIns = ()
    """By rising backlog. Each adds to those before it."""

    @model_validator(mode="after")
    def _call_ins_rise(self) -> Self:
        if any(first.above >= second.above for first, second in pairwise(self.call_in)):
            raise ValueError(f"the call-ins of agent {self.id!r} must be listed by rising `above`")
        return self


class Arrivals(Document):
    """The arrival process: how often new orders come, and the distributions of their attributes."""

    interarrival: Distribution
    weekly_profile: Annotated[tuple[Weight, ...], Field(min_length=168, max_length=168)] | None = None
    """Relative demand in each hour of the week, from Monday 00:00 in the twin's time zone."""
    demand_factor: Annotated[float, Field(ge=0, le=1000)] = 1
    """Multiplies the rate of arrivals."""
    classes: dict[Name, Weight] = Field(default_factory=dict)
    segments: dict[Name, Weight] = Field(default_factory=dict)
    customers: dict[Name, Weight] = Field(default_factory=dict)
    attributes: dict[Name, dict[Name, Weight]] = Field(default_factory=dict)
    """For each attribute, the weight of each value. Attributes are drawn independently."""
    examples: Annotated[tuple[dict[Name, AttributeValue], ...], Field(max_length=10_000)] = ()
    """The attributes of typical orders, each as likely as the next. They keep what occurs together."""
    swing: Uncertainty = 0
    """The relative standard deviation of demand from week to week, beyond chance."""
    uncertainty: Uncertainty = 0
    """The relative standard error of the rate. Each replication draws one factor."""
    due_after: Distribution | None = None
    lost_after_due: Distribution | None = None
    value: Distribution | None = None
    profit_factors: ProfitCurve = ProfitCurve(due=1)
    """An order's profit curve is its value times these."""

    def replace(self, **parts: Any) -> "Arrivals":
        """A validated copy with other parts, and without what is cached."""
        return Arrivals(**{name: getattr(self, name) for name in Arrivals.model_fields} | parts)

    @cached_property
    def attribute_mix(self) -> tuple[list[Features], list[float]]:
        """The features that an arrival can have, and the share of each."""
        return combined(self.examples, self.attributes)

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        return frozenset(self.attributes).union(*self.examples)

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if self.interarrival.mean < 0.001:
            raise ValueError("the mean of interarrival must be at least a millisecond")
        if self.lost_after_due and not self.due_after:
            raise ValueError("lost_after_due needs due_after")
        for name in ("classes", "segments", "customers"):
            if getattr(self, name) and not any(getattr(self, name).values()):
                raise ValueError(f"at least one weight in {name} must be above zero")
        for name, mix in self.attributes.items():
            if not any(mix.values()):
                raise ValueError(f"at least one weight of attribute {name!r} must be above zero")
        if self.weekly_profile and not any(self.weekly_profile):
            raise ValueError("at least one hour of weekly_profile must be above zero")
        return self


class SameSetup(Document):
    """An agent passes over an order that needs a setup, for the first in line that they are set up for."""

    max_skips: Annotated[int, Field(ge=1, le=1_000_000)] = 10
    """The first in line is passed over at most this often in a row."""
    # One schema for requests and responses, or OpenAPI would rename `Policy` to `-Input` and `-Output`.
    max_wait: Annotated[Seconds | None, WithJsonSchema(TypeAdapter(float | str | None).json_schema())] = None
    """Nor is it once it has waited this long."""


class Policy(Document):
    sort_by: Annotated[tuple[PriorityRule | Ranking, ...], Field(max_length=3)] = ()
    """Rules in strict sequence: each decides only among orders that tie on those before it."""
    same_setup: SameSetup | None = None
    """It decides after `sort_by`, and before `priority`."""
    priority: Annotated[tuple[PriorityRule, ...], Field(min_length=1, max_length=6)] = ("fifo",)
    """Which order in a queue goes first, of those that `sort_by` leaves tied. Several rules are blended."""
    assignment: AssignmentRule = "fastest_queue"
    """Whose queue an order joins."""
    segments: tuple[Name, ...] = ()
    """For the `segment` rule, the most important first. By default alphabetical."""

    @property
    def rules(self) -> frozenset[PriorityRule]:
        """The named rules that have a say."""
        return frozenset([*self.priority, *(rule for rule in self.sort_by if isinstance(rule, str))])

    @property
    def rankings(self) -> dict[str, Ranking]:
        """By attribute."""
        return {rule.attribute: rule for rule in self.sort_by if isinstance(rule, Ranking)}

    @model_validator(mode="after")
    def _each_attribute_once(self) -> Self:
        if len(self.rankings) < sum(isinstance(rule, Ranking) for rule in self.sort_by):
            raise ValueError("`sort_by` ranks an attribute twice; list all of its values in one ranking")
        return self

    @field_validator("priority", mode="before")
    @classmethod
    def _one_rule_needs_no_list(cls, priority: Any) -> Any:
        return (priority,) if isinstance(priority, str) else priority


class Factors(Document):
    """Multipliers on an order's simulated remaining time, by quantile."""

    low: Factor = 1
    """At the first decile and below."""
    median: Factor = 1
    high: Factor = 1
    """At the ninth decile and above."""


class Calibration(Document):
    """Corrects the model's systematic error. It changes promised dates, not the simulation."""

    new_orders: Factors = Factors()
    open_orders: Factors = Factors()


class Model(Document):
    """A process model. It is validated on construction, so every order that starts can finish."""

    nodes: Annotated[tuple[Node, ...], NODES]
    edges: tuple[Edge, ...]
    agents: tuple[Agent, ...] = ()
    calendars: dict[Name, Calendar] = Field(default_factory=dict)
    arrivals: Arrivals | None = None
    policy: Policy = Policy()
    calibration: Calibration | None = None
    predictor: Predictor | None = None
    """What was learned beside the simulation to predict dates. It takes the place of `calibration`."""
    abandoned_after: Seconds | None = None
    """With no snapshot to say otherwise, an unfinished order with no event for this long counts as closed.

    By default ten times the sum of all mean durations, and at least 30 days.
    """
    dormant_after: dict[Name, Seconds] = Field(default_factory=dict)
    """By last activity, the inactivity from which an order stays open, but is taken never to go on."""
    endings: Endings = Endings()
    """The activities that finish or cancel an order. Without them, the graph tells where an order can end."""
    promises_days: bool = False
    """Deliveries are known by their date alone, so a promise is a day, and is judged by the day."""
    dated_activities: dict[Name, tuple[Name, ...]] = Field(default_factory=dict)
    """The activities with dates but no times, each with the timed ones that it follows within a day."""
    learned_until: Instant | None = None
    """The end of the log that it was learned from. Only later events can show drift."""
    presumed_closed: Annotated[int, Field(ge=0)] = 0
    """How many of the orders that it was learned from counted as closed only because they were inactive."""
    doubts: tuple[Annotated[str, Field(max_length=1000)], ...] = ()
    """Why its dates may be wrong. Every answer's warnings begin with these."""
    load_doubt: Annotated[str, Field(max_length=1000)] | None = None
    """Why its response to load may be wrong. The warnings of what-ifs and commits begin with it."""
    capacities: dict[Name, TaskCapacity] = Field(default_factory=dict)
    """By task, what discovery found out about its capacity. A task with no entry has the one it was given."""
    stated_capacity: StatedCapacity = StatedCapacity()
    """What discovery was told about capacity, and will be told again."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        validate(self)
        return self

    def replace(self, **parts: Any) -> "Model":
        """A validated copy with other parts. Unlike `model_copy`, it carries no stale index along."""
        return Model(**{name: getattr(self, name) for name in Model.model_fields} | parts)

    @cached_property
    def node(self) -> dict[str, Node]:
        return {node.id: node for node in self.nodes}

    @cached_property
    def agent(self) -> dict[str, Agent]:
        return {agent.id: agent for agent in self.agents}

    @cached_property
    def start(self) -> Start:
        return next(node for node in self.nodes if isinstance(node, Start))

    @cached_property
    def tasks(self) -> tuple[Task, ...]:
        return tuple(node for node in self.nodes if isinstance(node, Task))

    @cached_property
    def timers(self) -> tuple[Timer, ...]:
        return tuple(node for node in self.nodes if isinstance(node, Timer))

    @cached_property
    def edges_from(self) -> dict[str, list[Edge]]:
        return self._edges_by("source")

    @cached_property
    def edges_into(self) -> dict[str, list[Edge]]:
        return self._edges_by("target")

    def _edges_by(self, end: str) -> dict[str, list[Edge]]:
        edges: dict[str, list[Edge]] = {node.id: [] for node in self.nodes}
        for edge in self.edges:
            edges[getattr(edge, end)].append(edge)
        return edges

    @cached_property
    def milestones(self) -> list[str]:
        """The tasks that some override asks an order to have passed."""
        return sorted({task for _, when in self.conditions() for task in when.passed or ()})

    @cached_property
    def attributes_at(self) -> dict[str, frozenset[str]]:
        """The features on which the duration or the choice at a node depends, for the nodes that have any."""
        asked = [(node, name) for node, when in self.conditions() for name in when.attributes or ()]
        asked += [(edge.source, effect.attribute) for edge in self.edges for effect in edge.effects]
        for node in self.nodes:
            if isinstance(node, Timed):
                asked += [(node.id, effect.attribute) for effect in node.effects]
                asked += [(node.id, node.counted_attribute)] if node.counted_attribute else []
        names = defaultdict(set)
        for node_id, name in asked:
            names[node_id].add(name)
        return {node_id: frozenset(own) for node_id, own in names.items()}

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        """The features on which anything depends."""
        of_setups = (setup.attribute for setup in self.setups.values())
        return frozenset(self.policy.rankings.keys() - {CLASS}).union(of_setups, *self.attributes_at.values())

    @cached_property
    def setups(self) -> dict[str, SetupTimes]:
        """By task, for those that have any."""
        return {task.id: task.setup for task in self.tasks if task.setup}

    def capacity_levels(self, agent: Agent) -> list[tuple[int, Calendar | None]]:
        """The agent's head count and hours: as usual, then with each call-in. Nobody joins one who is out."""
        levels = [(agent.count, self.calendars.get(agent.calendar or ""))]
        for call in agent.call_in:
            count, hours = levels[-1]
            longer = hours and hours.model_copy(update={"shifts": hours.shifts + call.shifts})
            levels.append((count and min(count + call.count, UNLIMITED), longer))
        return levels

    @cached_property
    def condition_attributes(self) -> frozenset[str]:
        return frozenset(name for _, when in self.conditions() for name in when.attributes or ())

    @cached_property
    def usual_features(self) -> Features:
        """The arrivals' mean number of units, and their commonest value for each condition."""
        mix = list(zip(*self.arrivals.attribute_mix, strict=True)) if self.arrivals else []
        usual = Features()
        for name in self.condition_attributes:
            shares: dict[Any, float] = defaultdict(float)
            for example, share in mix:
                shares[example.get(name)] += share
            usual.update((name, value) for value, _ in Counter(shares).most_common(1) if value is not None)
        for unit in {node.counted_attribute for node in self.nodes if isinstance(node, Timed)}:
            if unit and self.arrivals and unit in self.arrivals.attribute_names:
                usual[unit] = sum(share * units_in(example.get(unit)) for example, share in mix)
        return usual

    def features_for(self, order: OrderTerms) -> Features:
        """The order's features that matter here, with the usual ones for those that it leaves out."""
        names = self.attribute_names
        return Features(self.usual_features | features_of(order).only(names)) if names else Features()

    def usual_duration(self, node: Timed) -> float:
        """The mean duration for an order with the usual features."""
        return node.duration_for(Context(features=self.usual_features)).mean

    def conditions(self) -> Iterator[tuple[str, When]]:
        """Every override's condition, with the node at which it is judged."""
        for node in self.nodes:
            if isinstance(node, Timed):
                yield from ((node.id, override.when) for override in node.overrides)
        for edge in self.edges:
            yield from ((edge.source, override.when) for override in edge.overrides)
