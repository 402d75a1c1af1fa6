"""Monte Carlo forecast of each open order's completion, and of the process's performance over a period."""

from collections.abc import Iterator
from math import inf

import numpy as np

from app.analysis.promises.completions import predicted, predictor_warnings
from app.analysis.promises.days import as_logged, delivery_at
from app.analysis.question import Levels, ReplicationCount
from app.analysis.reduction.pilot import without_negligible
from app.analysis.reduction.samples import Sampling, SimulationMethod
from app.analysis.runs.performance import Performance, instants_of, performance_of, require_room_for_series
from app.analysis.runs.period import (
    InitialState,
    Period,
    PeriodAnswer,
    PeriodQuestion,
    Points,
    unfinished_warnings,
    variants_of,
    warnings_of,
    watching_all,
)
from app.analysis.runs.runner import RunResults, Variant, VariantRunner
from app.analysis.scenarios.builder import ScenarioChanges, Versions
from app.analysis.scenarios.overload import overload_warnings
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import interval_warnings, quantiles_of
from app.process.labels import label_of, step_behind
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.state import State
from app.simulation import Plan, Scenario, set_up

_MOST_SAMPLES = 50_000_000


class ForecastRequest(ScenarioChanges, PeriodQuestion):
    replications: ReplicationCount = 400
    quantiles: Levels = (0.1, 0.5, 0.9)
    points: Points = 49
    """How many evenly spaced instants the series have."""
    method: SimulationMethod = "auto"
    """As for a quote. It bears only on the orders that outlast the period."""


class OrderForecast(Document):
    id: str
    completion_at: tuple[Instant | None, ...]
    """For each quantile. Null where the order is lost, or not done within a `horizon` that was asked for."""
    raw_completion_at: tuple[Instant | None, ...]
    """As simulated, before the model's predictor or calibration."""
    due_at: Instant | None
    late_probability: float | None
    """That it is not delivered by its due date, lost orders included. Null without a due date."""
    lost_probability: float
    unfinished_probability: float
    """That it is still open at the horizon."""
    longest_wait_step: str | None
    """The task or delay at which it has the longest wait ahead, on average. Null if it never waits."""
    longest_wait_name: str | None = None
    """The activity for which it waits there."""
    longest_wait_seconds: float


class Forecast(Performance, PeriodAnswer):
    replications: int
    instants: tuple[Instant, ...]
    orders: tuple[OrderForecast, ...]


def forecast(
    model: Model,
    state: State,
    request: ForecastRequest,
    *,
    plan: Plan | None = None,
    versions: Versions | None = None,
    progress: Progress | None = None,
    spread: ParallelMap | None = None,
) -> Forecast:
    """Simulates from `state`, and returns completion quantiles by order, and measures, loads and series.

    Without a `horizon`, each open order is followed to its end, also past the period that is measured.
    `spread` maps chunks of replications over workers.
    """
    live = InitialState(model, state, plan, versions or {})
    scenario, progress = live.scenario(request, request), progress or ignore_progress
    if (known := len(scenario.state.orders)) * request.replications > _MOST_SAMPLES:
        raise InvalidInput(
            f"the quantiles of {known:,} orders would not fit in memory; "
            f"ask for at most {_MOST_SAMPLES // known:,} replications"
        )
    initial, replications = live.refilled(request), range(request.replications)
    measured = initial.scenario(request, request) if initial.refill else scenario
    period = initial.period(request, [measured])
    (variant,) = variants_of([measured], period, request.points)
    require_room_for_series([variant], request.quantiles)
    if initial.refill:  # the few orders that are open are not in the warm-up, and get a run of their own
        runner = VariantRunner([variant], series_of_agents=True)
        results = runner.run(replications, progress_between(progress, 0, 0.8), spread)
        (own,) = variants_of([scenario], Period(None, period.horizon))
        follower = _follower(own, scenario, request)
        followed = follower.run(replications, progress_between(progress, 0.8, 1), spread) if known else None
    else:
        results = followed = _follower(variant, scenario, request).run(replications, progress, spread)
    orders = _orders(scenario, followed, request) if followed else ()
    return Forecast(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(
            *warnings_of(variant, overload_warnings(scenario)),
            *predictor_warnings(scenario.state),
            *unfinished_warnings(results.variants[0]),
            *interval_warnings(request.replications),
        ),
        horizon_seconds=period.horizon,
        warm_up_seconds=period.warm_up,
        replications=request.replications,
        instants=instants_of(variant),
        orders=tuple(orders),
        **performance_of(variant.setup, results.variants[0], request.quantiles),
    )


def _follower(variant: Variant, scenario: Scenario, request: ForecastRequest) -> VariantRunner:
    extended = set_up(watching_all(scenario)) if request.horizon is None and scenario.state.orders else None
    if extended and Sampling(request.replications, request.method).may_approximate(scenario.model):
        extended = without_negligible(extended, request.replications)
    return VariantRunner([variant], series_of_agents=True, follows_orders=True, extended=extended)


def _orders(scenario: Scenario, results: RunResults, request: ForecastRequest) -> Iterator[OrderForecast]:
    model, state, levels = scenario.model, scenario.state, request.quantiles
    horizon = scenario.horizon if request.horizon is None else (request.warm_up or 0) + request.horizon
    simulated = np.concatenate(results.completions)
    lost, unfinished = simulated == -inf, simulated == inf
    simulated[lost] = inf
    completions = predicted(watching_all(scenario), simulated)
    simulated = as_logged(simulated, model, state)
    quantiles, raw = (quantiles_of(times, levels).T.tolist() for times in (completions, simulated))
    due = np.array([seconds_after(state.as_of, entry.order.due_at) for entry in state.orders])
    lost_share, open_share = lost.mean(axis=0), unfinished.mean(axis=0)
    # An order that is unfinished at a horizon before its due date may yet be on time.
    late_share = (completions > due).mean(axis=0) - open_share * (due > horizon)
    for serial, (entry, waits) in enumerate(zip(state.orders, results.waits, strict=True)):
        yield OrderForecast(
            id=entry.order.id,
            completion_at=tuple(
                delivery_at(state.as_of, seconds, model, state.timezone) for seconds in quantiles[serial]
            ),
            raw_completion_at=tuple(
                delivery_at(state.as_of, seconds, model, state.timezone) for seconds in raw[serial]
            ),
            due_at=entry.order.due_at,
            late_probability=max(late_share[serial], 0) if entry.order.due_at else None,
            lost_probability=lost_share[serial],
            unfinished_probability=open_share[serial],
            longest_wait_step=model.nodes[waits.argmax()].id if waits.any() else None,
            longest_wait_name=label_of(step_behind(model, model.nodes[waits.argmax()].id))
            if waits.any()
            else None,
            longest_wait_seconds=waits.max() / 1000 / results.replications,
        )
