"""The job that forecasts the open orders and the period ahead."""

from functools import partial

from app.analysis import Forecast, ForecastRequest, forecast, warm_up
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions


def forecast_in(
    context: TwinContext,
    request: ForecastRequest,
    progress: Progress,
    parallel_map: ParallelMap | None = None,
) -> Forecast:
    model, state, plan, versions = context.model, context.state, context.plan, context.versions
    return context.stamp(
        forecast(
            model,
            state,
            request,
            plan=plan,
            versions=versions,
            progress=progress,
            spread=parallel_map,
        )
    )


def forecast_orders(attempt: Attempt, request: ForecastRequest) -> Forecast:
    """Forecast every open order, and the period ahead.

    Simulates the process from its state at `as_of`, with the orders still to come and any `changes`.
    """
    context = load_with_versions(attempt, request.as_of, request.versions)
    return forecast_in(context, request, attempt.report, partial(distributed_map, attempt))


FORECAST = JobKind(
    "forecast",
    "forecasts",
    ForecastRequest,
    Forecast,
    forecast_orders,
    role="quote",
    precondition=require_model,
    warm_up=warm_up,
    example={"horizon": "P7D", "quantiles": [0.5, 0.9]},
)
