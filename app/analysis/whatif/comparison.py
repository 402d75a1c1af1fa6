"""Compares scenarios and dispatch policies by paired simulation, on common random numbers."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from app.analysis.planning.closed_loop import ClosedLoop, run_closed_loop
from app.analysis.question import Levels
from app.analysis.runs.paired_differences import (
    PairedQuestion,
    Verdict,
    direction,
    gain,
    in_words,
    run_paired,
    verdict,
)
from app.analysis.runs.performance import Performance, instants_of, performance_of, require_room_for_series
from app.analysis.runs.period import InitialState, PeriodAnswer, Points, horizon_of, variant_of, warnings_of
from app.analysis.runs.runner import RunResults, VariantRunner
from app.analysis.runs.trace_measures import MEASURES, Measure
from app.analysis.scenarios.ages import aged_nodes
from app.analysis.scenarios.builder import ScenarioChanges, Versions
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Name
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.core.statistics import Estimate
from app.process.model import Model, Policy
from app.process.state import State
from app.simulation import Plan, Scenario, Setup, Trace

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


class Standing(Document):
    scenario: str
    objective: Estimate | None
    gain: Estimate | None
    """Over the baseline, replication by replication. Above zero is better, whatever the objective."""
    verdict: Verdict
    """Against the baseline."""
    tied_with_best: bool
    """It ranks first, or is not significantly different from the first."""


class Difference(Estimate):
    """The scenario less the baseline, replication by replication."""

    scenario: str
    measure: Measure
    verdict: Verdict


class ScenarioOutcome(Performance):
    name: str


class Comparison(PeriodAnswer):
    conclusion: str
    winner: str
    """The best on average. Of exact equals, the first."""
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
    scenarios = [_scenario(initial, request, design) for design in designs]
    horizon, objective = horizon_of(request, scenarios), request.objective_for(scenarios, "net_profit")
    variants = [
        replace(
            variant_of(scenario, request, horizon, request.points),
            run_replication=partial(closed_loop_trace, design.closed_loop) if design.closed_loop else None,
        )
        for design, scenario in zip(designs, scenarios, strict=True)
    ]
    require_room_for_series(variants, request.quantiles)
    results, notes = run_paired(VariantRunner(variants, MEASURES.index(objective)), request, progress, spread)
    names = [design.name for design in designs]
    ranking = _ranking(names, results, objective)
    if aged := aged_nodes(scenarios[0].model):
        notes.append(
            f"At {len(aged)} nodes, such as {aged[0]!r}, an order's age decides what happens. "
            "A scenario that speeds orders up or slows them changes that too, which a learned model cannot "
            "know to be true. Compare the `visits` of the steps."
        )
    winner = designs[names.index(ranking[0].scenario)]
    warnings = (text for pair in zip(variants, scenarios, strict=True) for text in warnings_of(*pair))
    return Comparison(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(*dict.fromkeys(warnings), *notes),
        horizon_seconds=horizon,
        conclusion=_conclusion(ranking, names[0], objective, results.replications),
        winner=winner.name,
        winning_policy=winner.policy
        if winner.changes == designs[0].changes and not winner.closed_loop
        else None,
        objective=objective,
        replications=results.replications,
        ranking=ranking,
        differences=tuple(_differences(names, results)),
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


def closed_loop_trace(loop: ClosedLoop, setup: Setup, replication: int, progress: Progress | None) -> Trace:
    return run_closed_loop(setup, loop, replication, progress).trace


def _ranking(names: list[str], results: RunResults, objective: Measure) -> tuple[Standing, ...]:
    values = [statistics.measures.estimate(MEASURES.index(objective)) for statistics in results.variants]
    merits = [direction(objective) * value.mean if value else -inf for value in values]
    order = sorted(range(len(names)), key=lambda index: -merits[index])

    def standing(index: int) -> Standing:
        difference, behind = (
            results.pairwise_differences.estimate(index, 0),
            results.pairwise_differences.estimate(index, order[0]),
        )
        return Standing(
            scenario=names[index],
            objective=values[index],
            gain=gain(difference, objective) if difference else None,
            verdict=verdict(difference, objective),
            tied_with_best=behind is not None and verdict(behind, objective) != "worse",
        )

    return tuple(map(standing, order))


def _differences(names: list[str], results: RunResults) -> Iterator[Difference]:
    for name, statistics in zip(names[1:], results.variants[1:], strict=True):
        for index, measure in enumerate(MEASURES):
            if found := statistics.differences.estimate(index):
                yield Difference(
                    scenario=name, measure=measure, verdict=verdict(found, measure), **dict(found)
                )


def _conclusion(ranking: tuple[Standing, ...], baseline: str, objective: Measure, replications: int) -> str:
    (best, *others), measure = ranking, objective.replace("_", " ")
    if best.objective is None:
        return f"No scenario has a figure for {measure}. Lengthen the horizon, or choose another objective."
    tied = ", ".join(repr(other.scenario) for other in others if other.tied_with_best)
    alike = f"cannot be told apart from {tied} in {replications:,} replications"
    if all(other.tied_with_best for other in others):
        return f"On {measure}, {best.scenario!r} {alike}."
    sentences = [f"On {measure}, {best.scenario!r} does best."]
    if best.gain and best.verdict == "better":
        sentences.append(f"It is better than {baseline!r} by {in_words(best.gain)}.")
    if tied:
        sentences.append(f"It {alike}.")
    return " ".join(sentences)
