"""A packer and the stock of bolts, for the tests of stock."""

from app.process.stock.position import Stock, StockPosition
from tests.building import at, fixed, model, task

PACKING = model([task("pack", fixed(1), needs_stock=True)])


def lines(quantity, product="Bolt", **more):
    return [{"product": name, "quantity": amount} for name, amount in {product: quantity, **more}.items()]


def receipt(quantity, hours, **more):
    return {"quantity": quantity, "expected_at": at(hours).isoformat(), **more}


def product(on_hand, *receipts, name="Bolt", **more):
    return {"product": name, "on_hand": on_hand, "receipts": list(receipts), **more}


def position(*products, hours=0, **more):
    return {"as_of": at(hours).isoformat(), "products": list(products), **more}


def stock(*products, **more):
    return Stock(StockPosition(**position(*products, **more)))


BOLTS = product(10, receipt(20, 72, id="PO-1"), lead_time=fixed(240))
