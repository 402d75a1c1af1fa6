"""Routes that search, read, correct and erase orders, and erase names."""

from typing import Annotated

from fastapi import APIRouter, Path, Query
from starlette.convertors import PathConvertor, register_url_convertor

from app.api.access import TheKey, needs
from app.api.parameters import TheBackend, TwinName
from app.core.fields import Name
from app.services.erasure import erasures
from app.services.erasure.erasures import Erased, ErasureOptions, ErasureRequest, Forgotten
from app.services.orders import corrections, lookup
from app.services.orders.corrections import OrderChange, OrderHistory
from app.services.orders.lookup import OrderDetail, OrderPage, OrderQuery
from app.services.twins.states import StateQuery


class _AnyText(PathConvertor):
    regex = r"[\s\S]+"  # `path` stops at a line break


register_url_convertor("text", _AnyText())

router = APIRouter(prefix="/v1/twins/{twin}", tags=["orders"])

OrderId = Annotated[Name, Path(description="Any text, percent-encoded. It may hold slashes.")]


@router.get("/orders")
def search_orders(backend: TheBackend, twin: TwinName, query: Annotated[OrderQuery, Query()]) -> OrderPage:
    """Lists orders with their terms and status, by id, customer, attribute or status. It records nothing."""
    return lookup.search_orders(backend, twin, query)


@router.get("/orders/{order:text}")
def read_order(
    backend: TheBackend, twin: TwinName, order: OrderId, query: Annotated[StateQuery, Query()]
) -> OrderDetail:
    """Returns an order's terms, status, timeline, position and promises. It records nothing."""
    return lookup.read_order(backend, twin, order, query.as_of)


@router.patch("/orders/{order:text}", dependencies=[needs("ingest", or_role="quote")])
def change_order(
    backend: TheBackend, key: TheKey, twin: TwinName, order: OrderId, change: OrderChange
) -> OrderDetail:
    """Changes an order's terms, or holds, resumes or cancels it, from `at` on. Null clears a term.

    A key with the role `quote` may cancel an order that it committed, until the ERP reports it.
    """
    return corrections.change_order(backend, twin, order, change, key)


@router.put("/orders/{order:text}/events", dependencies=[needs("ingest")])
def replace_order_events(
    backend: TheBackend, twin: TwinName, order: OrderId, history: OrderHistory
) -> OrderDetail:
    """Replaces all of an order's events. This is how a wrong event is corrected or removed."""
    return corrections.replace_history(backend, twin, order, history)


@router.delete("/orders/{order:text}")
def delete_order(
    backend: TheBackend, twin: TwinName, order: OrderId, query: Annotated[ErasureOptions, Query()]
) -> Erased:
    """Erases an order for good: its events, terms and promises, and its id in snapshots, plans and jobs."""
    return erasures.delete_order(backend, twin, order, dry_run=query.dry_run)


@router.post("/erasures")
def erase_name(
    backend: TheBackend, twin: TwinName, request: ErasureRequest, query: Annotated[ErasureOptions, Query()]
) -> Erased:
    """Replaces a customer's or an agent's name by a random alias, in stored data and in all that follows."""
    return erasures.erase_name(
        backend, twin, request.model_copy(update={"dry_run": request.dry_run or query.dry_run})
    )


@router.delete("/erasures")
def forget_erased_names(backend: TheBackend, twin: TwinName) -> Forgotten:
    """Deletes the hashes of erased names, so that new data may bring them in again. Stored aliases stay."""
    return erasures.forget_names(backend, twin)
