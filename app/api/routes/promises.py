"""Routes for promise outcomes, the feed of order dates, accuracy and drift."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.api.parameters import TheBackend, TwinName
from app.services.order_dates import feed
from app.services.order_dates.feed import OrderDatePage, OrderDateQuery
from app.services.questions import accuracy, promises
from app.services.questions.accuracy import Accuracy, AccuracyQuery
from app.services.questions.promises import PromisePage, PromiseQuery

router = APIRouter(prefix="/v1/twins/{twin}", tags=["promises"])


@router.get("/promises")
def list_promises(
    backend: TheBackend, twin: TwinName, query: Annotated[PromiseQuery, Query()]
) -> PromisePage:
    """Every quote for an identified order, and how it has turned out."""
    return promises.list_promises(backend, twin, query)


@router.get("/order-dates")
def read_order_dates(
    backend: TheBackend, twin: TwinName, query: Annotated[OrderDateQuery, Query()]
) -> OrderDatePage:
    """The changes to open orders' expected date, 90% date and chance, each with its reason.

    Keep `next_cursor` and resume from it. After a 410, start again without one.
    """
    return feed.read_order_dates(backend, twin, query)


@router.get("/accuracy")
def read_accuracy(backend: TheBackend, twin: TwinName, query: Annotated[AccuracyQuery, Query()]) -> Accuracy:
    """Promises kept against promises made, and drift in arrivals, durations and routing."""
    return accuracy.read_accuracy(backend, twin, query)
