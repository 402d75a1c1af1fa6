"""Monte Carlo forecast of each open order's completion, and of the process's performance over a period."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from app.analysis.prediction.dates import Prediction, predict
from app.analysis.prediction.days import delivery_at
from app.analysis.question import Levels, ReplicationCount
from app.analysis.runs.performance import Performance, instants_of, performance_of, require_room_for_series
from app.analysis.runs.period import (
    InitialState,
    PeriodAnswer,
    PeriodQuestion,
    Points,
    unfinished_warnings,
    variants_of,
    warnings_of,
    watching_all,
)
from app.analysis.runs.runner import VariantRunner
from app.analysis.sampling.samples import Sampling, SimulationMethod
from app.analysis.scenarios.builder import ScenarioChanges, Versions
from app.analysis.scenarios.overload import overload_warnings
from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.core.parallel import ParallelMap
from app.core.progress import Progress, ignore_progress, progress_between
from app.core.statistics import interval_warnings, quantiles_of
from app.process.labels import label_of, step_behind
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.state import State
from app.simulation import Kernel, Plan, Scenario, Setup

_MOST_SAMPLES = 50_000_000
_TRACED = 100
"""So many replications tell where each order waits longest, within about a tenth of that wait."""


class ForecastRequest(ScenarioChanges, PeriodQuestion):
    replications: ReplicationCount = 400
    quantiles: Levels = (0.1, 0.5, 0.9)
    points: Points = 49
    """How many evenly spaced instants the series have."""
    method: SimulationMethod = "auto"
    """As for a quote. It bears on the dates of the open orders, and not on the period's figures."""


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
    runner = VariantRunner([variant], series_of_agents=True)
    results = runner.run(replications, progress_between(progress, 0, 0.5), spread)
    followed = watching_all(scenario)
    if request.horizon is not None:
        followed = replace(followed, horizon=(request.warm_up or 0) + request.horizon)
    sampling = Sampling(request.replications, request.method, max(request.quantiles))
    prediction = predict(followed, sampling, progress_between(progress, 0.5, 1)) if known else None
    doubts = (*(prediction.doubts if prediction else ()), *overload_warnings(scenario))
    return Forecast(
        as_of=state.as_of,
        seed=request.seed,
        warnings=(
            *warnings_of(variant, doubts),
            *(prediction.warnings if prediction else ()),
            *unfinished_warnings(results.variants[0]),
            *interval_warnings(request.replications),
        ),
        horizon_seconds=period.horizon,
        warm_up_seconds=period.warm_up,
        replications=request.replications,
        instants=instants_of(variant),
        orders=tuple(_orders(followed, prediction, request.quantiles)) if prediction else (),
        **performance_of(variant.setup, results.variants[0], request.quantiles),
    )


def _mean_waits(setup: Setup, replications: int) -> dict[str, Floats]:
    """For each watched order, the seconds that it has yet to wait at each node."""
    kernel, waits = Kernel(setup, tracing=True), np.zeros((len(setup.orders), len(setup.nodes)))
    count = min(replications, 2 if setup.opening.copies else _TRACED)
    for replication in range(count):
        stays = kernel.trace(replication).stays
        stays = stays[stays["order"] < len(waits)]
        until = np.minimum(np.minimum(stays["started_at"], stays["ended_at"]), setup.opening.horizon)
        np.add.at(
            waits, (stays["order"], stays["node"]), (until - stays["since"].clip(min=0)).clip(min=0) / count
        )
    if copies := setup.opening.copies:
        first = setup.orders.index(name := next(iter(setup.scenario.watch)))
        return {name.rpartition("\0")[0]: waits[first : first + copies].mean(axis=0)}
    return dict(zip(setup.orders, waits.round(3), strict=True))


def _orders(scenario: Scenario, prediction: Prediction, levels: Sequence[float]) -> Iterator[OrderForecast]:
    model, state, times, lost_share = scenario.model, scenario.state, prediction.times, prediction.lost
    quantiles, raw = (quantiles_of(each, levels).T.tolist() for each in (times, prediction.simulated))
    due = np.array([seconds_after(state.as_of, entry.order.due_at) for entry in state.orders])
    open_share = ((prediction.simulated == inf).mean(axis=0) - lost_share).clip(min=0)
    # An order that is unfinished at a horizon before its due date may yet be on time.
    late_share = (times > due).mean(axis=0) - open_share * (due > scenario.horizon)
    waits_of = _mean_waits(prediction.samples.setup, len(times))
    for serial, entry in enumerate(state.orders):
        waits = waits_of.get(entry.order.id, np.zeros(1))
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
            longest_wait_seconds=waits.max(),
        )
