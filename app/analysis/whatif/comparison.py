"""Compares scenarios and dispatch policies by paired simulation, on common random numbers."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self, get_args

from pydantic import Field, model_validator

from app.analysis.planning.closed_loop import ClosedLoop, run_closed_loop
from app.analysis.question import Levels
from app.analysis.runs.paired_differences import PairedQuestion, run_paired
from app.analysis.runs.performance import Performance, instants_of, performance_of, require_room_for_series
from app.analysis.runs.period import (
    InitialState,
    Period,
    PeriodAnswer,
    Points,
    unfinished_warnings,
    variants_of,
    warnings_of,
)
from app.analysis.runs.runner import RunResults, Variant, VariantRunner
from app.analysis.runs.trace_measures import MEASURES, Measure
from app.analysis.scenarios.ages import aged_nodes
from app.analysis.scenarios.builder import ScenarioChanges, Version, Versions
from app.analysis.scenarios.overload import overload_warnings
from app.analysis.scenarios.unknown_capacity import hidden_queues, inferred_tasks
from app.analysis.whatif.ranking import Difference, Ranking, Standing
from app.core.errors import InvalidInput
from app.core.fields import Instant, Name
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.process.capacity.bounds import Bound, at_capacity
from app.process.labels import label_of, step_behind
from app.process.model import Model, Policy
from app.process.state import State
from app.simulation import Plan, Scenario, Setup, Trace


class _RangeEnd(NamedTuple):
    tasks: Callable[[Model], list[str]]
    bound: Bound


_SCARCE = _RangeEnd(hidden_queues, "low")
_LOW, _HIGH = _RangeEnd(inferred_tasks, "low"), _RangeEnd(inferred_tasks, "high")
_RANGE_REPLICATIONS = 30
"""The ends of a capacity's range are rough themselves, so more would only cost time."""

Heuristic = Literal["P", "D", "S", "F1", "F2", "F3", "PD", "PS", "PDS", "segment"]

HEURISTICS: dict[Heuristic, Policy] = {
    "P": Policy(priority=("profit",)),
    "D": Policy(priority=("due_date",)),
    "S": Policy(priority=("shortest_remaining",)),
    "F1": Policy(),
    "F2": Policy(assignment="shortest_queue"),
    "F3": Policy(assignment="any"),
    "PD": Policy(priority=("profit", "due_date")),
    "PS": Policy(priority=("profit", "shortest_remaining")),
    "PDS": Policy(priority=("profit", "due_date", "shortest_remaining")),
    "segment": Policy(priority=("segment",)),
}


class Design(ScenarioChanges):
    closed_loop: ClosedLoop | None = None
    """Lets the optimiser plan again and again during the run. It is far slower than a policy."""


class NamedDesign(Design):
    name: Name


class ComparisonRequest(PairedQuestion):
    scenarios: Annotated[tuple[NamedDesign, ...], Field(max_length=30)] = ()
    """Each has a `name`, and says how it differs from the twin as it stands."""
    policies: tuple[Heuristic, ...] | None = None
    """Heuristics to run under the baseline's changes. By default all ten, if there are no `scenarios`."""
    baseline: NamedDesign = NamedDesign(name="baseline")
    """What the others are compared with. By default the twin as it stands."""
    quantiles: Levels = (0.1, 0.9)
    """Of the series."""
    points: Points = 49
    """How many evenly spaced instants the series have."""

    @property
    def heuristics(self) -> tuple[Heuristic, ...]:
        return (() if self.scenarios else get_args(Heuristic)) if self.policies is None else self.policies

    @property
    def versions(self) -> set[int]:
        return self.baseline.versions.union(*(design.versions for design in self.scenarios))

    @model_validator(mode="after")
    def _something_to_tell_apart(self) -> Self:
        names = Counter([*(design.name for design in (self.baseline, *self.scenarios)), *self.heuristics])
        name, times = names.most_common(1)[0]
        if times > 1:
            raise ValueError(f"two scenarios are called {name!r}; give each its own name")
        if len(names) < 2:
            raise ValueError("there is nothing to compare; send `scenarios` or `policies`")
        return self


class ScenarioOutcome(Performance):
    name: str


class Comparison(PeriodAnswer):
    conclusion: str
    winner: str
    """The best on average, unless the log cannot vouch for its lead. Of exact equals, the first."""
    winning_policy: Policy | None
    """Set if the winner differs from the baseline by its policy alone. `PUT .../policy` adopts it."""
    objective: Measure
    replications: int
    ranking: tuple[Standing, ...]
    differences: tuple[Difference, ...]
    instants: tuple[Instant, ...]
    scenarios: tuple[ScenarioOutcome, ...]
    """The baseline first."""


def compare(
    model: Model,
    state: State,
    request: ComparisonRequest,
    *,
    plan: Plan | None = None,
    versions: Versions | None = None,
    progress: Progress | None = None,
    spread: ParallelMap | None = None,
) -> Comparison:
    """Simulates the baseline and each scenario, and returns their ranking and paired 95% differences.

    `plan` is the adopted plan, `versions` holds the model versions that changes name, and `spread` maps
    chunks of replications over workers.
    """
    initial, designs = InitialState(model, state, plan, versions or {}), _designs(model, request)
    is_open_loop = not any(design.closed_loop for design in designs)  # a loop is too slow for a warm-up
    initial, progress = initial.refilled(request) if is_open_loop else initial, progress or ignore_progress
    scenarios = [_scenario(initial, request, design) for design in designs]
    period, objective = initial.period(request, scenarios), request.objective_for(scenarios, "net_profit")
    variants = _variants(designs, scenarios, period, request.points)
    require_room_for_series(variants, request.quantiles)
    runner = VariantRunner(variants, MEASURES.index(objective))
    ends = [end for end in (_SCARCE, _LOW, _HIGH) if end.tasks(model)]
    marks = [(3 + number) / (3 + len(ends)) for number in range(len(ends) + 1)]
    results, notes = run_paired(runner, request, progress_between(progress, 0, marks[0]), spread)
    replications, at_end = range(min(results.replications, _RANGE_REPLICATIONS)), {}
    for end, (begun, done) in zip(ends, pairwise(marks), strict=True):
        moved = _at_end(initial, end)
        others = _variants(designs, [_scenario(moved, request, design) for design in designs], period, 2)
        own = progress_between(progress, begun, done)
        at_end[end] = replace(runner, variants=others).run(replications, own, spread)
    inferred = [at_end[end] for end in (_LOW, _HIGH) if end in at_end]
    names = [design.name for design in designs]
    ranking = Ranking(model, names, designs, objective, results, at_end.get(_SCARCE), inferred)
    winner = designs[names.index(ranking.standings[0].scenario)]
    return Comparison(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(*_warnings(designs, variants, results), *notes, *_age_warnings(scenarios[0].model)),
        horizon_seconds=period.horizon,
        warm_up_seconds=period.warm_up,
        conclusion=ranking.conclusion(),
        winner=winner.name,
        winning_policy=winner.policy
        if winner.changes == designs[0].changes and not winner.closed_loop
        else None,
        objective=objective,
        replications=results.replications,
        ranking=ranking.standings,
        differences=tuple(ranking.differences()),
        instants=instants_of(variants[0]),
        scenarios=tuple(
            ScenarioOutcome(name=name, **performance_of(variant.setup, statistics, request.quantiles))
            for name, variant, statistics in zip(names, variants, results.variants, strict=True)
        ),
    )


def _designs(model: Model, request: ComparisonRequest) -> list[NamedDesign]:
    def under(name: Heuristic) -> NamedDesign:
        policy = HEURISTICS[name].model_copy(update={"segments": model.policy.segments})
        return NamedDesign(name=name, policy=policy, changes=request.baseline.changes)

    return [request.baseline, *request.scenarios, *map(under, request.heuristics)]


def _scenario(initial: InitialState, request: ComparisonRequest, design: NamedDesign) -> Scenario:
    try:
        scenario = initial.scenario(request, design)
        scenario.phases()  # refuses a model that cannot take over
    except InvalidInput as error:
        raise InvalidInput(f"scenario {design.name!r}: {error}") from None
    return scenario


def _variants(
    designs: Sequence[Design], scenarios: Sequence[Scenario], period: Period, points: int
) -> list[Variant]:
    variants = variants_of(scenarios, period, points)
    return [with_loop(variant, design.closed_loop) for variant, design in zip(variants, designs, strict=True)]


def with_loop(variant: Variant, loop: ClosedLoop | None) -> Variant:
    """The variant with new plans until its period ends."""
    until = float(variant.roster.instants[-1])
    return replace(variant, run_replication=partial(_closed_loop_trace, loop, until)) if loop else variant


def _closed_loop_trace(
    loop: ClosedLoop, until: float, setup: Setup, replication: int, progress: Progress | None
) -> Trace:
    return run_closed_loop(setup, loop, replication, progress, until).trace


def _at_end(initial: InitialState, end: _RangeEnd) -> InitialState:
    def moved(model: Model) -> Model:
        return at_capacity(model, end.bound, end.tasks(model))

    versions = {number: Version(moved(v.model), v.state) for number, v in initial.versions.items()}
    return replace(initial, model=moved(initial.model), versions=versions)


def _warnings(
    designs: Sequence[NamedDesign], variants: Sequence[Variant], results: RunResults
) -> Iterator[str]:
    """The baseline's, and then under each scenario's name those that it alone has."""
    usual = warnings_of(variants[0], overload_warnings(variants[0].setup.scenario))
    said = set(usual)
    yield from usual
    for design, variant, statistics in zip(designs, variants, results.variants, strict=True):
        overload = overload_warnings(variant.setup.scenario) if design.changes != designs[0].changes else ()
        own = (*overload, *unfinished_warnings(statistics))
        for text in (text for text in warnings_of(variant, own) if text not in said):
            said.add(text)
            yield f"In {design.name!r}: {text}" if text in own else text


def _age_warnings(model: Model) -> Iterator[str]:
    if aged := aged_nodes(model):
        near = [label_of(step_behind(model, name)) for name in aged]
        example = next((f", such as before {name!r}" for name in near if name not in aged), "")
        yield (
            f"At {len(aged)} nodes{example}, an order's age decides what happens. "
            "A scenario that speeds orders up or slows them changes that too, which a learned model cannot "
            "know to be true. Compare the `visits` of the steps."
        )
