"""How the what-if changes about stock alter it."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from app.core.errors import InvalidInput, unknown
from app.process.stock.position import ProductStock, Stock, StockReceipt


def product_named(stock: Stock, name: str) -> ProductStock:
    if name not in stock.position.product:
        raise unknown("product", name, stock.position.product)
    return stock.position.product[name]


def with_receipts(
    stock: Stock,
    product: str | None,
    is_meant: Callable[[StockReceipt], bool],
    changed: Callable[[StockReceipt], StockReceipt],
) -> Stock:
    """Changes the receipts that are meant, of one product or of all."""
    entries = [product_named(stock, product)] if product else stock.position.products
    revised = {
        entry.product: entry.model_copy(
            update={"receipts": tuple(changed(r) if is_meant(r) else r for r in entry.receipts)}
        )
        for entry in entries
        if any(map(is_meant, entry.receipts))
    }
    if not revised:
        raise InvalidInput("the stock position has no such receipt")
    return replace(stock, position=stock.position.with_products(revised))


def with_less_on_hand(stock: Stock, product: str, quantity: float, now: datetime) -> Stock:
    """No more can be lost than is there."""
    lost = min(quantity, stock.supply(product_named(stock, product).product, now).on_hand)
    return replace(stock, taken={**stock.taken, product: stock.taken.get(product, 0) + lost})
