"""Analyses such as quotes, forecasts and comparisons: a model and a state in, a document out."""

from app.analysis.learning import learn
from app.analysis.promises.answers import PastOrders
from app.analysis.promises.batch import BatchQuoteRequest, BatchQuotes, quote_batch
from app.analysis.promises.documents import Quote, QuoteRequest
from app.analysis.promises.quote import quote
from app.analysis.sample import sample_history, warm_up
from app.analysis.state_view import StateView, describe_state
from app.analysis.whatif.bottlenecks import BottleneckRequest, Bottlenecks, find_bottlenecks
from app.analysis.whatif.comparison import Comparison, ComparisonRequest, compare
from app.analysis.whatif.forecast import Forecast, ForecastRequest, forecast
from app.analysis.whatif.single_run import Simulation, SimulationRequest, simulate

__all__ = [
    "BatchQuoteRequest",
    "BatchQuotes",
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
    "quote_batch",
    "sample_history",
    "simulate",
    "warm_up",
]
