"""Demo data: products and quantities for the sample orders, and their stock."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import polars as pl

from app.core.fields import DAY
from app.core.random_numbers import key_of
from app.process.distributions import Exponential, Lognormal
from app.process.log import Log
from app.process.orders import Order, OrderLine
from app.process.stock.allocation import quantities
from app.process.stock.position import ProductStock, StockPosition, StockReceipt

STOCK_STEP = "reserve-inventory"

# What is on hand beyond the open orders' needs, then the days until a receipt of 100, and the lead time's.
_PRODUCTS = {"Desk": (400, 6, 14), "Chair": (900, 9, 10), "Shelf": (250, 5, 12), "Lamp": (4, 3, 21)}
_SMALLEST = {"light": 1, "standard": 4, "heavy": 10}


def line_for(order_id: str, order_class: str | None) -> OrderLine:
    """Always the same for one id. The heavier classes order more."""
    key, smallest = key_of(order_id), _SMALLEST.get(order_class or "", 1)
    return OrderLine(
        product=list(_PRODUCTS)[key % len(_PRODUCTS)], quantity=smallest + (key >> 8) % (smallest + 2)
    )


def with_lines(log: Log) -> Log:
    rows = log.orders["order_id", "class"].iter_rows()
    lines = [f"[{line_for(*row).model_dump_json(exclude_none=True)}]" for row in rows]
    return replace(log, orders=log.orders.with_columns(lines=pl.Series(lines, dtype=pl.String)))


def stock_for(waiting: Iterable[Order], now: datetime) -> StockPosition:
    """Enough for the orders that have yet to take theirs, but so few lamps that a quote for ten waits."""
    needed = quantities(waiting)
    products = (
        ProductStock(
            product=name,
            on_hand=needed.get(name, 0) + spare,
            receipts=[StockReceipt(id=f"PO-{number}", quantity=100, expected_at=now + timedelta(days=days))],
            lead_time=Lognormal(mean=lead_time * DAY, std=lead_time * DAY / 5),
        )
        for number, (name, (spare, days, lead_time)) in enumerate(_PRODUCTS.items(), 4501)
    )
    return StockPosition(as_of=now, products=tuple(products), receipt_delay=Exponential(mean=DAY / 2))
