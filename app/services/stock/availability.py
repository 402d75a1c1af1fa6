"""What is available to promise of each product, once the open orders have theirs."""

from collections import Counter
from contextlib import suppress
from typing import Annotated

from pydantic import Field
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Name
from app.process.log import terms_in
from app.process.orders import OrderTerms
from app.process.stock.allocation import ProductLedger, allocate, quantities, stock_tasks
from app.process.stock.position import StockReceipt, exact
from app.services.backend import Backend
from app.services.history.commits import terms_known
from app.services.stock.positions import no_stock
from app.services.twins.context import TwinContext
from app.services.twins.states import StateQuery, load_context
from app.services.twins.twins import present_of, require_twin
from app.store.history.stock import add_taken_by_erased, position_dates
from app.store.twins.twins import twin_by_id


class AvailabilityQuery(StateQuery):
    product: Name | None = None
    """A part of the product's name. Case is ignored."""
    limit: Annotated[int, Field(ge=1, le=100_000)] = 1000


class ProductAvailability(Document):
    product: str
    on_hand: float
    """The position's figure, less what orders have taken since, plus punctual receipts that fell due."""
    incoming: float
    demand: float
    """What open orders, committed and held ones too, have yet to take."""
    available_now: float
    """On hand, and not allocated."""
    available_later: float
    """In receipts, and not allocated."""
    to_order: float
    """The demand that neither covers."""
    waiting_orders: int
    """The open orders that what is on hand does not cover."""
    next_receipt: StockReceipt | None
    lead_time_seconds: float | None
    """The mean."""


class StockAvailability(Document):
    as_of: Instant
    position_at: Instant
    model_version: int | None = None
    steps: tuple[str, ...]
    """The tasks that need stock."""
    total: int
    """How many products match."""
    products: tuple[ProductAvailability, ...]
    """Those with the most waiting orders first, then by name."""
    warnings: tuple[str, ...] = ()


def read_availability(backend: Backend, twin_name: str, query: AvailabilityQuery) -> StockAvailability:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    if availability := availability_in(load_context(backend, twin, query.as_of), query):
        return availability
    raise no_stock(twin)


def availability_in(context: TwinContext, query: AvailabilityQuery) -> StockAvailability | None:
    state, stock = context.state, context.state.stock
    if stock is None:
        return None
    shares, ledgers = allocate(context.model, state)
    waiting = Counter(s.ledger.product.product for own in shares.values() for s in own if s.is_short)
    names = [name for name in stock.position.product if (query.product or "").casefold() in name.casefold()]
    shown = sorted(names, key=lambda name: (-waiting[name], name))[: query.limit]
    return StockAvailability(
        as_of=state.as_of,
        position_at=stock.position.as_of,
        model_version=context.model_version,
        steps=sorted(stock_tasks(context.model)),
        total=len(names),
        products=[_view(ledgers.get(n) or ProductLedger(stock, n, state.as_of), waiting[n]) for n in shown],
        warnings=state.warnings,
    )


def keep_what_it_took(backend: Backend, db: Connection, twin_id: int, order_id: str) -> None:
    """For an order that `db` is about to erase, whose goods would otherwise seem to be on the shelf again."""
    with backend.engine.begin() as committed:  # as the twin is before the erasure, which keys the context
        twin = twin_by_id(committed, twin_id)
        if not position_dates(committed, twin_id, present_of(twin)):
            return
    with suppress(InvalidInput):  # with no model, nothing counts as taken
        context = load_context(backend, twin)
        if (stock := context.state.stock) and order_id in stock.served:
            [row] = terms_known(db, twin_id, [order_id], context.state.as_of, context.ahead).to_dicts() or [
                {}
            ]
            add_taken_by_erased(db, twin_id, stock.position.as_of, quantities([OrderTerms(**terms_in(row))]))


def _view(ledger: ProductLedger, waiting_orders: int) -> ProductAvailability:
    beyond_hand, lead_time = max(exact(ledger.claimed - ledger.on_hand), 0), ledger.product.lead_time
    return ProductAvailability(
        product=ledger.product.product,
        on_hand=ledger.on_hand,
        incoming=ledger.incoming,
        demand=exact(ledger.claimed),
        available_now=max(exact(ledger.on_hand - ledger.claimed), 0),
        available_later=max(exact(ledger.incoming - beyond_hand), 0),
        to_order=max(exact(beyond_hand - ledger.incoming), 0),
        waiting_orders=waiting_orders,
        next_receipt=ledger.receipts[0][0] if ledger.receipts else None,
        lead_time_seconds=lead_time.mean if lead_time else None,
    )
