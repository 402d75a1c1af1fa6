"""What is known of a task's capacity: how it came to be known, and between which bounds it lies."""

from typing import Annotated, Literal

from pydantic import Field

from app.core.fields import Document, Name, Seconds
from app.process.calendars import Shift

Basis = Literal["observed", "inferred", "stated", "unknown"]
Rate = Annotated[float, Field(ge=0)]


class TaskCapacity(Document):
    """How much of a task its agents can do, if their other tasks grow in proportion."""

    basis: Basis
    """`observed` from start and end times, `inferred` from how the backlog clears, `stated` by a user, or
    `unknown`: the log cannot tell, and the model has no more of a queue than the logged work makes."""
    per_week: Rate | None = None
    """How many times a week it can be done. Null if that is unknown."""
    low: Rate = 0
    """The least that agrees with the log."""
    high: Rate | None = None
    """The most that agrees with the log. Null if there is no bound."""
    load: Rate | None = None
    """The share of `per_week` that the log's orders used."""
    most_work: Seconds = 0
    """Of an unknown capacity: the mean effective processing time at `low`. Zero if no queue can be hidden."""
    sojourn: Seconds | None = None
    """Where a queue was fitted: the mean time from the step before to its end, for drift to watch."""
    stay: Seconds | None = None
    """Where people come and go, how long one stays on average. The task's agents are then a head count."""


class RosterShift(Shift):
    count: Annotated[int, Field(ge=1, le=10_000)] = 1
    """How many people work it."""


class StatedCapacity(Document):
    """What a user knows and the log does not show. Rediscovery keeps it."""

    per_day: dict[Name, Annotated[float, Field(ge=0.001, le=1e7)]] = Field(default_factory=dict)
    """By task, how many times it can be done on a working day."""
    people: dict[Name, Annotated[int, Field(ge=1, le=10_000)]] = Field(default_factory=dict)
    """By task whose events name nobody, how many people do it."""
    availability: dict[Name, Annotated[float, Field(ge=0.01, le=1)]] = Field(default_factory=dict)
    """By agent, the share of their shifts that they have for this process."""
    roster: dict[Name, Annotated[tuple[RosterShift, ...], Field(min_length=1, max_length=500)]] = Field(
        default_factory=dict
    )
    """By task, the shifts of the team that does it. They take the place of the people in the log."""
