"""What becomes of the open orders?"""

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
    situation: TwinContext,
    request: ForecastRequest,
    progress: Progress,
    distributed_map: ParallelMap | None = None,
) -> Forecast:
    model, state, plan, versions = situation.model, situation.state, situation.plan, situation.versions
    return situation.stamp(
        forecast(
            model,
            state,
            request,
            plan=plan,
            versions=versions,
            progress=progress,
            spread=distributed_map,
        )
    )


def forecast_orders(run: Attempt, request: ForecastRequest) -> Forecast:
    """Forecast every open order, and the period ahead.

    Simulates the process from its state at `as_of`, with the orders still to come and any `changes`.
    """
    situation = load_with_versions(run, request.as_of, request.versions)
    return forecast_in(situation, request, run.report, partial(distributed_map, run))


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
