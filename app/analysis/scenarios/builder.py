"""Turns a model, a state and a list of changes into the scenario that the engines run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

from pydantic import ValidationError

from app.analysis.question import Question
from app.analysis.scenarios import edits
from app.analysis.scenarios.bursts import burst_orders
from app.analysis.scenarios.changes import (
    AgentAdded,
    BatchChange,
    Burst,
    Change,
    Changes,
    LateReceipt,
    LostQuantity,
    ModelChange,
)
from app.analysis.scenarios.horizon import patient_horizon
from app.core.errors import InvalidInput
from app.core.fields import Document
from app.process.model import Model, Policy
from app.process.snapshot import Availability
from app.process.state import OpenOrder, State, StateHistory
from app.simulation import Assignment, Plan, Scenario


class Version(NamedTuple):
    """Another model of the twin, with the open orders placed in it."""

    model: Model
    state: State


Versions = Mapping[int, Version]


class ScenarioChanges(Document):
    policy: Policy | None = None
    """Takes the place of the model's policy, and of an accepted plan."""
    changes: Changes = ()
    """What would be different, and from when until when."""

    @property
    def versions(self) -> set[int]:
        """The model versions that the changes name."""
        return {change.version for change in self.changes if isinstance(change, ModelChange)}


class WhatIf(ScenarioChanges, Question):
    """A request that may carry what-if changes."""


class _Timed(NamedTuple):
    number: int
    change: Change
    start: datetime
    end: datetime | None

    def holds_at(self, instant: datetime) -> bool:
        return self.start <= instant and (self.end is None or instant < self.end)

    @property
    def precedence(self) -> tuple[int, datetime]:
        """Sort key: new agents exist before other changes name them, and absences do not remove relief."""
        change = self.change
        return (0 if change.id else 2) if isinstance(change, AgentAdded) else 1, self.start


def scenario_of(
    model: Model,
    state: State,
    request: WhatIf,
    *,
    plan: Plan | None = None,
    versions: Versions | None = None,
    as_of: datetime | None = None,
) -> Scenario:
    """Returns the scenario with the request's changes and policy applied, as a model for each phase.

    The horizon lies far beyond the last change. Durations count from `as_of`, by default the state's.
    """
    state = _with_history(state, model)
    plan = {} if request.policy else plan or {}
    if not request.changes:
        model = model.replace(policy=request.policy) if request.policy else model
        return Scenario(model, state, patient_horizon(model, state), request.seed, plan=plan)

    begin, versions = state.as_of, versions or {}
    timed = sorted(
        _timed(request.changes, as_of or begin, begin, versions), key=lambda entry: entry.precedence
    )
    if first := _version_at(timed, begin):
        state = replace(versions[first].state, stock=state.stock)
    state = _restocked(state, request.changes, as_of or begin)
    models = _models(model, state, timed, request.policy, versions)
    past = [entry for entry in timed if entry.end and entry.end <= begin]
    for entry in past:
        _changed(model, entry)  # a wrong name is refused even here
    notes = [f"Change {entry.number} ({entry.change.type}) is over before the run begins." for entry in past]
    bursts = _bursts([entry for entry in timed if entry not in past], models[begin], state, request.seed)
    # The absences are in the models now; left in the state, they would undo the changes.
    state = replace(state, orders=(*state.orders, *bursts), agents=(), warnings=(*state.warnings, *notes))
    if bursts and state.history:
        added = state.history.added.union(entry.order.id for entry in bursts)
        state = replace(state, history=replace(state.history, added=added))
    last = (max(models) - begin).total_seconds()
    horizon = last + max(patient_horizon(each, state) for each in (model, *models.values()))
    return Scenario(models.pop(begin), state, horizon, request.seed, later_models=models, plan=plan)


def with_expedited(plan: Plan, expedited: Mapping[str, datetime], model: Model) -> Plan:
    """The plan with these orders before all other work, and among themselves in the order of their instants.

    Engines rank planned work by its start, so theirs is put far in the past. A task keeps its planned agent.
    """
    first = {
        key: Assignment(plan[key].agent if key in plan else None, since - timedelta(days=10 * 365))
        for name, since in expedited.items()
        for key in ((name, task.id) for task in model.tasks)
    }
    return {**plan, **first} if first else plan


def _with_history(state: State, model: Model) -> State:
    """A state that was made by hand, or placed in an earlier version, takes this model's predictor."""
    if state.history and model.predictor is state.history.model.predictor:
        return state
    return replace(
        state, history=replace(state.history, model=model) if state.history else StateHistory(model)
    )


def _models(
    model: Model, state: State, timed: Sequence[_Timed], policy: Policy | None, versions: Versions
) -> dict[datetime, Model]:
    """The model in force from each instant at which something begins or ends."""
    returns = (agent.until for agent in state.agents)
    change_times = (time for e in timed if not isinstance(e.change, Burst) for time in (e.start, e.end))
    instants = sorted(
        {state.as_of, *(time for time in (*change_times, *returns) if time and time > state.as_of)}
    )

    @cache  # most phases begin with the same changes
    def model_with(version: int | None, absences: tuple[Availability, ...], *held: int) -> Model:
        if held:
            return _changed(model_with(version, absences, *held[:-1]), timed[held[-1]])
        base = _staffed(versions[version].model if version else model, absences)
        for entry in timed:
            if isinstance(entry.change, BatchChange):
                with _errors_attributed_to(entry.number, entry.change):
                    base = entry.change.prepared(base)
        return base.replace(policy=policy) if policy else base

    return {
        instant: model_with(
            _version_at(timed, instant),
            tuple(entry for entry in state.agents if entry.until is None or instant < entry.until),
            *(index for index, entry in enumerate(timed) if entry.holds_at(instant)),
        )
        for instant in instants
    }


@contextmanager
def _errors_attributed_to(number: int, change: Change) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"change {number} ({change.type}): {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        reason = " ".join([*map(str, first["loc"][-1:]), first["msg"].removeprefix("Value error, ")])
        raise InvalidInput(f"change {number} ({change.type}) gives no valid model: {reason}") from None


def _timed(changes: Changes, as_of: datetime, begin: datetime, versions: Versions) -> Iterator[_Timed]:
    for number, change in enumerate(changes, 1):
        with _errors_attributed_to(number, change):
            start, end = change.period(as_of)
            if isinstance(change, ModelChange) and change.version not in versions:
                raise InvalidInput(f"there is no model version {change.version}")
        outset = as_of if isinstance(change, Burst) else begin
        yield _Timed(number, change, max(start or outset, begin), end)


def _version_at(timed: Sequence[_Timed], instant: datetime) -> int | None:
    named = [e.change.version for e in timed if isinstance(e.change, ModelChange) and e.holds_at(instant)]
    return named[-1] if named else None


def _staffed(model: Model, absences: Sequence[Availability]) -> Model:
    for entry in absences:
        count = entry.count if entry.available else 0
        if count is not None and entry.id in model.agent:
            model = edits.with_agent(model, model.agent[entry.id], count=count)
    return model


def _changed(model: Model, entry: _Timed) -> Model:
    with _errors_attributed_to(entry.number, entry.change):
        return entry.change.applied_to(model)


def _restocked(state: State, changes: Changes, as_of: datetime) -> State:
    for number, change in enumerate(changes, 1):
        if isinstance(change, LateReceipt | LostQuantity):
            with _errors_attributed_to(number, change):
                if state.stock is None:
                    raise InvalidInput("there is no stock position to change; send one first")
                state = replace(state, stock=change.applied_to_stock(state.stock, as_of))
    return state


def _bursts(timed: Sequence[_Timed], model: Model, state: State, seed: int) -> list[OpenOrder]:
    taken = {entry.order.id.rpartition("-")[0] for entry in state.orders}
    orders: list[OpenOrder] = []
    for number, change, start, end in timed:
        if isinstance(change, Burst):
            taken.add(name := edits.unused("burst", taken))
            with _errors_attributed_to(number, change):
                orders += map(
                    OpenOrder, burst_orders(change, model, start, end or start, name=name, seed=seed)
                )
    return orders
