"""What becomes of the open orders?"""

from app.analysis import Forecast, ForecastRequest, forecast, warm_up
from app.services.kinds import JobKind, Run
from app.services.models import require_model
from app.services.situation import Situation
from app.services.states import load_situation
from app.simulation import Progress


def forecast_in(situation: Situation, request: ForecastRequest, progress: Progress) -> Forecast:
    model, state = situation.model, situation.state
    return situation.stamp(forecast(model, state, request, plan=situation.plan, progress=progress))


def forecast_orders(run: Run, request: ForecastRequest) -> Forecast:
    """Forecast every open order.

    Simulates the process from its state at `as_of`, with the orders still to come.
    """
    return forecast_in(load_situation(run.backend, run.twin, request.as_of), request, run.report)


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
