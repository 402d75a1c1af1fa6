"""The simulation parameters of a Prosimos JSON file, in the model's terms."""

import json
from collections import Counter
from datetime import time
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from app.core.errors import InvalidInput
from app.core.fields import HOUR, WEEK
from app.formats.bpmn.prosimos_rules import Batching, Entry, Priority, priority_shares
from app.formats.bpmn.truncated import ARITY, truncated_distribution
from app.formats.files.decoding import as_utf8
from app.process.calendars import WEEKDAYS, Calendar, Shift
from app.process.distributions import Distribution, Empirical, scaled
from app.process.model import Agent, Arrivals, Policy
from app.process.sampling import DistributionTable, draw

_NOT_SIMULATED = ("branch_rules", "multitask")
_HISTOGRAM_POINTS = 1000
_UNBOUNDED = 1e20


class _Value(Entry):
    value: float

    @field_validator("value")
    @classmethod
    def _within_reach(cls, value: float) -> float:
        """For no bound, files have the largest float, which arithmetic on it would overflow."""
        return min(max(value, -_UNBOUNDED), _UNBOUNDED)


class _Histogram(Entry):
    cdf: Annotated[list[float], Field(min_length=1)]
    bin_midpoints: Annotated[list[float], Field(min_length=1)]


class _Distribution(Entry):
    distribution_name: str
    distribution_params: tuple[_Value, ...] = ()
    histogram_data: _Histogram | None = None

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        name = self.distribution_name
        if name not in ARITY and not self.histogram_data:
            raise ValueError(f"unknown distribution {name!r}; use one of {', '.join(ARITY)}")
        if name in ARITY and len(self.distribution_params) < ARITY[name]:
            raise ValueError(f"{name} takes {ARITY[name]} parameters")
        if name in ("lognorm", "gamma") and self.distribution_params[1].value < 0:
            raise ValueError("a variance cannot be negative")
        return self

    def distribution(self) -> Distribution:
        name, histogram = self.distribution_name, self.histogram_data
        if name in ARITY or histogram is None:
            return truncated_distribution(
                name, [entry.value for entry in self.distribution_params[: ARITY[name]]]
            )
        bins = np.searchsorted(histogram.cdf, (np.arange(_HISTOGRAM_POINTS) + 0.5) / _HISTOGRAM_POINTS)
        return Empirical(values=tuple(np.take(histogram.bin_midpoints, bins, mode="clip").tolist()))


class _Period(Entry):
    first: int = Field(alias="from")
    last: int = Field(alias="to")
    begin: time = Field(alias="beginTime")
    end: time = Field(alias="endTime")

    @field_validator("first", "last", mode="before")
    @classmethod
    def _weekday(cls, name: Any) -> int:
        if (day := str(name)[:3].lower()) not in WEEKDAYS:
            raise ValueError(f"{name!r} is no day of the week")
        return WEEKDAYS.index(day)

    def shift(self) -> Shift:
        days = tuple(WEEKDAYS[(self.first + n) % 7] for n in range((self.last - self.first) % 7 + 1))
        end = f"{self.end:%H:%M:%S}"
        return Shift(days=days, start=f"{self.begin:%H:%M:%S}", end="24:00" if end == "23:59:59" else end)


class _Calendar(Entry):
    id: str
    time_periods: list[_Period]


class _Resource(Entry):
    id: str
    name: str | None = None
    amount: int = 1
    cost_per_hour: float = 0
    calendar: str | None = None


class _Profile(Entry):
    resource_list: list[_Resource]


class _Performer(_Distribution):
    resource_id: str


class _Task(Entry):
    task_id: str
    resources: Annotated[list[_Performer], Field(min_length=1)]


class _Event(_Distribution):
    event_id: str


class _Path(Entry):
    path_id: str
    value: Annotated[float, Field(ge=0, le=1e15)] | None = None


class _Gateway(Entry):
    gateway_id: str
    probabilities: list[_Path]

    def chances(self) -> dict[str, float]:
        """By path. As in Prosimos, those with no value share equally what the others leave of one."""
        given = [path.value for path in self.probabilities if path.value is not None]
        share = max(1 - sum(given), 0) / max(len(self.probabilities) - len(given), 1)
        return {path.path_id: share if path.value is None else path.value for path in self.probabilities}


class _Choice(Entry):
    key: str
    value: Annotated[float, Field(ge=0, le=1e15)]


class _CaseAttribute(Entry):
    name: str
    values: Annotated[list[_Choice], Field(min_length=1)] | _Distribution

    def mix(self) -> dict[str, float]:
        """Weights by value. Evenly spaced quantiles stand for a distribution."""
        if isinstance(self.values, list):
            if not any(choice.value for choice in self.values):
                raise InvalidInput(f"the values of case attribute {self.name!r} all have probability zero")
            return {choice.key: choice.value for choice in self.values}
        table = DistributionTable()
        table.add(self.values.distribution())
        (row,), values = table.arrays()
        tails = (np.arange(_HISTOGRAM_POINTS) + 0.5) / _HISTOGRAM_POINTS
        return dict(Counter(str(draw(row, values, tail)) for tail in tails))


class Prosimos(Entry):
    resource_profiles: list[_Profile]
    resource_calendars: list[_Calendar]
    task_resource_distribution: list[_Task]
    arrival_time_distribution: _Distribution
    arrival_time_calendar: tuple[_Period, ...] = ()
    gateway_branching_probabilities: tuple[_Gateway, ...] = ()
    event_distribution: tuple[_Event, ...] = ()
    batch_processing: tuple[Batching, ...] = ()
    prioritisation_rules: tuple[Priority, ...] = ()
    case_attributes: tuple[dict[str, Any], ...] = ()
    """Only those that a priority depends on are read."""

    @field_validator(
        "event_distribution", "batch_processing", "prioritisation_rules", "case_attributes", mode="before"
    )
    @classmethod
    def _empty_in_any_form(cls, events: Any) -> Any:
        return events or []

    def nodes(self) -> dict[str, dict[str, Any]]:
        """The fields of each task and delay. A task's own duration is that of its first resource."""
        nodes: dict[str, dict[str, Any]] = {}
        factors = {entry.task_id: entry.batch().factor for entry in self.batch_processing}
        for task in self.task_resource_distribution:
            durations = {performer.resource_id: performer.distribution() for performer in task.resources}
            if task.task_id in factors:
                durations = {agent: scaled(own, factors[task.task_id]) for agent, own in durations.items()}
            usual = next(iter(durations.values()))
            overrides = [{"when": {"agent": a}, "duration": d} for a, d in durations.items() if d != usual]
            nodes[task.task_id] = {"agents": list(durations), "duration": usual, "overrides": overrides}
        return nodes | {
            event.event_id: {"duration": event.distribution()} for event in self.event_distribution
        }

    def chances(self) -> dict[str, float]:
        """By sequence flow, as given: those of an inclusive gateway need not add up to one."""
        return {
            path: chance
            for gateway in self.gateway_branching_probabilities
            for path, chance in gateway.chances().items()
        }

    def probabilities(self) -> dict[str, float]:
        """By sequence flow, scaled to add up to one at each gateway."""
        return {
            path: chance / total
            for gateway in self.gateway_branching_probabilities
            if (total := sum(gateway.chances().values()))
            for path, chance in gateway.chances().items()
        }

    def setting(self) -> dict[str, Any]:
        """The parts of the model that belong to no node."""
        resources = [resource for profile in self.resource_profiles for resource in profile.resource_list]
        agents = [
            Agent(
                id=r.id,
                name=r.name if r.name and r.name != r.id else None,
                count=r.amount,
                calendar=r.calendar,
                cost_per_hour=r.cost_per_hour,
            )
            for r in resources
        ]
        calendars = {
            calendar.id: Calendar(shifts=tuple(period.shift() for period in calendar.time_periods))
            for calendar in self.resource_calendars
            if any(agent.calendar == calendar.id for agent in agents)
        }
        policy, arrivals = Policy(assignment="first_free"), self._arrivals()
        if shares := self._priority_shares():
            policy = Policy(assignment="first_free", priority=("segment",), segments=tuple(shares))
            arrivals = Arrivals(**dict(arrivals) | {"segments": shares})
        return {"agents": agents, "calendars": calendars, "arrivals": arrivals, "policy": policy}

    def _priority_shares(self) -> dict[str, float]:
        levels = self.prioritisation_rules
        asked = {test.attribute for level in levels for rule in level.rules for test in rule}
        attributes = (
            _CaseAttribute.model_validate(a) for a in self.case_attributes if str(a.get("name")) in asked
        )
        return priority_shares(levels, {own.name: own.mix() for own in attributes}) if levels else {}

    def _arrivals(self) -> Arrivals:
        """Prosimos counts the time between arrivals in open hours; the model, over the whole week."""
        gap = self.arrival_time_distribution.distribution()
        is_open = np.zeros(int(WEEK), dtype=bool)
        for shift in (period.shift() for period in self.arrival_time_calendar):
            for day in shift.days:
                seconds = np.arange(*map(int, shift.span)) + WEEKDAYS.index(day) * len(is_open) // 7
                is_open[seconds % len(is_open)] = True
        if is_open.all() or not is_open.any():
            return Arrivals(interarrival=gap)
        profile = tuple(is_open.reshape(-1, int(HOUR)).mean(axis=1).tolist())
        return Arrivals(interarrival=scaled(gap, 1 / float(is_open.mean())), weekly_profile=profile)


def read_prosimos(content: bytes) -> Prosimos:
    try:
        document = json.loads(as_utf8(content, None)[0])
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the Prosimos parameters are not valid JSON ({error}); mend the file") from None
    if isinstance(document, dict):
        if sections := [name for name in _NOT_SIMULATED if document.get(name)]:
            raise InvalidInput(f"the Prosimos sections {sections} cannot be simulated; remove them")
        if document.get("model_type") == "FUZZY":
            raise InvalidInput("fuzzy Prosimos calendars cannot be simulated; use model_type CRISP")
    return Prosimos.model_validate(document)
