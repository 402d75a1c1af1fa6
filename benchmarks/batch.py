"""The cost of 1,000 quotes in one batch, in single quotes, as a ratio of CPU times. The target is 20.

The orders differ in profit and release, so no two share their replications. Each is then a probe that
passes all of its tasks in every replication, which on the demo is a hundred times a single quote's tasks.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from statistics import median
from time import process_time

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch, sample_history
from app.discovery import live_state
from app.examples import example_model
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.state import State
from benchmarks import Figures
from benchmarks.cuts import data_set

_NOW = datetime(2026, 1, 5, 9, tzinfo=UTC)


def run() -> Figures:
    demo = example_model("order-to-cash")
    log, snapshot = sample_history(demo, until=_NOW, days=20)
    figures = _cost("demo", demo, live_state(demo, log, as_of=_NOW, snapshot=snapshot))
    data = data_set("olist")
    (cut,) = data.cuts(1)
    shop = data.known.model_at(cut)
    return figures | _cost("olist", shop, live_state(shop, data.known.log_at(cut), as_of=cut))


def _cost(name: str, model: Model, state: State) -> Figures:
    orders = tuple(
        OrderTerms(profit=100 + 2 * n, released_at=state.as_of + timedelta(seconds=n)) for n in range(1000)
    )
    single = median(_seconds(lambda: quote(model, state, QuoteRequest(order=orders[500]))) for _ in range(5))
    batch = _seconds(lambda: quote_batch(model, state, BatchQuoteRequest(orders=orders)))
    return {f"{name}_single_seconds": single, f"{name}_batch_seconds": batch, f"{name}_ratio": batch / single}


def _seconds(work: Callable[[], object]) -> float:
    began = process_time()
    work()
    return process_time() - began
