"""Carries out each order-to-cash transaction in Tryton, by the steps that a user would take.

Every call to Tryton commits by itself. So when an execution is resumed, each of its steps first looks
whether its effect is there already.
"""

import re
from collections.abc import Callable
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

from app.erp.transactions import TRANSACTIONS, Commission, MasterData, Omission, Values, required
from app.erp.transformation import Execution
from app.erp.tryton.master import MasterRecords
from app.erp.tryton.records import INVOICE, INVOICE_LINE, SALE, SHIPMENT, Stamp, company_of, reference
from app.erp.tryton.rpc import Declined, Record, Session

_STATES = {
    SALE: ("draft", "quotation", "confirmed", "processing", "done", "cancelled"),
    SHIPMENT: ("draft", "waiting", "assigned", "picked", "packed", "shipped", "done", "cancelled"),
    INVOICE: ("draft", "validated", "posted", "paid", "cancelled"),
}
_MODELS = {"inquiry": SALE, "quotation": SALE, "order": SALE, "delivery": SHIPMENT, "invoice": INVOICE}


class TrytonErp:
    def __init__(self, session: Session, timezone: str = "UTC") -> None:
        self.session, self.master, self.zone = session, MasterRecords(session), ZoneInfo(timezone)
        self.company = company_of(session)

    def provide(self, master_data: MasterData) -> None:
        self.master.provide(master_data)

    def execute(self, execution: Execution, key: str, resumed: bool) -> str | None:
        workflow = _SaleWorkflow(self, execution, key, resumed)
        try:
            step: Callable[[], str | None] = getattr(workflow, execution.transaction)
            created = step()
        except Declined as error:
            raise Commission(str(error)) from None
        workflow.leave_stamp()
        return created


class TrytonDryRun:
    """A dry run. Tryton cannot take a step back, so this only reads: values, master data and records."""

    def __init__(self, erp: TrytonErp) -> None:
        self._erp, self._promised = erp, MasterData()
        self._created: set[str | None] = set()

    def provide(self, master_data: MasterData) -> None:
        self._promised = master_data

    def execute(self, execution: Execution, key: str, resumed: bool) -> str | None:
        values, signature = Values.of(execution.parameters), TRANSACTIONS[execution.transaction]
        is_sale = "customer" in signature.values
        sources = {
            kind: getattr(values, kind) for kind in signature.uses if getattr(values, kind) or not is_sale
        }
        for kind, name in sources.items():
            if name not in self._created:
                _record_named(self._erp, kind, name)
        if not sources:
            if (customer := required(values.customer, "customer")) not in self._promised.customers:
                self._erp.master.customer(customer)
            for product in (name for name, _ in values.lines() if name not in self._promised.products):
                self._erp.master.product(product)
        if signature.creates is None:
            return None
        self._created.add(name := f"{signature.creates} {len(self._created) + 1} of the dry run")
        return name


def _record_named(erp: TrytonErp, kind: str, name: str | None) -> int:
    model = _MODELS[kind]
    number = re.fullmatch(rf"{re.escape(model)},([0-9]{{1,9}})", required(name, kind))
    if not number or not erp.session.search(
        model, [("id", "=", int(number[1])), ("company", "=", erp.company)]
    ):
        raise Omission(f"Tryton has no {kind} {name!r}; one that exists is named like '{model},12'")
    return int(number[1])


class _SaleWorkflow:
    """Carries out one execution. Its public methods are named after the transactions."""

    _sale: int

    def __init__(self, erp: TrytonErp, execution: Execution, key: str, resumed: bool) -> None:
        self._erp, self._session, self._execution = erp, erp.session, execution
        self._key, self._resumed = key, resumed
        self._values = Values.of(execution.parameters)
        self._today: date = execution.timestamp.astimezone(erp.zone).date()
        self._implied: tuple[str, ...] = ()

    def create_inquiry(self) -> str:
        self._enter_sale()
        return reference(SALE, self._sale)

    def create_quotation(self) -> str:
        if self._values.inquiry:
            self._follow("inquiry")
        else:
            self._enter_sale("create_inquiry")
        self._quote()
        return reference(SALE, self._sale)

    def reject_quotation(self) -> None:
        self._press(SALE, self._find("quotation"), "cancel", "quotation", "cancelled")

    def place_order(self) -> str:
        if self._values.quotation:
            self._follow("quotation")
        else:
            self._enter_sale("create_inquiry", "create_quotation")
            self._quote()
        due = self._values.due_at and self._values.due_at.astimezone(self._erp.zone).date()
        self._press(
            SALE, self._sale, "confirm", "quotation", "confirmed", sale_date=self._today, shipping_date=due
        )
        if self._read(SALE, self._sale, "state") == "confirmed":  # a server with a queue would do this later
            self._session.call(SALE, "process", [self._sale])
        return reference(SALE, self._sale)

    def change_price(self) -> None:
        """A confirmed sale is fixed, so the price is changed on its invoice, a draft until posted."""
        code, price = required(self._values.product, "product"), required(self._values.price, "price")
        on_order = [
            ("invoice", "in", self._read(SALE, self._find("order"), "invoices")),
            ("product.code", "=", code),
        ]
        lines = self._session.search(INVOICE_LINE, on_order, "unit_price")
        if not lines:
            raise Omission(f"{self._values.order} has no invoice line of product {code!r}")
        if not (self._resumed and all(line["unit_price"] == price for line in lines)):
            self._session.call(INVOICE_LINE, "write", [line["id"] for line in lines], {"unit_price": price})

    def cancel_order(self) -> None:
        """Cancels the shipment and the draft invoice, and tells the sale not to make new ones."""
        sale = self._find("order")
        required(self._values.reason, "reason")
        shipment, invoice = self._newest(SHIPMENT, "shipments"), self._newest(INVOICE, "invoices")
        for model, record, too_late in ((SHIPMENT, shipment, "shipped"), (INVOICE, invoice, "posted")):
            state = self._read(model, record, "state")
            if state != "cancelled" and _has_reached(model, state, too_late):  # an administrator could, still
                raise Commission(f"{reference(model, record)} is {state}, so its sale cannot be cancelled")
        self._press(SHIPMENT, shipment, "cancel", "draft", "cancelled")
        self._press(INVOICE, invoice, "cancel", "draft", "cancelled")
        moves = self._read(SALE, sale, "moves")
        for document, kind, records in (("shipment", "moves", moves), ("invoice", "invoices", [invoice])):
            answer = {f"domain_{kind}": records, f"ignore_{kind}": records, f"recreate_{kind}": []}
            if self._read(SALE, sale, f"{document}_state") == "exception" or not self._resumed:
                self._session.wizard(
                    f"sale.handle.{document}.exception", (SALE, sale), {"handle": {"ask": answer}}
                )

    def create_delivery(self) -> str:
        """Tryton drafts the shipment with the order. It becomes a delivery when stock is assigned to it."""
        self._find("order")
        shipment = self._newest(SHIPMENT, "shipments")
        state = self._read(SHIPMENT, shipment, "state")
        if _has_reached(SHIPMENT, state, "assigned") and not (self._resumed and state == "assigned"):
            raise Commission(f"the shipment of {self._values.order} is {state} already")
        if state == "draft":
            self._session.call(SHIPMENT, "wait", [shipment])
        self._press(SHIPMENT, shipment, "assign_try", "waiting", "assigned", effective_date=self._today)
        return reference(SHIPMENT, shipment)

    def pack_items(self) -> None:
        shipment = self._find("delivery")
        if self._read(SHIPMENT, shipment, "state") == "assigned" and self._read(
            SHIPMENT, shipment, "inventory_moves"
        ):
            self._press(SHIPMENT, shipment, "pick", "assigned", "picked", effective_date=self._today)
        self._press(SHIPMENT, shipment, "pack", "assigned", "packed")

    def ship_goods(self) -> None:
        self._press(SHIPMENT, self._find("delivery"), "do", "packed", "done", effective_date=self._today)

    def create_invoice(self) -> str:
        self._find("delivery")
        invoice = self._newest(INVOICE, "invoices")
        if (state := self._read(INVOICE, invoice, "state")) == "posted" and not self._resumed:
            raise Commission(f"{reference(INVOICE, invoice)} is {state} already")
        self._press(INVOICE, invoice, "post", "draft", "posted", invoice_date=self._today)
        return reference(INVOICE, invoice)

    def clear_invoice(self) -> str:
        invoice = self._find("invoice")
        [owed] = self._session.search(
            INVOICE, [("id", "=", invoice)], "state", "amount_to_pay", "party", "currency", "account"
        )
        if owed["state"] == "posted":
            self._pay(owed)
        elif not (self._resumed and owed["state"] == "paid"):
            refusal = Commission if _has_reached(INVOICE, owed["state"], "paid") else Omission
            raise refusal(f"{self._values.invoice} is {owed['state']}, and only a posted invoice can be paid")
        return f"payment of {self._values.invoice}"

    def leave_stamp(self) -> None:
        stamp = Stamp(
            written_by="Ordertwin",
            key=self._key,
            transactions=(*self._implied, self._execution.transaction),
            timestamp=self._execution.timestamp,
            resource=self._execution.resource,
            reason=self._values.reason,
        )
        note = {"resource": reference(SALE, self._sale), "message": stamp.model_dump_json()}
        if not (
            self._resumed and self._session.search("ir.note", [(name, "=", note[name]) for name in note])
        ):
            self._session.create("ir.note", **note)

    def _find(self, kind: str) -> int:
        record = _record_named(self._erp, kind, getattr(self._values, kind))
        field = {SALE: "id", SHIPMENT: "shipments", INVOICE: "invoices"}[_MODELS[kind]]
        sales = self._session.search(SALE, [(field, "in", [record])], limit=1)
        if not sales:
            raise Omission(f"{getattr(self._values, kind)} belongs to no sale")
        self._sale = sales[0]["id"]
        return record

    def _follow(self, kind: str) -> None:
        """An inquiry, its quotation and its order are one sale, so they cannot differ."""
        [sale] = self._session.search(
            SALE,
            [("id", "=", self._find(kind))],
            "party.code",
            "line_lines.quantity",
            "line_lines.product.code",
        )
        given, lines = self._values, sale["line_lines."]
        products = [line["product."] and line["product."]["code"] for line in lines]
        if (
            given.customer not in (None, sale["party."]["code"])
            or list(given.products) not in ([], products)
            or list(map(float, given.quantities)) not in ([], [line["quantity"] for line in lines])
        ):
            raise Commission(f"in Tryton a sale keeps the customer, products and quantities of its {kind}")

    def _enter_sale(self, *implied: str) -> None:
        self._implied = implied
        marker = f"Ordertwin {self._key}"
        if self._resumed and (entered := self._session.search(SALE, [("reference", "=", marker)])):
            self._sale = entered[0]["id"]
            return
        party = self._erp.master.customer(required(self._values.customer, "customer"))
        self._sale = self._session.create(
            SALE,
            reference=marker,
            party=party["id"],
            invoice_address=_address(party, "invoice"),
            shipment_address=_address(party, "delivery"),
            invoice_method="order",
            shipment_method="order",
            lines=[
                ("create", [self._line(code, float(quantity)) for code, quantity in self._values.lines()])
            ],
        )

    def _line(self, code: str, quantity: float) -> Record:
        product = self._erp.master.product(code)
        line = {"type": "line", "product": product["id"], "quantity": quantity, "unit": product["sale_uom"]}
        return line | {"unit_price": product["list_price_used"]}

    def _quote(self) -> None:
        self._press(SALE, self._sale, "quote", "draft", "quotation", quotation_date=self._today)

    def _pay(self, invoice: Record) -> None:
        if self._values.amount not in (None, invoice["amount_to_pay"]):
            raise Commission(f"an invoice in Tryton is cleared whole, and {invoice['amount_to_pay']} is open")
        methods = self._session.search(
            "account.invoice.payment.method", [("company", "=", self._erp.company)], limit=1
        )
        if not methods:
            raise Omission("Tryton has no invoice payment method for this company")
        form = {
            "payee": invoice["party"],
            "amount": invoice["amount_to_pay"],
            "currency": invoice["currency"],
        }
        form |= {"payment_method": methods[0]["id"], "date": self._today}
        self._session.wizard("account.invoice.pay", (INVOICE, invoice["id"]), {"choice": {"start": form}})
        if self._read(INVOICE, invoice["id"], "state") == "posted":
            self._session.call(INVOICE, "process", [invoice["id"]])

    def _newest(self, model: str, field: str) -> int:
        if records := self._read(SALE, self._sale, field):
            return int(max(records))
        raise Omission(f"{reference(SALE, self._sale)} has no {model}; it must be confirmed first")

    def _read(self, model: str, record: int, field: str) -> Any:
        return self._session.call(model, "read", [record], [field])[0][field]

    def _press(
        self, model: str, record: int, button: str, before: str, after: str, **dates: date | None
    ) -> None:
        """Tryton decides whether the button may be pressed. The state only tells what kind of fault it is."""
        state = self._read(model, record, "state")
        if self._resumed and _has_reached(model, state, after) and (state == after or state != "cancelled"):
            return
        try:
            if state == before and dates:
                self._session.call(
                    model, "write", [record], {name: day for name, day in dates.items() if day}
                )
            self._session.call(model, button, [record])
        except Declined as error:
            raise (Commission if _has_reached(model, state, before) else Omission)(str(error)) from None
        if not _has_reached(model, state := self._read(model, record, "state"), after):
            raise Omission(f"Tryton left {reference(model, record)} {state}; it lacks stock or an approval")


def _has_reached(model: str, state: str, goal: str) -> bool:
    states = _STATES[model]
    return state in states[states.index(goal) :]


def _address(party: Record, use: str) -> int | None:
    fitting = sorted(party["addresses."], key=lambda address: not address[use])
    return fitting[0]["id"] if fitting else None
