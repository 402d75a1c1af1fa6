"""The history of Tryton's sales as an object-centric log, and as a twin's events and open orders."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from itertools import dropwhile

import polars as pl

from app.core.fields import EARLIEST_YEAR, LATEST_YEAR
from app.erp.objects import FLOW, RESOURCE, ErpEvent, ErpObject, Ocel
from app.erp.tryton.history import SaleEvent, SaleHistory, read_sales
from app.erp.tryton.records import OPEN_STATES, SALE_LINE, product_name, reference, stock_units
from app.erp.tryton.rpc import Record, Session
from app.process.deadlines import end_of_day
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.orders import MOST_LINES, OrderLine
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.stock.position import exact

_CLOCK_SLACK = timedelta(days=1)
"""For Tryton's clock against ours, and for its transactions that were under way at the last pull."""

_SUBJECTS = {
    "create_inquiry": "inquiry",
    **dict.fromkeys(("create_quotation", "reject_quotation"), "quotation"),
    **dict.fromkeys(("place_order", "change_price", "cancel_order"), "order"),
    **dict.fromkeys(("create_delivery", "pack_items", "ship_goods"), "delivery"),
    "create_invoice": "invoice",
    "clear_invoice": "payment",
}


def ocel_of(histories: Iterable[SaleHistory]) -> Ocel:
    """Sales as an OCEL log. Each becomes an inquiry, a quotation and an order, as far as it got."""
    objects: dict[str, ErpObject] = {}
    events = [event for history in histories for event in _events(history, objects)]
    return Ocel.of(list(objects.values()), events)


def _events(history: SaleHistory, objects: dict[str, ErpObject]) -> Iterator[ErpEvent]:
    latest: dict[str, ErpObject] = {}
    for event in history.events:
        kind = _SUBJECTS[event.transaction]
        sources = [latest[earlier] for earlier in FLOW[: FLOW.index(kind)] if earlier in latest]
        record = history.events[0].record if kind == "order" else event.record
        if (name := f"{kind}:{record}") not in objects:
            items = _items(history, event) if kind == "order" else []
            terms = {"customer": history.sale["party."]["code"], "number": history.sale["number"]}
            document = ErpObject(id=name, type=kind).linked(*sources[-1:], *items)
            objects[name] = document.changed(event.time, **terms) if kind in FLOW[:3] else document
            objects |= {item.id: item for item in items}
        latest[kind] = objects[name]
        items = [
            objects[item]
            for item in latest[kind].related("item")
            if event.transaction == "place_order" or item == f"item:{event.record}"
        ]
        values = {RESOURCE: event.resource, "reason": event.reason}
        yield ErpEvent.of(event.id, event.transaction, event.time, values, [latest[kind], *items, *sources])


def _items(history: SaleHistory, ordered: SaleEvent) -> list[ErpObject]:
    return [
        ErpObject(id=f"item:{reference(SALE_LINE, line['id'])}", type="item").changed(
            ordered.time,
            product=line["product."] and line["product."]["code"],
            quantity=line["quantity"],
            price=line["unit_price"],
        )
        for line in history.sale["line_lines."]
    ]


def pull(
    session: Session,
    as_of: datetime,
    since: datetime | None,
    timezone: str,
    report: Callable[[float], None] | None = None,
) -> tuple[Log, Snapshot]:
    """The open orders, and the events since confirmation of those and of all that were closed `since`."""
    closed = [("state", "=", "done"), *([("write_date", ">=", since - _CLOCK_SLACK)] if since else [])]
    rows, orders, still_open = [], [], []
    for history in read_sales(session, [["OR", ("state", "in", OPEN_STATES), closed]], report):
        events = list(dropwhile(lambda h: h.transaction != "place_order", history.events))
        order = _order(history, (events or history.events)[0].time, timezone)
        rows += [(order.id, h.transaction, h.resource, None, h.time, None) for h in events]
        orders.append(order)
        if history.sale["state"] in OPEN_STATES:
            still_open.append(order)
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(orders))
    return log, Snapshot(as_of=as_of, orders=tuple(still_open))


def _order(history: SaleHistory, released_at: datetime, timezone: str) -> SnapshotOrder:
    sale, day = history.sale, history.sale["shipping_date"]
    is_dated = day and EARLIEST_YEAR < day.year < LATEST_YEAR  # a mistyped year must not stop every pull
    return SnapshotOrder(
        id=sale["number"] or history.events[0].record,
        released_at=released_at,
        customer=sale["party."]["code"],
        due_at=end_of_day(day, timezone) if is_dated else None,
        profit=float(sale["untaxed_amount"]),
        attributes={
            "warehouse": (sale["warehouse."] or {}).get("code"),
            "country": ((sale["shipment_address."] or {}).get("country.") or {}).get("code"),
            **{name: sale[name] for name in ("reference", "shipment_method", "invoice_method")},
        },
        lines=tuple(_lines(sale))[:MOST_LINES],
    )


def _lines(sale: Record) -> Iterator[OrderLine]:
    """The goods to deliver, in the unit of their stock: neither a return, nor text with no product."""
    for line in sale["line_lines."]:
        if (product := line["product."]) and line["quantity"] > 0:
            units, price = stock_units(line), line["unit_price"]
            yield OrderLine(
                product=product_name(product),
                quantity=exact(line["quantity"] * units),
                attributes=None if price is None else {"unit_price": exact(float(price) / units)},
            )
