"""Finds the headcount of each team for each level of demand, by sequential design and local search.

The surrogate proposes a staffing for each level of demand. Simulation then checks it, and changes one team at
a time while that is better, so no recommendation rests on a prediction.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from statistics import fmean
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from app.analysis.question import Answer, Question
from app.analysis.scenarios import edits
from app.analysis.scenarios import unknown_capacity as unknown
from app.analysis.staffing.simulator import DEMAND, RESPONSES, StaffingSimulator, shortest_period
from app.analysis.staffing.teams import MOST_TEAMS, Team, named_teams, teams_by_step
from app.core.errors import InvalidInput
from app.core.fields import Document, Name, Probability, Seconds
from app.core.limits import REPLICATION_CEILING, REPLICATIONS, SIMULATED_YEARS
from app.core.parallel import ParallelMap, serial_map
from app.core.progress import Progress, ignore_progress, progress_between
from app.experiments.design import DesignPlan, Experiment, single_threaded_blas
from app.experiments.estimates import MeanInterval
from app.experiments.space import DesignSpace, Factor, Levels, Point
from app.experiments.study import DesignStudy, Surfaces
from app.process.model import UNLIMITED, Model
from app.process.state import State

_MOST_LEVELS, _MOST_MOVES = 12, 60
_USUAL_SERVICE = 0.9
_NEARLY = 0.99  # closer than this, two service levels differ by sampling noise

Goal = Literal["service", "profit"]
Counts = Annotated[tuple[Annotated[int, Field(ge=0, le=UNLIMITED)], ...], Field(max_length=50), Levels]
Demands = Annotated[tuple[Annotated[float, Field(ge=0.01, le=100)], ...], Field(max_length=12), Levels]


class ExperimentRequest(DesignPlan, Question):
    agents: Annotated[dict[Name, Counts], Field(min_length=1, max_length=MOST_TEAMS)] | None = None
    """The headcounts to try, by agent or by task. By default a range for the team at each step."""
    demand: Demands = (1, 1.25, 1.5)
    """Factors on the rate of arrivals."""
    goal: Goal = "service"
    """The cheapest staffing that meets `service_level`, or the most profit after wages."""
    service_level: Probability | None = None
    """The share of orders that must be on time. By default nearly today's, or 0.9 where `within` is given."""
    within: Seconds | None = None
    """The lead time that counts as on time. By default the due date; with none, what is achieved today."""
    horizon: Annotated[Seconds, Field(ge=60), SIMULATED_YEARS] | None = None
    """The period whose orders are measured. By default whole weeks, long beside the lead times."""
    replications: Annotated[int, Field(ge=1), REPLICATIONS, REPLICATION_CEILING] = 5
    """At each point."""
    runs: Annotated[int, Field(ge=2, le=120)] = 40
    """The most points that the design simulates. The checks of the recommendations come on top."""
    initial: Annotated[int, Field(ge=2, le=120)] = 16
    """How many of them are spread out by MaxPro before the rule takes over."""
    batch: Annotated[int, Field(ge=1, le=120)] = 4
    """How many the rule chooses at a time. They run in parallel."""


class DemandStaffing(Document):
    demand: float
    teams: dict[str, int]
    """The headcount of each."""
    agents: dict[str, int]
    """The same by member."""
    meets_service_level: bool
    wages_per_day: float
    responses: dict[str, MeanInterval]
    """Simulated, not predicted."""
    unchanged: dict[str, MeanInterval]
    """The responses with today's agents at this demand."""


class StaffingExperiment(Answer):
    staffing: tuple[DemandStaffing, ...]
    """The best that was found for each level of demand."""
    teams: tuple[Team, ...]
    service_level: float
    within_seconds: float | None
    """Null where due dates say what is on time."""
    horizon_seconds: float
    checks: int
    """The points that were simulated after the design's."""
    study: DesignStudy
    conclusion: str = ""


def experiment(
    model: Model,
    state: State,
    request: ExperimentRequest,
    progress: Progress = ignore_progress,
    spread: ParallelMap = serial_map,
) -> StaffingExperiment:
    """Returns the best staffing found for each level of demand, with the fitted response surfaces.

    It is about the long run, so of the state it takes only the date and the time zone. `spread` maps the
    design points over workers.
    """
    if model.arrivals is None or not model.arrivals.demand_factor:
        raise InvalidInput("the model has no arrivals, so there is no demand to staff for; add `arrivals`")
    if request.goal == "profit" and model.arrivals.value is None:
        raise InvalidInput("the goal `profit` needs the orders' `value` in the model's arrivals")
    horizon = request.horizon or shortest_period(model.arrivals)
    empty = State(state.as_of, timezone=state.timezone)
    simulator = StaffingSimulator(model, empty, horizon, request.replications, request.seed, request.within)
    simulator = simulator if request.horizon else simulator.settled()
    simulator, target = _with_service_level(simulator, request)
    if request.agents:
        teams, counts = named_teams(model, request.agents), request.agents
    else:
        teams = teams_by_step(model, simulator.usual_work())
        counts = {team.name: _usual_counts(model, team, request.demand) for team in teams}
    simulator = replace(simulator, teams=teams)
    factors = [Factor(name, levels, logarithmic=levels[0] > 0) for name, levels in counts.items()]
    demand = Factor(edits.unused(DEMAND, counts), request.demand, logarithmic=True)
    design = Experiment(DesignSpace([*factors, demand], request.seed), RESPONSES, simulator.measure, spread)
    design.explore(request, request.seed, progress_between(progress, 0, 0.5))
    with single_threaded_blas():
        surfaces = Surfaces(design, request.seed)
    study, search, found = (
        surfaces.study(),
        _Search(design, simulator, request.goal, target),
        list[DemandStaffing](),
    )
    for number, level in enumerate(request.demand):
        step = progress_between(
            progress, *(0.5 + 0.5 * n / len(request.demand) for n in (number, number + 1))
        )
        found.append(search.staffing(level, surfaces, found, step))
    return StaffingExperiment(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(*model.doubts, *study.doubts(), *_warnings(found, request)),
        staffing=tuple(found),
        teams=tuple(teams),
        service_level=target,
        within_seconds=simulator.within,
        horizon_seconds=simulator.period,
        checks=len(design.runs) - len(study.runs),
        study=study,
        conclusion=" ".join(_conclusion(model, teams, found)),
    )


def _conclusion(model: Model, teams: Sequence[Team], found: Sequence[DemandStaffing]) -> Iterator[str]:
    if model.load_doubt:
        yield model.load_doubt
    varied = unknown.unknown_tasks_of(model, {agent for team in teams for agent in team.agents})
    if tasks := dict.fromkeys([*varied, *unknown.hidden_queues(model)]):
        yield f"These headcounts may be too low, because {unknown.is_unknown(model, tasks)}."
        yield unknown.ADVICE
    best = ", ".join(f"{sum(entry.teams.values()):,} at {entry.demand:.0%}" for entry in found)
    yield f"These teams have {sum(team.headcount for team in teams):,} agents today."
    yield f"By demand, the best staffing found has {best}."


def _with_service_level(
    simulator: StaffingSimulator, request: ExperimentRequest
) -> tuple[StaffingSimulator, float]:
    """What the request leaves open is taken from today's agents and demand."""
    target = _USUAL_SERVICE if request.service_level is None else request.service_level
    if request.within is not None:
        return simulator, target
    if not (simulator.model.arrivals and simulator.model.arrivals.due_after):
        simulator = replace(simulator, within=simulator.usual_lead_time(target))
    if request.service_level is None:
        target = _NEARLY * fmean(
            sample["on_time_share"] for sample in simulator.measure((1,), ignore_progress)
        )
    return simulator, target


def _usual_counts(model: Model, team: Team, demand: Sequence[float]) -> tuple[int, ...]:
    """From fewer than the least demand asks for in proportion, to more than the most does.

    A team of unknown capacity only seems idle, so it is not cut further than demand falls.
    """
    today, least, most = team.headcount, min(demand[0], 1), max(demand[-1], 1)
    least *= 1 if today < UNLIMITED and unknown.unknown_tasks_of(model, team.agents) else 0.75
    spaced = np.linspace(max(int(least * today), 1), ceil(1.1 * most * today) + 1, _MOST_LEVELS)
    return tuple(sorted({today, *(min(round(level), UNLIMITED) for level in spaced)}))


@dataclass(frozen=True)
class _Search:
    design: Experiment
    simulator: StaffingSimulator
    goal: Goal
    service_level: float

    def staffing(
        self, demand: float, surfaces: Surfaces, earlier: Sequence[DemandStaffing], progress: Progress
    ) -> DemandStaffing:
        design, teams, factors = self.design, self.simulator.teams, self.design.space.factors[:-1]
        today = (*(team.headcount for team in teams), demand)

        def scaled(ratio: float) -> Point:
            """Each team's first level that is at least today's headcount times this."""
            levels = zip((factor.levels for factor in factors), today[:-1], strict=True)
            return (*(next((n for n in own if n >= ratio * now), own[-1]) for own, now in levels), demand)

        starts = [
            *map(scaled, (1, demand, 1.2 * demand)),
            (*(factor.levels[-1] for factor in factors), demand),
            *self._proposed(demand, surfaces),
            *((*found.teams.values(), demand) for found in earlier[-1:]),
        ]
        design.run([today, *starts], progress_between(progress, 0, 0))
        best = self._descend(starts, progress_between(progress, 0, 0.7))
        reached = design.mean(best, "on_time_share")
        if self.goal == "service" and 0 < reached < self.service_level:
            # More people will not do it, so keep only those who make a difference.
            modest = replace(self, service_level=_NEARLY * reached)
            best = modest._descend([best, *starts], progress_between(progress, 0.7, 1))
        return DemandStaffing(
            demand=demand,
            teams={team.name: int(heads) for team, heads in zip(teams, best[:-1], strict=True)},
            agents=self.simulator.counts(best),
            meets_service_level=self._serves(best),
            wages_per_day=self.simulator.wages_per_day(best),
            responses=design.intervals(best),
            unchanged=design.intervals(today),
        )

    def _descend(self, starts: Sequence[Point], progress: Progress) -> Point:
        best = min(starts, key=self._simulated_rank)
        for move in range(_MOST_MOVES):
            nearby = self._moves(best)
            self.design.run(nearby, progress_between(progress, 1 - 0.8**move, 1 - 0.8 ** (move + 1)))
            best, before = min([best, *nearby], key=self._simulated_rank), best
            if best == before:
                break
        return best

    def _proposed(self, demand: float, surfaces: Surfaces) -> list[Point]:
        ranks = {
            point: self._rank(point, {name: y[index] for name, y in surfaces.means.items()}.__getitem__)
            for index, point in enumerate(self.design.space.candidates)
            if point[-1] == demand
        }
        return sorted(ranks, key=ranks.__getitem__)[:2]

    def _moves(self, point: Point) -> list[Point]:
        """One team's headcount moves by one level. Once the service is met, more people only cost."""
        steps = (-1,) if self.goal == "service" and self._serves(point) else (-1, 1)
        return [
            (*point[:axis], factor.levels[index], *point[axis + 1 :])
            for axis, factor in enumerate(self.design.space.factors[:-1])
            for step in steps
            if 0 <= (index := factor.levels.index(point[axis]) + step) < len(factor.levels)
        ]

    def _serves(self, point: Point) -> bool:
        return self.design.mean(point, "on_time_share") >= self.service_level

    def _simulated_rank(self, point: Point) -> tuple[float, ...]:
        return self._rank(point, lambda name: self.design.mean(point, name))

    def _rank(self, point: Point, response: Callable[[str], float]) -> tuple[float, ...]:
        """Lower is better. Where agents cost nothing, fewer are better."""
        wages, heads, on_time = (
            self.simulator.wages_per_day(point),
            sum(point[:-1]),
            response("on_time_share"),
        )
        if self.goal == "profit":
            return wages - response("profit_per_day"), heads
        if on_time < self.service_level:
            return 1, -on_time, response("lead_time_seconds")
        return 0, wages, heads, -on_time


def _warnings(found: Sequence[DemandStaffing], request: ExperimentRequest) -> list[str]:
    warnings = []
    missed = [f"{entry.demand:g}" for entry in found if not entry.meets_service_level]
    if missed and request.goal == "service":
        warnings.append(
            f"No staffing that was tried meets the service level at a demand of {', '.join(missed)}; "
            "try larger counts or other `agents`, or allow more time `within`."
        )
    if request.goal == "profit" and not any(entry.wages_per_day for entry in found):
        warnings.append("No agent has a `cost_per_hour`, so more people cost nothing here.")
    return warnings
