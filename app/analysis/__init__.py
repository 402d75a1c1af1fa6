"""The questions that a twin answers. Each takes a model and a state, and returns a document."""

from app.analysis.forecast import Forecast, ForecastRequest, forecast
from app.analysis.learning import learn
from app.analysis.overview import StateView, describe_state
from app.analysis.quote import PastOrders, Quote, QuoteRequest, quote
from app.analysis.sample import sample_history, warm_up

__all__ = [
    "Forecast",
    "ForecastRequest",
    "PastOrders",
    "Quote",
    "QuoteRequest",
    "StateView",
    "describe_state",
    "forecast",
    "learn",
    "quote",
    "sample_history",
    "warm_up",
]
