"""Tryton's stock, over all warehouses, as a stock position."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from app.core.fields import EARLIEST_YEAR, LATEST_YEAR
from app.erp.tryton.records import company_of, reference
from app.erp.tryton.rpc import Record, Session
from app.process.deadlines import end_of_day
from app.process.distributions import Distribution, Fixed
from app.process.stock.position import MOST_RECEIPTS, ProductStock, StockPosition, StockReceipt

_PRODUCT = "product.product"
_A_PAGE = 2000


def read_stock(
    session: Session, as_of: datetime, timezone: str, before: StockPosition | None
) -> StockPosition:
    """The goods that Tryton counts. What it cannot know, such as how late receipts come, stays as `before`.

    Goods that are assigned to a shipment are not on hand: their order has begun `create_delivery`.
    """
    counted = [("type", "=", "goods"), ("consumable", "=", False), ("salable", "=", True)]
    if not (products := list(_paged(session, _PRODUCT, counted, "code", "template"))):
        return StockPosition(as_of=as_of, products=())
    on_hand, receipts = _on_hand(session, products), _receipts(session, timezone)
    lead_times, known = _lead_times(session), before.product if before else {}
    entries: dict[str, ProductStock] = {}
    for product in products:
        name = product["code"] or reference(_PRODUCT, product["id"])
        entries[name] = ProductStock(
            product=name,
            on_hand=on_hand.get(product["id"], 0),
            receipts=receipts[product["id"]][:MOST_RECEIPTS],
            lead_time=lead_times.get((product["template"], product["id"]))
            or lead_times.get((product["template"], None))
            or (known[name].lead_time if name in known else None),
        )
    position = StockPosition(as_of=as_of, products=tuple(entries.values()))
    return position.with_delays_of(before) if before else position


def _paged(session: Session, model: str, domain: Sequence[object], *fields: str) -> Iterator[Record]:
    last = 0
    while page := session.search(model, [*domain, ("id", ">", last)], *fields, limit=_A_PAGE):
        yield from page
        last = page[-1]["id"]


def _on_hand(session: Session, products: list[Record]) -> dict[int, float]:
    """In storage or waiting to be put away; not in the output zone, where goods have their order."""
    warehouses = session.search(
        "stock.location", [("type", "=", "warehouse")], "storage_location", "input_location"
    )
    storage = [warehouse["storage_location"] for warehouse in warehouses]
    outside_storage = [
        ("id", "in", [w["input_location"] for w in warehouses]),
        ("parent", "not child_of", storage),
    ]
    zones = {*storage, *(zone["id"] for zone in session.search("stock.location", outside_storage))}
    counting = session.with_context(locations=sorted(zones), stock_assign=True, with_childs=True)
    found = counting.search_among(_PRODUCT, "id", (product["id"] for product in products), [], "quantity")
    return {product["id"]: product["quantity"] or 0 for product in found}


def _receipts(session: Session, timezone: str) -> dict[int, list[StockReceipt]]:
    """The planned moves from suppliers and production. One with no date cannot be promised from."""
    coming: list[object] = [
        ("company", "=", company_of(session)),
        ("state", "in", ["draft", "assigned"]),
        ("from_location.type", "in", ["supplier", "production"]),
        ("to_location.type", "=", "storage"),
        ("planned_date", "!=", None),
    ]
    receipts = defaultdict(list)
    for move in _paged(
        session, "stock.move", coming, "product", "internal_quantity", "planned_date", "shipment"
    ):
        if EARLIEST_YEAR < move["planned_date"].year < LATEST_YEAR and move["internal_quantity"] > 0:
            receipts[move["product"]].append(
                StockReceipt(
                    quantity=move["internal_quantity"],
                    expected_at=end_of_day(move["planned_date"], timezone),
                    id=move["shipment"] or reference("stock.move", move["id"]),
                )
            )
    return receipts


def _lead_times(session: Session) -> dict[tuple[int, int | None], Distribution]:
    """By template and variant, that of the preferred supplier. Only the purchase module knows any."""
    if "product_suppliers" not in session.call(_PRODUCT, "fields_get", []):
        return {}
    dated: list[object] = [("company", "=", company_of(session)), ("lead_time", "!=", None)]
    suppliers = _paged(
        session, "purchase.product_supplier", dated, "template", "product", "lead_time", "sequence"
    )
    return {
        (supplier["template"], supplier["product"]): Fixed(value=supplier["lead_time"]["seconds"])
        for supplier in sorted(suppliers, key=lambda s: (s["sequence"] or 0, s["id"]), reverse=True)
    }
