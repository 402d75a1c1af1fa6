"""The what-if changes that a request can list, and how each one alters a model."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from app.analysis.scenarios import edits
from app.core.errors import InvalidInput, unknown
from app.core.fields import Document, Instant, Money, Name, Probability, Seconds, Weight
from app.process.batches.edits import with_batch, with_delay_before
from app.process.batches.rules import BatchRule
from app.process.calendars import Calendar
from app.process.distributions import Distribution, Fixed
from app.process.graph import Task, Timed
from app.process.model import Agent, CallIns, Model, Policy
from app.process.orders import ProfitCurve
from app.process.setups import SetupTimes
from app.process.stock.position import Stock, StockReceipt

UNLIMITED = 100_000
"""The `count` of an agent that is never busy."""


def _kind_of_moment(value: Any) -> str:
    dated = isinstance(value, datetime) or (isinstance(value, str) and re.match(r"\d{4}-", value))
    return "instant" if dated else "duration"


Moment = Annotated[
    Annotated[Instant, Tag("instant")] | Annotated[Seconds, Tag("duration")], Discriminator(_kind_of_moment)
]
Headcount = Annotated[int, Field(ge=1, le=UNLIMITED)]
Factor = Annotated[float, Field(ge=0, le=1000)]


class _Change(Document):
    start: Moment | None = None
    """An instant, or a duration after `as_of`. By default the change holds from the outset."""
    end: Moment | None = None
    """An instant, or a duration after `as_of`. By default the change lasts."""

    def period(self, as_of: datetime) -> tuple[datetime | None, datetime | None]:
        start, end = (
            as_of + timedelta(seconds=moment) if isinstance(moment, float | int) else moment
            for moment in (self.start, self.end)
        )
        if start and end and end <= start:
            raise InvalidInput("its end does not lie after its start")
        return start, end

    def applied_to(self, model: Model) -> Model:
        return model


class AgentOut(_Change):
    """An agent is away. Work in hand goes back to the queue with what was done."""

    type: Literal["agent_out"] = "agent_out"
    agent: Name
    count: Headcount | None = None
    """How many of a group. By default all."""

    def applied_to(self, model: Model) -> Model:
        agent = edits.agent_named(model, self.agent)
        return edits.with_agent(model, agent, count=max(agent.count - (self.count or agent.count), 0))


class AgentAdded(_Change):
    """More people like an existing agent, with the same hours, speed and cost."""

    type: Literal["agent_added"] = "agent_added"
    agent: Name
    """Whom they are like."""
    count: Headcount = 1
    id: Name | None = None
    """Makes them a new agent with a queue of their own. By default they share the existing agent's."""
    tasks: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """What the new agent does. By default all that the existing one does."""

    @model_validator(mode="after")
    def _own_tasks_need_an_id(self) -> Self:
        if self.tasks and not self.id:
            raise ValueError("an agent with tasks of their own needs an `id`")
        return self

    def applied_to(self, model: Model) -> Model:
        agent = edits.agent_named(model, self.agent)
        if self.id is None:
            return edits.with_agent(model, agent, count=min(agent.count + self.count, UNLIMITED))
        if self.id in model.agent:
            raise InvalidInput(f"there is an agent {self.id!r} already; choose another id, or leave it out")
        own = [task for task in model.tasks if agent.id in task.agents]
        tasks = [edits.node_named(model, name, Task) for name in self.tasks] if self.tasks else own
        newcomer = agent.model_copy(update={"id": self.id, "name": None, "count": self.count})
        return edits.with_colleague(model, newcomer, agent, tasks)


class AgentSpeed(_Change):
    """An agent is slowed, or sped up."""

    type: Literal["agent_speed"] = "agent_speed"
    agent: Name
    factor: Annotated[float, Field(ge=0.001, le=1000)]
    """Multiplies the speed: at 0.5 all work takes twice as long, also work under way."""

    def applied_to(self, model: Model) -> Model:
        agent = edits.agent_named(model, self.agent)
        return edits.with_agent(model, agent, speed=agent.speed * self.factor)


class ShiftChange(_Change):
    """Agents work other hours."""

    type: Literal["shift"] = "shift"
    agents: Annotated[tuple[Name, ...], Field(min_length=1)]
    calendar: Name | Calendar | None
    """One of the model's calendars, a new one, or null for work around the clock."""

    def applied_to(self, model: Model) -> Model:
        calendars, name = dict(model.calendars), self.calendar
        if isinstance(name, Calendar):
            calendar, name = name, edits.unused("changed shift", calendars)
            calendars[name] = calendar
        elif name and name not in calendars:
            raise unknown("calendar", name, calendars)
        moved = {edits.agent_named(model, agent).id for agent in self.agents}
        agents = (a.model_copy(update={"calendar": name}) if a.id in moved else a for a in model.agents)
        return model.replace(agents=tuple(agents), calendars=calendars)


class CallInChange(_Change):
    """A backlog calls in other overtime or extra hands, or none."""

    type: Literal["call_in"] = "call_in"
    agents: Annotated[tuple[Name, ...], Field(min_length=1)]
    call_in: CallIns
    """Takes the place of each agent's own. An empty list ends it."""

    def applied_to(self, model: Model) -> Model:
        for name in self.agents:
            model = edits.with_agent(model, edits.agent_named(model, name), call_in=self.call_in)
        return model


class DemandChange(_Change):
    """Orders arrive more or less often."""

    type: Literal["demand"] = "demand"
    factor: Factor

    def applied_to(self, model: Model) -> Model:
        if model.arrivals is None:
            raise InvalidInput("the model has no arrivals to scale; add them, or send a `burst`")
        factor = model.arrivals.demand_factor * self.factor
        return model.replace(arrivals=edits.revised(model.arrivals, demand_factor=factor))


class Burst(_Change):
    """Extra orders, all at `start` or evenly until `end`. Terms left out are drawn like an arrival's."""

    type: Literal["burst"] = "burst"
    count: Annotated[int, Field(ge=1, le=20_000)]
    order_class: Name | None = Field(default=None, alias="class")
    segment: Name | None = None
    customer: Name | None = None
    due_after: Seconds | None = None
    profit: Money | ProfitCurve | None = None


class DurationChange(_Change):
    """A task or a delay takes more or less time. What is under way at `start` keeps its duration."""

    type: Literal["duration"] = "duration"
    task: Name
    factor: Factor | None = None
    """Multiplies every duration of the task, overrides and the part per unit included."""
    duration: Distribution | None = None
    """Takes the place of the duration, its overrides, its effects and its part per unit."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.factor is None) == (self.duration is None):
            raise ValueError("give either `factor` or `duration`")
        return self

    def applied_to(self, model: Model) -> Model:
        node = edits.node_named(model, self.task, Timed)
        if self.factor is None:
            return edits.with_node(model, node, **edits.plain_duration(node, self.duration))
        overrides = tuple(o.model_copy(update=edits.scaled_duration(o, self.factor)) for o in node.overrides)
        return edits.with_node(model, node, **edits.scaled_duration(node, self.factor), overrides=overrides)


class SetupChange(_Change):
    """A task's setups take more or less time, follow other rules, or are no longer needed."""

    type: Literal["setup"] = "setup"
    task: Name
    factor: Factor | None = None
    """Multiplies every setup time of the task. 0 does away with them."""
    setup: SetupTimes | None = None
    """Takes the place of the task's own."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.factor is None) == (self.setup is None):
            raise ValueError("give either `factor` or `setup`")
        return self

    def applied_to(self, model: Model) -> Model:
        task = edits.node_named(model, self.task, Task)
        if self.factor is None:
            return edits.with_node(model, task, setup=self.setup)
        if (old := task.setup) is None:
            raise InvalidInput(f"task {task.id!r} has no setups to scale; give it a `setup`")
        listed = tuple(edits.revised(c, duration=c.duration * self.factor) for c in old.changeovers)
        setup = edits.revised(old, duration=old.duration * self.factor, changeovers=listed)
        return edits.with_node(model, task, setup=setup)


class Automation(_Change):
    """A task needs nobody any more: it is done at once, at any hour, for any number of orders."""

    type: Literal["automation"] = "automation"
    task: Name
    duration: Distribution = Fixed(value=0)

    def applied_to(self, model: Model) -> Model:
        task = edits.node_named(model, self.task, Task)
        robot = Agent(id=edits.unused(f"automation of {task.id}", model.agent), count=UNLIMITED)
        staffed = model.replace(agents=(*model.agents, robot))
        plain = edits.plain_duration(task, self.duration)
        return edits.with_node(staffed, task, agents=(robot.id,), setup=None, **plain)


class BatchChange(_Change):
    """A step runs at set times or in batches, by another rule, or no longer."""

    type: Literal["batch"] = "batch"
    task: Name
    """A task, or a delay."""
    batch: BatchRule | None
    """Null lets each order go on at once, also those that are held."""

    def prepared(self, model: Model) -> Model:
        """With the delay that will hold the batch, since no node can be added in the middle of a run."""
        return with_delay_before(model, edits.node_named(model, self.task, Timed).id)[0]

    def applied_to(self, model: Model) -> Model:
        return with_batch(model, edits.node_named(model, self.task, Timed).id, self.batch)


class RoutingChange(_Change):
    """One way out of an exclusive gateway has another probability. The other ways keep their proportions."""

    type: Literal["routing"] = "routing"
    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    probability: Probability

    def applied_to(self, model: Model) -> Model:
        return edits.with_probability(model, self.source, self.target, self.probability)


class PolicyChange(_Change):
    """Queues are worked under other rules."""

    type: Literal["policy"] = "policy"
    policy: Policy

    def applied_to(self, model: Model) -> Model:
        return model.replace(policy=self.policy)


class ModelChange(_Change):
    """Another version of the twin's model. One with other nodes or edges must hold throughout."""

    type: Literal["model"] = "model"
    version: Annotated[int, Field(ge=1, lt=2**31)]


class LateReceipt(_Change):
    """Receipts come later than expected. `start` and `end` choose those that are expected between them."""

    type: Literal["late_receipt"] = "late_receipt"
    product: Name | None = None
    """By default every product."""
    receipt: Name | None = None
    """Its `id`. By default every receipt."""
    by: Seconds
    """How much later. Its usual delay comes on top."""

    def applied_to_stock(self, stock: Stock, as_of: datetime) -> Stock:
        start, end = self.period(as_of)

        def is_meant(receipt: StockReceipt) -> bool:
            is_within = (start or receipt.expected_at) <= receipt.expected_at <= (end or receipt.expected_at)
            return is_within and self.receipt in (None, receipt.id)

        def later(receipt: StockReceipt) -> StockReceipt:
            due = max(receipt.expected_at, stock.position.as_of)
            return edits.revised(receipt, expected_at=due + timedelta(seconds=self.by))

        return edits.with_receipts(stock, self.product, is_meant, later)


class LostQuantity(_Change):
    """Goods are damaged or missing, on the shelf or in a receipt. It holds from the outset."""

    type: Literal["lost_quantity"] = "lost_quantity"
    product: Name
    quantity: Weight
    receipt: Name | None = None
    """The `id` of the receipt that brings so much less. By default the goods were on hand."""

    @model_validator(mode="after")
    def _has_no_period(self) -> Self:
        if self.start or self.end is not None:
            raise ValueError("stock is allocated at the outset, so a lost quantity takes no `start` or `end`")
        return self

    def applied_to_stock(self, stock: Stock, as_of: datetime) -> Stock:
        if self.receipt is None:
            return edits.with_less_on_hand(stock, self.product, self.quantity, as_of)
        left = self.quantity

        def smaller(receipt: StockReceipt) -> StockReceipt:
            nonlocal left
            lost = min(left, receipt.quantity)
            left -= lost
            return edits.revised(receipt, quantity=receipt.quantity - lost)

        return edits.with_receipts(stock, self.product, lambda r: r.id == self.receipt, smaller)


Change = Annotated[
    AgentOut
    | AgentAdded
    | AgentSpeed
    | ShiftChange
    | DemandChange
    | Burst
    | DurationChange
    | Automation
    | BatchChange
    | RoutingChange
    | PolicyChange
    | ModelChange
    | LateReceipt
    | LostQuantity
    | SetupChange
    | CallInChange,
    Field(discriminator="type"),
]
Changes = Annotated[tuple[Change, ...], Field(max_length=100)]
