"""The cost of 1,000 quotes in one batch, in single quotes, as a ratio of CPU times. The target is 20.

The orders differ in profit and release, so no two are of one kind. They have no attributes, so those with
nearly the same dates share a probe. `olist_labelled` gives each a real order's attributes, and few can.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import cycle
from statistics import median
from time import process_time

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch, sample_history
from app.discovery import live_state
from app.examples import example_model
from app.process.log import terms_in
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.state import State
from benchmarks import Figures
from benchmarks.cuts import data_set

_NOW = datetime(2026, 1, 5, 9, tzinfo=UTC)
_ORDERS = 1000


def run() -> Figures:
    demo = example_model("order-to-cash")
    log, snapshot = sample_history(demo, until=_NOW, days=20)
    state = live_state(demo, log, as_of=_NOW, snapshot=snapshot)
    figures = _cost("demo", demo, state, [OrderTerms()])
    data = data_set("olist")
    (cut,) = data.cuts(1)
    shop, log = data.known.model_at(cut), data.known.log_at(cut)
    state = live_state(shop, log, as_of=cut)
    rows = log.orders.tail(_ORDERS).iter_rows(named=True)
    labelled = [OrderTerms(attributes=OrderTerms(**terms_in(row)).attributes) for row in rows]
    figures |= _cost("olist", shop, state, [OrderTerms()])
    return figures | _cost("olist_labelled", shop, state, labelled)


def _cost(name: str, model: Model, state: State, patterns: list[OrderTerms]) -> Figures:
    orders = tuple(
        terms.model_copy(update={"profit": 100.0 + 2 * n, "released_at": state.as_of + timedelta(seconds=n)})
        for n, terms in zip(range(_ORDERS), cycle(patterns))
    )
    single = median(_seconds(lambda: quote(model, state, QuoteRequest(order=orders[500]))) for _ in range(5))
    request = BatchQuoteRequest(orders=orders)
    batch = median(_seconds(lambda: quote_batch(model, state, request)) for _ in range(3))
    return {f"{name}_single_seconds": single, f"{name}_batch_seconds": batch, f"{name}_ratio": batch / single}


def _seconds(work: Callable[[], object]) -> float:
    began = process_time()
    work()
    return process_time() - began
