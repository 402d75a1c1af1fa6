"""Demo data: quotes for past orders, each as of its release, so that promises have outcomes."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import polars as pl

from app.analysis import QuoteRequest
from app.core.errors import InvalidInput
from app.demo import DEMO_TWIN
from app.process.orders import OrderTerms
from app.services.backend import Backend
from app.services.jobs.jobs import submit_job
from app.services.questions.quotes import QUOTE
from app.services.twins.twins import require_twin
from app.store.history.terms import dated_terms
from app.store.twins.models import newest_version

_PROMISES, _PERIOD = 40, timedelta(days=14)
# Left to the other workers, so that neither the start nor a visitor's own quote waits for them.
_BACKGROUND_QUOTE = replace(QUOTE, queue="work")


def add_promises(backend: Backend) -> None:
    """Only for the sample process. The orders are evenly spread, whatever became of them."""
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        model = newest_version(db, twin.id)
        if model is None or model.origin != "sample" or twin.newest_data_at is None:
            return
        orders = dated_terms(db, twin.id).unique("order_id", keep="first", maintain_order=True)
    recent = orders.filter(pl.col("released_at") > twin.newest_data_at - _PERIOD)
    chosen = recent.gather_every(max(1, len(recent) // _PROMISES)).head(_PROMISES)
    for order_id, released_at in chosen["order_id", "released_at"].rows():
        request = QuoteRequest(as_of=released_at, order=OrderTerms(id=order_id), replications=300)
        with suppress(InvalidInput):  # another release asked another question under this key
            submit_job(backend, DEMO_TWIN, _BACKGROUND_QUOTE, request, key=f"demo promise {order_id}")
