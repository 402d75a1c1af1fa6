"""The questions that a twin answers. Each takes a model and a state, and returns a document."""

from app.analysis.bottlenecks import BottleneckRequest, Bottlenecks, find_bottlenecks
from app.analysis.comparison import Comparison, ComparisonRequest, compare
from app.analysis.forecast import Forecast, ForecastRequest, forecast
from app.analysis.learning import learn
from app.analysis.overview import StateView, describe_state
from app.analysis.quote import PastOrders, Quote, QuoteRequest, quote
from app.analysis.sample import sample_history, warm_up
from app.analysis.single_run import Simulation, SimulationRequest, simulate

__all__ = [
    "BottleneckRequest",
    "Bottlenecks",
    "Comparison",
    "ComparisonRequest",
    "Forecast",
    "ForecastRequest",
    "PastOrders",
    "Quote",
    "QuoteRequest",
    "Simulation",
    "SimulationRequest",
    "StateView",
    "compare",
    "describe_state",
    "find_bottlenecks",
    "forecast",
    "learn",
    "quote",
    "sample_history",
    "simulate",
    "warm_up",
]
