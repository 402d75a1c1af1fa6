"""Reads sales and Tryton's own log of them, whether people or a simulation made them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from app.erp.tryton.records import (
    INVOICE,
    INVOICE_LINE,
    SALE,
    SALE_LINE,
    SHIPMENT,
    UNIT_FIELDS,
    Stamp,
    company_of,
    reference,
)
from app.erp.tryton.rpc import Record, Session

_SALES_A_PAGE = 200
_SALE_FIELDS = (
    *("number", "state", "shipment_state", "party.code", "shipping_date", "untaxed_amount", "invoices"),
    *("reference", "warehouse.code", "shipment_address.country.code", "shipment_method", "invoice_method"),
    *("create_date", "write_date", "create_uid.login", "shipments.state"),
    *("line_lines.product.code", "line_lines.quantity", "line_lines.unit_price", "line_lines.invoice_lines"),
    *(f"line_lines.{field}" for field in UNIT_FIELDS),
)
_TRANSITIONS = {
    (SALE, "state:quotation"): "create_quotation",
    (SALE, "state:cancelled"): "reject_quotation",
    (SALE, "state:confirmed"): "place_order",
    (SHIPMENT, "state:assigned"): "create_delivery",
    (SHIPMENT, "state:packed"): "pack_items",
    (SHIPMENT, "state:done"): "ship_goods",
    (SHIPMENT, "state:cancelled"): "cancel_order",
    (INVOICE, "post"): "create_invoice",  # the button sets the state itself, so no transition is logged
    (INVOICE, "post_batch"): "create_invoice",
    (INVOICE, "state:paid"): "clear_invoice",
}


class SaleEvent(NamedTuple):
    id: str
    transaction: str
    record: str
    time: datetime
    resource: str | None
    reason: str | None = None


@dataclass(frozen=True)
class SaleHistory:
    sale: Record
    events: list[SaleEvent]
    """In the order in which Tryton logged them."""


def read_sales(
    session: Session, domain: list[Any] | None = None, report: Callable[[float], None] | None = None
) -> Iterator[SaleHistory]:
    """The sales of the user's company that match the domain."""
    domain = [("company", "=", company_of(session)), *(domain or ())]
    total, read, last = session.call(SALE, "search_count", domain), 0, 0
    while sales := session.search(SALE, [*domain, ("id", ">", last)], *_SALE_FIELDS, limit=_SALES_A_PAGE):
        yield from _histories(session, sales)
        read, last = read + len(sales), sales[-1]["id"]
        if report:
            report(read / max(total, read))


def _histories(session: Session, sales: list[Record]) -> Iterator[SaleHistory]:
    records = {reference(SALE, sale["id"]): dict(_records_of(sale)) for sale in sales}
    logged = (name for names in records.values() for name in names)
    repriced = [("event", "=", "write"), ("target", "like", "%unit_price%")]
    telling = ["OR", ("target", "in", [target for _, target in _TRANSITIONS]), repriced]
    entries = _by_record(
        session.search_among(
            "ir.model.log", "resource", logged, [telling], "resource", "target", "create_date", "user.login"
        )
    )
    notes = _by_record(session.search_among("ir.note", "resource", records, [], "resource", "message"))
    for sale, (name, subjects) in zip(sales, records.items(), strict=True):
        own = sorted(
            (entry for record in subjects for entry in entries[record]), key=lambda entry: entry["id"]
        )
        stamps = filter(None, (Stamp.in_note(note["message"]) for note in notes[name]))
        yield SaleHistory(sale, _stamped(_sale_events(sale, own, subjects), stamps))


def _records_of(sale: Record) -> Iterator[tuple[str, str]]:
    """Each record whose log matters, and the one that its entries are about."""
    names = [reference(SALE, sale["id"]), *(reference(INVOICE, invoice) for invoice in sale["invoices"])]
    names += [reference(SHIPMENT, shipment["id"]) for shipment in sale["shipments."]]
    yield from zip(names, names, strict=True)
    for line in sale["line_lines."]:
        for billed in line["invoice_lines"]:
            yield reference(INVOICE_LINE, billed), reference(SALE_LINE, line["id"])


def _by_record(entries: Iterable[Record]) -> defaultdict[str, list[Record]]:
    grouped = defaultdict(list)
    for entry in entries:
        grouped[entry["resource"]].append(entry)
    return grouped


def _sale_events(sale: Record, entries: list[Record], subjects: dict[str, str]) -> list[SaleEvent]:
    name = reference(SALE, sale["id"])
    events = [SaleEvent(name, "create_inquiry", name, sale["create_date"], _login(sale["create_uid."]))]
    for entry in entries:
        model = entry["resource"].partition(",")[0]
        transaction = "change_price" if model == INVOICE_LINE else _TRANSITIONS.get((model, entry["target"]))
        if transaction:
            number, subject = reference("ir.model.log", entry["id"]), subjects[entry["resource"]]
            events.append(
                SaleEvent(number, transaction, subject, entry["create_date"], _login(entry["user."]))
            )
    # A shipment that is cancelled and made anew does not cancel the order. Only the last of all does.
    cancellations = [event for event in events if event.transaction == "cancel_order"]
    given_up = sale["shipment_state"] != "exception" and all(
        s["state"] == "cancelled" for s in sale["shipments."]
    )
    return [h for h in events if h not in (cancellations[:-1] if given_up else cancellations)]


def _login(user: Record | None) -> str | None:
    return user["login"] if user else None


def _stamped(events: list[SaleEvent], stamps: Iterable[Stamp]) -> list[SaleEvent]:
    """Applies the simulated times and resources: a transaction's n-th stamp belongs to its n-th event.

    A stamp alone makes no event.
    """
    waiting = defaultdict(list)
    for stamp in stamps:
        for transaction in stamp.transactions:
            waiting[transaction].append(stamp)
    for place, event in enumerate(events):
        if waiting[event.transaction]:
            stamp = waiting[event.transaction].pop(0)
            events[place] = event._replace(time=stamp.timestamp, resource=stamp.resource, reason=stamp.reason)
    return events
