"""Bottleneck analysis: where orders wait, and which added agent or automation would help most.

A busy agent need not be the one who holds things up, so each remedy is simulated and ranked by its gain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from app.analysis.runs.paired_differences import PairedQuestion, Verdict, gain, in_words, run_paired, verdict
from app.analysis.runs.performance import Load, loads_of
from app.analysis.runs.period import InitialState, PeriodAnswer, variants_of, warnings_of
from app.analysis.runs.runner import Variant, VariantRunner, VariantStatistics
from app.analysis.runs.trace_measures import MEASURES, Measure
from app.analysis.scenarios import unknown_capacity as unknown
from app.analysis.scenarios.ages import aged_nodes, ageless, ages_in
from app.analysis.scenarios.builder import ScenarioChanges, Version, Versions
from app.analysis.scenarios.changes import AgentAdded, Automation
from app.analysis.scenarios.overload import overload_warnings
from app.analysis.whatif.observed_load import Observed, observe
from app.analysis.whatif.waiting import CAUSES, Wait, waits_in
from app.core.fields import DAY, Document, Seconds
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import Estimate
from app.process.graph import Task
from app.process.log import Log
from app.process.model import UNLIMITED, Model
from app.process.state import State
from app.simulation import Kernel, Plan

_SCREENING = range(10)
_NOTABLE_WAIT = 0.02  # of all waiting


class BottleneckRequest(ScenarioChanges, PairedQuestion):
    candidates: Annotated[int, Field(ge=0, le=100)] = 10
    """How many agents, and how many tasks, to try a remedy on: those at which orders wait most."""
    lookback: Annotated[Seconds, Field(gt=0)] = 30 * DAY
    """How much of the history before `as_of` to look at."""


class Remedy(Document):
    change: Annotated[AgentAdded | Automation, Field(discriminator="type")]
    """It can be sent as it is in any question's `changes`."""
    gain: Estimate | None
    """In the objective, replication by replication. Above zero is better."""
    verdict: Verdict
    lead_time_saved_seconds: Estimate | None
    added_labour_cost: float
    name: str | None = None
    """What the model calls the agent or the task."""

    @property
    def in_words(self) -> str:
        if isinstance(self.change, AgentAdded):
            return f"One more {self.name or self.change.agent!r}"
        return f"Automating {self.name or self.change.task!r}"


class Bottlenecks(PeriodAnswer):
    conclusion: str
    agent: str | None
    """The bottleneck: one more of them gains most. Null if no gain is significant."""
    task: str | None
    """The task whose automation gains most. Null likewise."""
    objective: Measure
    replications: int
    remedies: tuple[Remedy, ...]
    """The greatest gain first."""
    steps: tuple[Load[Estimate], ...]
    """The tasks and delays, as simulated."""
    agents: tuple[Load[Estimate], ...]
    history: Observed | None
    """The same figures from the events. Null if there are none in the `lookback`."""
    waits: tuple[Wait, ...] = ()
    """Where orders wait and why, the longest first."""


def find_bottlenecks(
    model: Model,
    state: State,
    request: BottleneckRequest,
    log: Log | None = None,
    *,
    plan: Plan | None = None,
    versions: Versions | None = None,
    progress: Progress | None = None,
    spread: ParallelMap | None = None,
) -> Bottlenecks:
    """Simulates each remedy on common random numbers, and returns them ranked by paired gain, with the loads.

    With `log`, the observed loads are added. `spread` maps chunks of replications over workers.
    """
    initial, progress, log = (
        InitialState(model, state, plan, versions or {}).refilled(request),
        progress or ignore_progress,
        log or Log(),
    )
    scenario = initial.scenario(request, request)
    period, objective = initial.period(request, [scenario]), request.objective_for([scenario], "profit")
    (baseline,) = variants_of([scenario], period)
    screening = (
        VariantRunner([baseline]).run(_SCREENING, progress_between(progress, 0, 0.02), None).variants[0]
    )
    changes = list(_candidates(scenario.model, *loads_of(baseline.setup, screening), request.candidates))
    steady, remedied = _with_steady_routes(initial, baseline), []
    for added in ((), *zip(changes)):
        progress(0.02)
        what_if = request.model_copy(update={"changes": (*request.changes, *added)})
        remedied.append(steady.scenario(request, what_if))
    runner = VariantRunner(variants_of(remedied, period), MEASURES.index(objective))
    results, notes = run_paired(runner, request, progress_between(progress, 0.02, 0.95), spread)
    as_it_is = results
    if steady is not initial:
        as_it_is = VariantRunner([baseline]).run(
            range(results.replications), progress_between(progress, 0.95, 1), spread
        )
    usual, pairs = results.variants[0], zip(changes, results.variants[1:], strict=True)
    found = (_remedy(scenario.model, change, statistics, usual, objective) for change, statistics in pairs)
    remedies = sorted(found, key=lambda remedy: -remedy.gain.mean if remedy.gain else 0)
    helpful = [remedy.change for remedy in remedies if remedy.verdict == "better"]
    steps, agents = loads_of(baseline.setup, as_it_is.variants[0])
    waits = waits_in(scenario.model, steps)
    if len(log.events) and log.events["started_at"].is_null().all():
        notes.append("The events have no start times, so the history shows all time as outside delay.")
    return Bottlenecks(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(*warnings_of(baseline, overload_warnings(scenario)), *notes),
        horizon_seconds=period.horizon,
        warm_up_seconds=period.warm_up,
        conclusion=" ".join([*_where(scenario.model, waits), _what_helps(remedies, objective)]),
        agent=next((change.agent for change in helpful if isinstance(change, AgentAdded)), None),
        task=next((change.task for change in helpful if isinstance(change, Automation)), None),
        objective=objective,
        replications=results.replications,
        remedies=tuple(remedies),
        steps=steps,
        agents=agents,
        history=observe(model, state, log, request.lookback),
        waits=waits,
    )


def _with_steady_routes(initial: InitialState, baseline: Variant) -> InitialState:
    """Averages age out, so that a remedy gets credit for the time it saves and not for rerouting orders."""
    if not aged_nodes(baseline.setup.scenario.model):
        return initial
    ages = ages_in(Kernel(baseline.setup, tracing=True).trace(0))
    versions = {number: Version(ageless(v.model, ages), v.state) for number, v in initial.versions.items()}
    return replace(initial, model=ageless(initial.model, ages), versions=versions)


def _candidates(
    model: Model, steps: Sequence[Load[Estimate]], agents: Sequence[Load[Estimate]], most: int
) -> Iterator[AgentAdded | Automation]:
    def pressure(load: Load[Estimate]) -> float:
        return load.queue_length.mean + (load.utilisation.mean if load.utilisation else 0)

    tasks = {load.id: pressure(load) for load in steps if load.visits.mean}
    tasks = {task.id: tasks[task.id] for task in model.tasks if task.id in tasks}
    # Work in a common queue may never have reached an agent, so each gets a share of their tasks' too.
    people = {load.id: pressure(load) for load in agents if load.id in model.agent}
    for task in model.tasks:
        for name in task.agents:
            people[name] += tasks.get(task.id, 0) / len(task.agents)
    scarce = [name for name in people if people[name] and model.agent[name].count < UNLIMITED]
    yield from (AgentAdded(agent=name) for name in sorted(scarce, key=lambda name: -people[name])[:most])
    laborious = [task.id for task in model.tasks if task.id in tasks and _takes_work(model, task)]
    yield from (Automation(task=name) for name in sorted(laborious, key=lambda name: -tasks[name])[:most])


def _takes_work(model: Model, task: Task) -> bool:
    """A mere time stamp, such as a log's `End`, has no work to automate."""
    return max([model.usual_duration(task), *(override.duration.mean for override in task.overrides)]) > 1


def _remedy(
    model: Model,
    change: AgentAdded | Automation,
    statistics: VariantStatistics,
    usual: VariantStatistics,
    objective: Measure,
) -> Remedy:
    difference = statistics.differences.estimate(MEASURES.index(objective))
    lead_time = statistics.differences.estimate(MEASURES.index("lead_time_seconds"))
    return Remedy(
        change=change,
        gain=gain(difference, objective) if difference else None,
        verdict=verdict(difference, objective, usual.measures.estimate(MEASURES.index(objective))),
        lead_time_saved_seconds=gain(lead_time, "lead_time_seconds") if lead_time else None,
        added_labour_cost=statistics.differences.mean[MEASURES.index("labour_cost")],
        name=(model.agent[change.agent] if isinstance(change, AgentAdded) else model.node[change.task]).name,
    )


def _where(model: Model, waits: Sequence[Wait]) -> Iterator[str]:
    if not waits:
        yield "No order waits."
        return
    first, hidden = waits[0], unknown.hidden_queues(model)
    where = f"Orders wait most at {first.name!r} ({first.share:.0%} of all waiting), {CAUSES[first.cause]}"
    if doubtful := [wait.step for wait in waits if wait.step in hidden and wait.share >= _NOTABLE_WAIT]:
        yield f"{where}; but {unknown.is_unknown(model, doubtful)}, so more people may help more than shown."
        yield unknown.ADVICE
    else:
        yield f"{where}."


def _what_helps(remedies: Sequence[Remedy], objective: Measure) -> str:
    measure = objective.removesuffix("_seconds").replace("_", " ")
    best: dict[str, str] = {}
    for remedy in remedies:
        if remedy.gain and remedy.verdict == "better":
            amount = in_words(remedy.gain, objective)
            best.setdefault(remedy.change.type, f"{remedy.in_words} improves {measure} by {amount}.")
    return " ".join(best.values()) or f"No remedy that was tried clearly improves {measure}."
