"""Tryton's stock, over all warehouses, as a stock position."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from app.core.fields import EARLIEST_YEAR, LATEST_YEAR
from app.erp.tryton.records import (
    MOVE,
    OPEN_STATES,
    PRODUCT,
    SALE_LINE,
    SHIPMENT,
    UNIT_FIELDS,
    company_of,
    product_name,
    reference,
    stock_units,
)
from app.erp.tryton.rpc import Record, Session
from app.process.deadlines import end_of_day
from app.process.distributions import Distribution, Fixed
from app.process.stock.position import MOST_RECEIPTS, ProductStock, StockPosition, StockReceipt, exact

_A_PAGE = 2000
_COUNTED = [("type", "=", "goods"), ("consumable", "=", False), ("salable", "=", True)]
_OF_COUNTED = [(f"product.{name}", *test) for name, *test in _COUNTED]
_SECURED = ("assigned", "done")


def read_stock(
    session: Session,
    as_of: datetime,
    timezone: str,
    before: StockPosition | None,
    warn: Callable[[str], None] = lambda _: None,
) -> StockPosition:
    """The goods that Tryton counts. What it cannot know, such as how late receipts come, stays as `before`.

    In the twin, an order claims all of its lines until its first `create_delivery`, and nothing after it.
    So on hand is what is free in Tryton, with what the former have reserved, less what the latter still lack.
    """
    if not (products := list(_paged(session, PRODUCT, _COUNTED, "code", "template"))):
        return StockPosition(as_of=as_of, products=())
    zones = _zones(session)
    on_hand, receipts = _free(session, products, zones), defaultdict(list)
    for number, quantity in (*_between_shelves(session, zones), *_of_open_sales(session, zones, warn)):
        on_hand[number] += quantity
    for number, receipt in _receipts(session, zones, timezone, warn):
        receipts[number].append(receipt)
    lead_times, known = _lead_times(session), before.product if before else {}
    entries: dict[str, ProductStock] = {}
    for product in products:
        name, coming = product_name(product), sorted(receipts[product["id"]], key=lambda r: r.expected_at)
        if len(coming) > MOST_RECEIPTS:
            warn(f"Product {name!r} keeps only its first {MOST_RECEIPTS:,} receipts.")
        entries[name] = ProductStock(
            product=name,
            on_hand=exact(on_hand[product["id"]]),
            receipts=coming[:MOST_RECEIPTS],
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


class _Zones(NamedTuple):
    """Where goods are in storage or wait to be put away. In the output zone, they have their order."""

    tops: list[int]
    """None of them lies in another."""
    places: set[int]


def _zones(session: Session) -> _Zones:
    kinds = "storage_location", "input_location", "picking_location"
    warehouses = session.search("stock.location", [("type", "=", "warehouse")], *kinds)
    named = [warehouse[kind] for warehouse in warehouses for kind in kinds if warehouse[kind]]
    inside = list(_paged(session, "stock.location", [("parent", "child_of", named)], "parent"))
    places = {place["id"] for place in inside}
    return _Zones([place["id"] for place in inside if place["parent"] not in places], places)


def _free(session: Session, products: list[Record], zones: _Zones) -> defaultdict[int, float]:
    """Tryton takes an assigned move off its source, and adds it to its target only when it is done."""
    counting = session.with_context(locations=zones.tops, stock_assign=True, with_childs=True)
    found = counting.search_among(PRODUCT, "id", (product["id"] for product in products), [], "quantity")
    return defaultdict(float, {product["id"]: product["quantity"] or 0 for product in found})


def _moves(session: Session, domain: Sequence[object], *fields: str) -> Iterator[Record]:
    own = [("company", "=", company_of(session)), *_OF_COUNTED, *domain]
    return _paged(session, MOVE, own, "product", "internal_quantity", "shipment", *fields)


def _between_shelves(session: Session, zones: _Zones) -> Iterator[tuple[int, float]]:
    """Goods that are assigned to go from one counted place to another are still there for any order."""
    ends = [(end, "child_of", zones.tops, "parent") for end in ("from_location", "to_location")]
    for move in _moves(session, [("state", "=", "assigned"), *ends]):
        if not (move["shipment"] or "").startswith(f"{SHIPMENT},"):
            yield move["product"], move["internal_quantity"]


def _feeding(session: Session, moves: Iterable[Record]) -> defaultdict[int, list[Record]]:
    """By move, those that bring its goods to where it starts: to the output zone, or into transit."""
    names, feeding = (reference(MOVE, move["id"]) for move in moves), defaultdict(list)
    fields = "origin", "state", "internal_quantity", "to_location"
    for move in session.search_among(MOVE, "origin", names, [], *fields):
        feeding[int(move["origin"].partition(",")[2])].append(move)
    return feeding


def _total(moves: Iterable[Record], *states: str) -> float:
    return float(sum(move["internal_quantity"] for move in moves if move["state"] in states))


def _of_open_sales(session: Session, zones: _Zones, warn: Callable[[str], None]) -> list[tuple[int, float]]:
    """What each line adds to what is free, so that the twin's own claim makes it right."""
    wanted = [("sale.company", "=", company_of(session)), ("sale.state", "in", OPEN_STATES)]
    fields = ["quantity", "sale.number", "sale.shipments", *UNIT_FIELDS]
    fields += [
        f"{own}.{name}" for own in ("moves", "moves_ignored") for name in ("state", "internal_quantity")
    ]
    lines = list(_paged(session, SALE_LINE, [*wanted, ("quantity", ">", 0), *_OF_COUNTED], *fields))
    feeding = _feeding(session, (move for line in lines for move in line["moves."]))
    shipments = (reference(SHIPMENT, number) for line in lines for number in line["sale."]["shipments"])
    logged = session.search_among(
        "ir.model.log", "resource", shipments, [("target", "=", "state:assigned")], "resource"
    )
    begun, changes, owed = {entry["resource"] for entry in logged}, [], set()
    for line in lines:
        moves = line["moves."] + [
            pick
            for move in line["moves."]
            if move["state"] in ("staging", "draft")
            for pick in feeding[move["id"]]
            if pick["state"] != "done" or pick["to_location"] not in zones.places
        ]
        if begun.isdisjoint(reference(SHIPMENT, number) for number in line["sale."]["shipments"]):
            changes.append((line["product."]["id"], _total(moves, "assigned")))
            continue
        ordered = line["quantity"] * stock_units(line) - _total(line["moves_ignored."], "cancelled")
        if (lacking := exact(ordered - _total(moves, *_SECURED))) > 0:
            changes.append((line["product."]["id"], -lacking))
            owed.add(line["sale."]["number"])
    if owed:
        warn(
            f"Sales with a back order: {len(owed):,}, such as {min(owed)!r}. What they still lack is taken "
            "off the stock, but their own dates do not wait for it, and may be too early."
        )
    return changes


def _receipts(
    session: Session, zones: _Zones, timezone: str, warn: Callable[[str], None]
) -> Iterator[tuple[int, StockReceipt]]:
    """The planned moves from suppliers, production and transit. One with no date cannot be promised from."""
    bought = [("from_location.type", "in", ["supplier", "production"]), ("to_location.type", "=", "storage")]
    moved = [
        ("from_location.type", "=", "storage"),
        ("from_location", "not child_of", zones.tops, "parent"),
        ("to_location", "child_of", zones.tops, "parent"),
    ]
    moves = list(
        _moves(session, [("state", "in", ["draft", "assigned"]), ["OR", bought, moved]], "planned_date")
    )
    transfers = (move for move in moves if (move["shipment"] or "").startswith("stock.shipment.internal,"))
    feeding, undated = _feeding(session, transfers), []
    for move in moves:
        # What a transfer has yet to assign is still on hand where it starts.
        quantity = (
            _total(feeding[move["id"]], *_SECURED) if move["id"] in feeding else move["internal_quantity"]
        )
        day, name = move["planned_date"], move["shipment"] or reference(MOVE, move["id"])
        if quantity > 0 and day and EARLIEST_YEAR < day.year < LATEST_YEAR:
            yield (
                move["product"],
                StockReceipt(quantity=quantity, expected_at=end_of_day(day, timezone), id=name),
            )
        elif quantity > 0:
            undated.append(name)
    if undated:
        warn(f"Receipts with no planned date are left out: {len(undated):,}, such as {undated[0]!r}.")


def _lead_times(session: Session) -> dict[tuple[int, int | None], Distribution]:
    """By template and variant, that of the preferred supplier. Only the purchase module knows any."""
    if "product_suppliers" not in session.call(PRODUCT, "fields_get", []):
        return {}
    own, used = [("company", "=", company_of(session))], "lead_time_used"  # for the product, or else for all
    suppliers = _paged(session, "purchase.product_supplier", own, "template", "product", used, "sequence")
    return {
        (supplier["template"], supplier["product"]): Fixed(value=supplier[used]["seconds"])
        for supplier in sorted(suppliers, key=lambda s: (s["sequence"] or 0, s["id"]), reverse=True)
        if supplier[used]
    }
