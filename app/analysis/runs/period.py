"""The period that an analysis measures: its warm-up, its horizon, and the variants that are run over it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from math import ceil
from typing import Annotated

import numpy as np
from pydantic import Field

from app.analysis.question import Answer, Question
from app.analysis.runs.roster import roster_of
from app.analysis.runs.runner import Variant
from app.analysis.scenarios.builder import ScenarioChanges, Version, Versions, WhatIf, scenario_of
from app.core.errors import InvalidInput
from app.core.fields import DAY, WEEK, YEAR, Seconds
from app.core.limits import SIMULATED_YEARS
from app.process.model import Model
from app.process.state import State
from app.simulation import Plan, Scenario, replicate, set_up

_PILOT = range(4)

Points = Annotated[int, Field(ge=2, le=500)]


class PeriodQuestion(Question):
    horizon: Annotated[Seconds, Field(gt=0, le=20 * YEAR), SIMULATED_YEARS] | None = None
    """How far past `as_of` to look. By default whole days that cover the open orders and the changes."""
    warm_up: Annotated[Seconds, Field(le=20 * YEAR)] | None = None
    """Start from empty this long before `as_of`, and not from the live state. The warm-up is not measured."""


class PeriodAnswer(Answer):
    horizon_seconds: float
    """The figures are of the period from `as_of` until this much later."""


@dataclass(frozen=True)
class InitialState:
    """The process as it stands, with the other versions of its model that a question names."""

    model: Model
    state: State
    plan: Plan | None = None
    versions: Versions = field(default_factory=dict)

    def scenario(self, question: PeriodQuestion, what_if: ScenarioChanges) -> Scenario:
        """The scenario with the changes applied. Its horizon lies far beyond the period."""
        request = WhatIf.model_construct(seed=question.seed, policy=what_if.policy, changes=what_if.changes)
        if question.warm_up is None:
            return scenario_of(self.model, self.state, request, plan=self.plan, versions=self.versions)
        as_of = self.state.as_of
        empty = State(
            as_of - timedelta(seconds=question.warm_up),
            timezone=self.state.timezone,
            warnings=self.model.doubts,
        )
        versions = {number: Version(version.model, empty) for number, version in self.versions.items()}
        scenario = scenario_of(self.model, empty, request, versions=versions, as_of=as_of)
        models = scenario.model, *scenario.later_models.values()
        if not scenario.state.orders and not any(model.arrivals for model in models):
            raise InvalidInput("the model has no arrivals, so nothing happens from empty; leave warm_up out")
        return scenario


def horizon_of(question: PeriodQuestion, scenarios: Iterable[Scenario]) -> float:
    """By default a day past the last change, and long enough for the first scenario's open orders to leave.

    Where more orders will arrive, nine in ten of the open ones are enough, and it is at least a week.
    """
    if question.horizon is not None:
        return question.horizon
    first, *others = scenarios
    warm_up, least = question.warm_up or 0, WEEK if first.model.arrivals else DAY
    change_times = [_last_change(scenario) - warm_up + DAY for scenario in (first, *others)]
    return ceil(min(max(least, _clearing_time(first) - warm_up, *change_times), 2 * YEAR) / DAY) * DAY


def _last_change(scenario: Scenario) -> float:
    state = scenario.state
    change_times: list[datetime] = [
        *scenario.later_models,
        *(entry.order.released_at for entry in state.orders),
    ]
    return (max([state.as_of, *change_times]) - state.as_of).total_seconds()


def _clearing_time(scenario: Scenario) -> float:
    if not scenario.state.orders:
        return 0
    runs = replicate(set_up(watching_all(scenario)), _PILOT)
    done, ends = runs.completions[np.isfinite(runs.completions)], runs.totals["ended_at"]
    if scenario.model.arrivals:
        return float(np.quantile(done, 0.9)) if len(done) else 0
    return float(max(done.max(initial=0), ends[ends < scenario.horizon].max(initial=0)))


def watching_all(scenario: Scenario) -> Scenario:
    return replace(scenario, watch=[entry.order.id for entry in scenario.state.orders])


def variant_of(scenario: Scenario, question: PeriodQuestion, horizon: float, points: int = 2) -> Variant:
    """Prepares the scenario to be measured over `horizon` seconds after the warm-up, at `points` instants."""
    begin = question.warm_up or 0.0
    setup = set_up(replace(scenario, horizon=begin + horizon))
    return Variant(setup, roster_of(setup, np.linspace(begin, begin + horizon, points)))


def warnings_of(variant: Variant, scenario: Scenario) -> tuple[str, ...]:
    """The state's warnings, and one for changes beyond the horizon. The variant was made of `scenario`."""
    end = variant.setup.instant(variant.setup.scenario.horizon)
    unreached = [start for start in scenario.later_models if start > end]
    if not unreached:
        return scenario.state.warnings
    note = f"What begins or ends at {min(unreached).isoformat()} or later lies beyond the horizon."
    return (*scenario.state.warnings, note)
