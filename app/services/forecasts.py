"""What becomes of the open orders?"""

from functools import partial

from app.analysis import Forecast, ForecastRequest, forecast, warm_up
from app.experiments.sharing import Spread
from app.services.kinds import JobKind, Run
from app.services.models import require_model
from app.services.situation import Situation
from app.services.subtasks import spread
from app.services.versions import load_with_versions
from app.simulation import Progress


def forecast_in(
    situation: Situation, request: ForecastRequest, progress: Progress, spread: Spread | None = None
) -> Forecast:
    model, state, plan, versions = situation.model, situation.state, situation.plan, situation.versions
    return situation.stamp(
        forecast(model, state, request, plan=plan, versions=versions, progress=progress, spread=spread)
    )


def forecast_orders(run: Run, request: ForecastRequest) -> Forecast:
    """Forecast every open order, and the period ahead.

    Simulates the process from its state at `as_of`, with the orders still to come and any `changes`.
    """
    situation = load_with_versions(run, request.as_of, request.versions)
    return forecast_in(situation, request, run.report, partial(spread, run))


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
