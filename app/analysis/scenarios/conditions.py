"""Live shop-floor conditions, such as a machine that is down, and the model changes that they amount to.

A condition holds until the next on its subject. Each states a level and never an increment, so it is
idempotent.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from statistics import fmean
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationError, field_validator, model_validator

from app.analysis.scenarios import edits
from app.analysis.scenarios.changes import (
    UNLIMITED,
    AgentAdded,
    AgentOut,
    AgentSpeed,
    Change,
    DemandChange,
    DurationChange,
)
from app.core.errors import InvalidInput
from app.core.fields import HOUR, LATEST_YEAR, Document, Instant, Name, Seconds
from app.process.caching import ModelKey
from app.process.distributions import Distribution, Fixed
from app.process.graph import Timed
from app.process.model import Model
from app.process.snapshot import Availability
from app.process.state import State

_STATUS_WORDS = {
    **dict.fromkeys(("up", "on", "online", "available", "running", "busy", "idle", "ok"), "up"),
    **dict.fromkeys(("down", "off", "offline", "unavailable", "failed", "fault", "maintenance"), "down"),
}


class _Condition(Document):
    at: Instant | None = None
    """Since when. By default the twin's present when the condition arrives."""
    until: Instant | None = None
    """When things are as in the model again. By default the condition lasts."""
    lasts: Seconds | None = None
    """Gives `until` as a duration after `at`."""

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        if self.at and self.until and self.until <= self.at:
            raise ValueError("until must lie after at")
        return self

    def dated(self, now: datetime) -> Self:
        """With `at`, and with `until` in place of `lasts`."""
        at = self.at or now
        until = self.until or (None if self.lasts is None else at + timedelta(seconds=self.lasts))
        if until and until.year > LATEST_YEAR:
            raise InvalidInput(f"it would last beyond the year {LATEST_YEAR}; leave out `lasts`")
        return self.model_copy(update={"at": at, "until": until, "lasts": None})

    def is_over(self, instant: datetime) -> bool:
        return self.until is not None and self.until <= instant

    def subject(self, model: Model | None = None) -> str:
        """What it is about. With a model, the name and the id of one part give the same subject."""
        agent, task = getattr(self, "agent", None), getattr(self, "task", None)
        if model:
            agent = agent and edits.agent_named(model, agent).id
            task = task and edits.node_named(model, task, Timed).id
        part = f"agent {agent}" if agent else f"task {task}" if task else "the process"
        return f"{getattr(self, 'type', '')} of {part}"

    @abstractmethod
    def change(self, model: Model, timezone: str) -> Change | None:
        """What brings the model to this condition."""

    def applied_to(self, model: Model, timezone: str) -> Model:
        self.subject(model)  # a wrong name is refused even where nothing changes
        try:
            change = self.change(model, timezone)
            return change.applied_to(model) if change else model
        except ValidationError as error:
            fault = error.errors()[0]
            raise InvalidInput(f"it is too far from the model: {fault['loc'][-1]}: {fault['msg']}") from None


class AgentStatus(_Condition):
    """A person or a machine is out, or back. Work in hand returns to the queue with what was done."""

    type: Literal["agent_status"] = "agent_status"
    agent: Name
    status: Literal["up", "down"]
    """Words such as `running`, `idle`, `failed` and `offline` are understood too."""

    @field_validator("status", mode="before")
    @classmethod
    def _in_two_words(cls, status: Any) -> Any:
        return _STATUS_WORDS.get(status.strip().lower(), status) if isinstance(status, str) else status

    def change(self, model: Model, timezone: str) -> Change | None:
        return AgentOut(agent=self.agent) if self.status == "down" else None


class Staffing(_Condition):
    """How many of a group of identical agents are there."""

    type: Literal["staffing"] = "staffing"
    agent: Name
    count: Annotated[int, Field(ge=0, le=UNLIMITED)] | None
    """Null for as many as the model has."""

    def change(self, model: Model, timezone: str) -> Change | None:
        more = 0 if self.count is None else self.count - edits.agent_named(model, self.agent).count
        if more > 0:
            return AgentAdded(agent=self.agent, count=more)
        return AgentOut(agent=self.agent, count=-more) if more else None


class ArrivalRate(_Condition):
    """How fast orders come in. A weekly profile keeps its shape, and meets this rate in the hour of `at`."""

    type: Literal["arrival_rate"] = "arrival_rate"
    per_hour: Annotated[float, Field(ge=0, le=3_600_000)] | None
    """Null for the model's rate."""

    def change(self, model: Model, timezone: str) -> Change | None:
        if self.per_hour is None:
            return None
        arrivals = model.arrivals
        if arrivals is None or arrivals.demand_factor == 0:
            raise InvalidInput("the model has no arrivals whose rate could change; add them to it")
        usual = HOUR * arrivals.demand_factor / arrivals.interarrival.mean
        if arrivals.weekly_profile and self.at:
            local = self.at.astimezone(ZoneInfo(timezone))
            share = arrivals.weekly_profile[24 * local.weekday() + local.hour] / fmean(
                arrivals.weekly_profile
            )
            if share == 0:
                return None  # the rate in an hour that is closed says nothing of the open ones
            usual *= share
        return DemandChange(factor=self.per_hour / usual)


class ProcessingTime(_Condition):
    """How long a task takes now, or how much longer than usual one agent takes at everything."""

    type: Literal["processing_time"] = "processing_time"
    task: Name | None = None
    agent: Name | None = None
    mean: Seconds | None = None
    """The task's durations are scaled so that their default has this mean."""
    factor: Annotated[float, Field(ge=0.001, le=1000)] | None = None
    """Multiplies the model's durations. 1 is back to normal."""
    duration: Distribution | None = None
    """Takes the place of the task's durations."""

    @model_validator(mode="after")
    def _one_subject_one_way(self) -> Self:
        if (self.task is None) == (self.agent is None):
            raise ValueError("give either `task` or `agent`")
        if [self.mean, self.factor, self.duration].count(None) != 2:
            raise ValueError("give one of `mean`, `factor` and `duration`")
        if self.agent and self.factor is None:
            raise ValueError("an agent's processing time is given as a `factor`")
        return self

    def change(self, model: Model, timezone: str) -> Change | None:
        if self.agent and self.factor:
            return AgentSpeed(agent=self.agent, factor=1 / self.factor)
        node = edits.node_named(model, self.task or "", Timed)
        if self.mean is None:
            return DurationChange(task=node.id, factor=self.factor, duration=self.duration)
        if (usual := model.usual_duration(node)) == 0:
            return DurationChange(task=node.id, duration=Fixed(value=self.mean))
        return DurationChange(task=node.id, factor=self.mean / usual)


Condition = Annotated[AgentStatus | Staffing | ArrivalRate | ProcessingTime, Field(discriminator="type")]


def from_availability(agents: Iterable[Availability], at: datetime) -> Iterator[Condition]:
    """A snapshot's agent availability, as conditions."""
    for entry in agents:
        dates: dict[str, Any] = {"at": at, "until": entry.until}  # not checked: it may be over already
        yield Staffing.model_construct(agent=entry.id, count=entry.count, **dates)
        yield AgentStatus.model_construct(agent=entry.id, status="up" if entry.available else "down", **dates)


def in_force(model: Model, oldest_first: Iterable[Condition], instant: datetime) -> list[Condition]:
    """The last on each subject unless it is over, with status last: an agent who is down has no staffing."""
    newest = {condition.subject(model): condition for condition in oldest_first}
    held = (condition for condition in newest.values() if not condition.is_over(instant))
    return sorted(held, key=lambda condition: isinstance(condition, AgentStatus))


def model_under(model: Model, held: Iterable[Condition], timezone: str) -> Model:
    """The model with the conditions applied. One that does not fit this model is skipped."""
    for condition in held:
        with suppress(InvalidInput):
            model = _applied(ModelKey(model), condition, timezone)
    return model


def fault_of(condition: Condition, model: Model, timezone: str) -> str | None:
    """Why it does not fit the model, if it does not."""
    try:
        _applied(ModelKey(model), condition, timezone)
    except InvalidInput as error:
        return str(error)
    return None


@lru_cache(maxsize=1024)
def _applied(same: ModelKey, condition: Condition, timezone: str) -> Model:
    """The same object each time, because engines keep their tables on it."""
    return condition.applied_to(same.model, timezone)


def state_under(
    model: Model, state: State, conditions: Iterable[Condition], snapshot_at: datetime | None
) -> tuple[State, list[Condition]]:
    """The state with the absences that hold, and the other conditions that do, which are for `model_under`.

    Where the conditions and the snapshot both speak of an agent, the newer holds.
    """
    usable, warnings = list(from_availability(state.agents, snapshot_at or state.as_of)), []
    for condition in conditions:
        if (fault := fault_of(condition, model, state.timezone)) is None:
            usable.append(condition)
        elif not condition.is_over(state.as_of):
            warnings.append(f"The reported {condition.subject()} is left out: {fault}.")
    held = in_force(model, sorted(usable, key=lambda condition: condition.at or state.as_of), state.as_of)
    absences = _absences(model, held)
    agents = tuple(_availability(agent, condition) for agent, condition in absences.items())
    return (
        replace(state, agents=agents, warnings=(*state.warnings, *warnings)),
        [condition for condition in held if condition not in absences.values()],
    )


def _absences(model: Model, held: Iterable[Condition]) -> dict[str, AgentStatus | Staffing]:
    """These go into the state and not the model, since there the engines know when they end."""
    return {
        edits.agent_named(model, condition.agent).id: condition
        for condition in held
        if (isinstance(condition, Staffing) and condition.until)
        or (isinstance(condition, AgentStatus) and condition.status == "down")
    }


def _availability(agent: str, condition: AgentStatus | Staffing) -> Availability:
    if isinstance(condition, Staffing):
        return Availability(id=agent, count=condition.count, until=condition.until)
    return Availability(id=agent, available=False, until=condition.until)
