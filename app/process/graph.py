"""The nodes and edges of a process model: start, end, tasks, delays, timers and gateways."""

from typing import Annotated, Literal

from pydantic import Field

from app.core.fields import Document, Name, Probability, Seconds
from app.process.distributions import Distribution
from app.process.overrides import Context, DurationOverride, ProbabilityOverride, most_specific_match


class _Node(Document):
    id: Name
    name: Name | None = None


class Start(_Node):
    type: Literal["start"] = "start"


class End(_Node):
    """An order is done when every branch has reached an end."""

    type: Literal["end"] = "end"


class Parallel(_Node):
    """Waits for every edge in, then follows every edge out."""

    type: Literal["parallel"] = "parallel"


class Exclusive(_Node):
    """Lets each edge in through, and follows one edge out."""

    type: Literal["exclusive"] = "exclusive"


class Timed(_Node):
    duration: Distribution
    overrides: tuple[DurationOverride, ...] = ()

    def duration_in(self, context: Context) -> Distribution:
        return (most_specific_match(self.overrides, context) or self).duration


class Task(Timed):
    """Work for one of `agents`. Events belong to it when their activity is its id or its name."""

    type: Literal["task"] = "task"
    agents: tuple[Name, ...] = ()
    preemptible: bool = False
    usual_wait: Seconds | None = None
    """The mean time in its queue. It helps to place an idle order; the simulation does not use it."""


class Delay(Timed):
    """Waiting that needs nobody: a customer, a carrier."""

    type: Literal["delay"] = "delay"
    calendar: Name | None = None
    """The delay counts only this calendar's working time. By default it counts all time."""


class Timer(Timed):
    """A boundary timer: runs while an order is at the nodes `attached_to`, and on expiry takes its edge."""

    type: Literal["timer"] = "timer"
    attached_to: Annotated[tuple[Name, ...], Field(min_length=1)]
    """One task or delay, or all nodes of a sub-process. Time in a queue counts."""
    interrupting: bool = True
    """The work at those nodes is cancelled. Otherwise it goes on, and the timer starts a branch beside it."""
    calendar: Name | None = None
    """The timer counts only this calendar's working time. By default it counts all time."""


Node = Annotated[Start | End | Task | Delay | Timer | Parallel | Exclusive, Field(discriminator="type")]


class Edge(Document):
    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    probability: Probability | None = None
    """Needed on each edge out of an exclusive gateway that has several."""
    overrides: tuple[ProbabilityOverride, ...] = ()

    def probability_in(self, context: Context) -> float:
        probability = (most_specific_match(self.overrides, context) or self).probability
        return 1.0 if probability is None else probability
