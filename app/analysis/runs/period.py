"""The period that an analysis measures, and the variants that are run over it.

A run has a warm-up, if it needs one; the period; a cool-down, in which orders still arrive; and then as long
as it takes for the period's orders to leave.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from math import ceil
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from app.analysis.question import Answer, Question
from app.analysis.runs.roster import roster_of
from app.analysis.runs.runner import Variant, VariantStatistics
from app.analysis.runs.trace_measures import MEASURES
from app.analysis.runs.warm_up import WarmUp, warm_up_for
from app.analysis.scenarios.builder import ScenarioChanges, Version, Versions, WhatIf, scenario_of
from app.analysis.scenarios.changes import Change, ModelChange
from app.core.errors import InvalidInput
from app.core.fields import DAY, WEEK, YEAR, Seconds, at_most_years
from app.core.limits import SIMULATED_YEARS
from app.process.graph import Delay
from app.process.model import Model
from app.process.state import State
from app.simulation import Kernel, Plan, Scenario, replicate, set_up
from app.simulation.tables import UNFINISHED

_PILOT = range(4)
_FEWEST_ARRIVALS = 3  # with fewer expected, over one replication in twenty has none

Points = Annotated[int, Field(ge=2, le=500)]


class PeriodQuestion(Question):
    horizon: Annotated[Seconds, Field(gt=0), at_most_years(20), SIMULATED_YEARS] | None = None
    """How far past `as_of` to look. By default whole days that cover the open orders and the changes."""
    warm_up: Annotated[Seconds, at_most_years(20)] | None = None
    """Start from empty this long before `as_of`, and not from the live state. The warm-up is not measured.

    By default there is one only if the log ends with its orders drained, and no snapshot confirms that.
    """


class PeriodAnswer(Answer):
    horizon_seconds: float
    """The figures are of the period from `as_of` until this much later."""
    warm_up_seconds: float | None = None
    """Null if the run started from the live state."""


class Period(NamedTuple):
    warm_up: float | None
    horizon: float


@dataclass(frozen=True)
class InitialState:
    """The process as it stands, with the other versions of its model that a question names."""

    model: Model
    state: State
    plan: Plan | None = None
    versions: Versions = field(default_factory=dict)
    refill: WarmUp | None = None
    """The warm-up whose orders take the place of a drained state's."""

    def refilled(self, question: PeriodQuestion) -> Self:
        """With a warm-up, if the state is drained and the question leaves that open."""
        is_settled = question.warm_up is not None or self.plan
        return self if is_settled else replace(self, refill=warm_up_for(self.model, self.state))

    def scenario(self, question: PeriodQuestion, what_if: ScenarioChanges) -> Scenario:
        """The scenario with the changes applied. Its horizon lies far beyond the period."""
        as_of, warm_up = self.state.as_of, self._warm_up(question)
        changes = tuple(_from(as_of, c) for c in what_if.changes) if self.refill else what_if.changes
        request = WhatIf.model_construct(seed=question.seed, policy=what_if.policy, changes=changes)
        if warm_up is None:
            return scenario_of(self.model, self.state, request, plan=self.plan, versions=self.versions)
        empty = State(
            as_of - timedelta(seconds=warm_up), timezone=self.state.timezone, warnings=self._notes()
        )
        versions = {number: Version(version.model, empty) for number, version in self.versions.items()}
        scenario = scenario_of(self.model, empty, request, versions=versions, as_of=as_of)
        models = scenario.model, *scenario.later_models.values()
        if not scenario.state.orders and not any(model.arrivals for model in models):
            raise InvalidInput("the model has no arrivals, so nothing happens from empty; leave warm_up out")
        return scenario

    def period(self, question: PeriodQuestion, scenarios: Iterable[Scenario]) -> Period:
        """By default a day past the last change, and long enough for the first scenario's orders to leave.

        Where more orders will arrive, nine in ten of the open ones are enough, and it is at least a week.
        """
        warm_up = self._warm_up(question)
        if question.horizon is not None:
            return Period(warm_up, question.horizon)
        first, *others = scenarios
        begin, least = warm_up or 0, WEEK if first.model.arrivals else DAY
        if self.refill:
            least = WEEK * max(round(self.refill.lead_time / WEEK), 1)
        change_times = [_last_change(scenario) - begin + DAY for scenario in (first, *others)]
        seconds = min(max(least, _clearing_time(first) - begin, *change_times), 2 * YEAR)
        return Period(warm_up, ceil(seconds / DAY) * DAY)

    def _warm_up(self, question: PeriodQuestion) -> float | None:
        return self.refill.seconds if self.refill else question.warm_up

    def _notes(self) -> tuple[str, ...]:
        if self.refill is None:
            return self.model.doubts
        note = (
            f"The log ends with {len(self.state.orders):,} orders open where the process holds about "
            f"{self.refill.open_orders:,.0f}, as an export of finished orders does. So the period's figures "
            f"follow a warm-up of {self.refill.seconds / DAY:,.0f} days. To start from the open orders "
            "instead, send a snapshot."
        )
        return tuple(dict.fromkeys((*self.model.doubts, note, *self.state.warnings)))


def _from(as_of: datetime, change: Change) -> Change:
    """The change as it would meet a live state. Another model may have another graph, so it cannot wait."""
    is_over = isinstance(change.end, datetime) and change.end <= as_of
    keeps_start = change.start is not None or change.end == 0 or is_over or isinstance(change, ModelChange)
    return change if keeps_start else change.model_copy(update={"start": as_of})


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


def variants_of(scenarios: Iterable[Scenario], period: Period, points: int = 2) -> list[Variant]:
    """Prepares the scenarios to be measured over the period, at `points` instants, with one cool-down."""
    begin = period.warm_up or 0.0
    end, instants = begin + period.horizon, np.linspace(begin, begin + period.horizon, points)
    setups = [
        set_up(replace(each, horizon=end + each.horizon, arrivals_until=each.arrivals_until or end))
        for each in scenarios
    ]
    arrivals = setups[0].scenario.model.arrivals  # the first decides, so that all measure the same orders
    expected = period.horizon * arrivals.demand_factor / arrivals.interarrival.mean if arrivals else 0
    has_arrivals = begin > 0 or expected >= _FEWEST_ARRIVALS
    variants = [Variant(setup, roster_of(setup, instants, has_arrivals)) for setup in setups]
    cool_down = max(map(_cool_down, variants))
    return [_with_arrivals_for(variant, cool_down) for variant in variants]


def _cool_down(variant: Variant) -> float:
    """How long after the period half of the orders that are then open have left.

    A batch waits for later orders to fill it, so with one, they come until the last order has left.
    """
    setup, end = variant.setup, variant.roster.instants[-1]
    phases = setup.scenario.phases()
    if setup.opening.arrivals_until < end or not any(model.arrivals for _, model in phases):
        return 0.0
    kernel = Kernel(setup, tracing=True)
    exits = np.concatenate([kernel.trace(replication).exits for replication in _PILOT[:2]])
    nodes = (node for _, model in phases for node in model.nodes)
    needs_others = any(isinstance(node, Delay) and node.batch and node.batch.size for node in nodes)
    later = exits["ended_at"][(exits["ended_at"] > end) & ((exits["outcome"] != UNFINISHED) | needs_others)]
    seconds = np.quantile(later, 1 if needs_others else 0.5) - end if len(later) else 0
    # Later orders matter only where they overtake, which does not warrant following a pile-up to its end.
    return float(min(seconds, max(end - variant.roster.instants[0], 4 * WEEK)))


def _with_arrivals_for(variant: Variant, seconds: float) -> Variant:
    setup = variant.setup
    if setup.opening.arrivals_until < 0:  # a replay has the history's orders and no others
        return variant
    until = setup.opening.arrivals_until + seconds
    scenario, opening = (
        replace(setup.scenario, arrivals_until=until),
        setup.opening._replace(arrivals_until=until),
    )
    return replace(variant, setup=replace(setup, scenario=scenario, opening=opening))


def warnings_of(variant: Variant, overload: Sequence[str] = ()) -> tuple[str, ...]:
    """The model's doubts, the warning of `overload`, the state's warnings, and one for changes too late."""
    scenario, end = variant.setup.scenario, variant.setup.instant(variant.roster.instants[-1])
    unreached = sorted(start for start in scenario.later_models if start > end)
    notes = [
        f"What begins or ends at {at.isoformat()} or later lies beyond the horizon." for at in unreached[:1]
    ]
    if any(agent.call_in for _, model in scenario.phases() for agent in model.agents):
        notes.append("Utilisation and labour cost leave out the overtime and the hands that are called in.")
    doubts = (text for text in scenario.state.warnings if text in scenario.model.doubts)
    about_load = [scenario.model.load_doubt] if scenario.model.load_doubt else []
    return tuple(dict.fromkeys((*about_load, *doubts, *overload, *scenario.state.warnings, *notes)))


def unfinished_warnings(statistics: VariantStatistics) -> Iterator[str]:
    shares = [
        statistics.measures.estimate(MEASURES.index(name)) for name in ("fulfilled_share", "lost_share")
    ]
    if shares[0] and shares[1] and (stuck := 1 - shares[0].mean - shares[1].mean) > 0.0005:
        yield (
            f"{stuck:.1%} of the period's orders never finish. They count with the time for which they were "
            "followed, so the lead time is a lower bound."
        )
