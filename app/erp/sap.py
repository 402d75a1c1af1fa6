"""Exports executions as SAP BAPI calls with their commits, for the customer's own RFC client."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import Field

from app.core.errors import InvalidInput, unknown
from app.core.fields import Document, Instant, Name
from app.erp.commands import Mappings, split_list
from app.erp.transformation import Catalogue, Execution, Signature

_ORDER = "SALESDOCUMENTIN"
_SALES_AREA = ("SALES_ORG", "DISTR_CHAN", "DIVISION")
_SALE = (*_SALES_AREA, "PARTN_NUMB", "MATERIAL", "REQ_QTY")

FUNCTIONS: Catalogue = {
    "BAPI_INQUIRY_CREATEFROMDATA2": Signature((), "INQUIRY", ("DOC_TYPE", *_SALE)),
    "BAPI_QUOTATION_CREATEFROMDATA2": Signature(("INQUIRY",), "QUOTATION", ("DOC_TYPE", *_SALE)),
    "BAPI_CUSTOMERQUOTATION_CHANGE": Signature(("QUOTATION",), None, ("REASON_REJ",)),
    "BAPI_SALESORDER_CREATEFROMDAT2": Signature(("QUOTATION",), _ORDER, ("DOC_TYPE", *_SALE, "REQ_DATE_H")),
    "BAPI_SALESORDER_CHANGE": Signature(
        (_ORDER,), None, ("MATERIAL", "COND_TYPE", "COND_VALUE", "CURRENCY", "REASON_REJ")
    ),
    "BAPI_OUTB_DELIVERY_CREATE_SLS": Signature((_ORDER,), "DELIVERY", ("SHIP_POINT",)),
    "L_TO_CREATE_DN": Signature(("DELIVERY",), None, ("I_LGNUM",)),
    "BAPI_OUTB_DELIVERY_CONFIRM_DEC": Signature(("DELIVERY",)),
    "BAPI_BILLINGDOC_CREATEMULTIPLE": Signature(("DELIVERY",), "BILL_DOC"),
}

SAP_MAPPINGS = Mappings(
    activities={
        "create_inquiry": ("BAPI_INQUIRY_CREATEFROMDATA2",),
        "create_quotation": ("BAPI_QUOTATION_CREATEFROMDATA2",),
        "reject_quotation": ("BAPI_CUSTOMERQUOTATION_CHANGE",),
        "place_order": ("BAPI_SALESORDER_CREATEFROMDAT2",),
        "change_price": ("BAPI_SALESORDER_CHANGE",),
        "cancel_order": ("BAPI_SALESORDER_CHANGE",),
        "create_delivery": ("BAPI_OUTB_DELIVERY_CREATE_SLS",),
        "pack_items": ("L_TO_CREATE_DN",),
        "create_invoice": ("BAPI_OUTB_DELIVERY_CONFIRM_DEC", "BAPI_BILLINGDOC_CREATEMULTIPLE"),
        "clear_invoice": (),  # clearing depends on each company's accounts, and is left to it
    },
    parameters={
        "inquiryId": "INQUIRY",
        "quotationId": "QUOTATION",
        "orderId": _ORDER,
        "deliveryId": "DELIVERY",
        "invoiceId": "BILL_DOC",
        "customer": "PARTN_NUMB",
        "docType": "DOC_TYPE",
        "salesOrg": "SALES_ORG",
        "materialList": "MATERIAL",
        "quantityList": "REQ_QTY",
        "material": "MATERIAL",
        "price": "COND_VALUE",
        "reason": "REASON_REJ",
        "dueDate": "REQ_DATE_H",
    },
)

_MATERIAL_LENGTH = 18
_DOCUMENT_TYPES = {"INQUIRY": "AF", "QUOTATION": "AG", "ORDER": "TA"}
_CATEGORIES = {"INQUIRY": "A", "QUOTATION": "B", "DELIVERY": "J"}
_NUMBER_AT: dict[str, list[str | int]] = {"DELIVERY": ["DELIVERY"], "BILL_DOC": ["SUCCESS", 0, "BILL_DOC"]}


class SapSystem(Document):
    """What differs from one SAP system to the next."""

    defaults: dict[Name, Name] = Field(default_factory=dict)
    """Values for commands that lack them, such as `DISTR_CHAN`, `DIVISION` and `I_LGNUM`."""
    reasons: dict[Name, Name] = Field(default_factory=dict)
    """SAP's code for each reason of rejection."""


class Number(Document):
    """Where a call's result holds the new document's number, and the name under which later calls use it."""

    name: str
    path: list[str | int]


class Call(Document):
    command: int
    resource: str | None
    timestamp: Instant
    function: str
    parameters: dict[str, Any]
    """`{"$number": NAME}` stands for the number that an earlier call returned."""
    returns: Number | None = None


class SapExport(Document):
    calls: list[Call]
    """In order, on one connection."""
    warnings: list[str]


@dataclass
class _Export:
    system: SapSystem
    zone: ZoneInfo
    documents: dict[str, Mapping[str, str]] = field(default_factory=dict)
    """The values of each document that the file creates, since a BAPI copies none from its reference."""
    warnings: dict[str, None] = field(default_factory=dict)


def export_calls(executions: Sequence[Execution], system: SapSystem, timezone: str = "UTC") -> SapExport:
    """Translates each execution into a function call and a commit. Nothing is sent to SAP."""
    settable = {name for signature in FUNCTIONS.values() for name in signature.values}
    for name in system.defaults.keys() - settable:
        raise InvalidInput(f"the defaults name an {unknown('parameter', name, settable)}")
    export, calls = _Export(system, ZoneInfo(timezone)), []
    for execution in executions:
        form = _CallValues(export, execution)
        call = Call(
            command=execution.command,
            resource=execution.resource,
            timestamp=execution.timestamp,
            function=execution.transaction,
            parameters=_BUILDERS[execution.transaction](form),
            returns=form.register(),
        )
        commit = {"function": "BAPI_TRANSACTION_COMMIT", "parameters": {"WAIT": "X"}, "returns": None}
        calls += [call, call.model_copy(update=commit)]
    return SapExport(calls=calls, warnings=list(export.warnings))


class _CallValues:
    """The values at hand for one call: its own, then its source document's, then the system's."""

    def __init__(self, export: _Export, execution: Execution) -> None:
        self._export, self._execution = export, execution
        self._signature = FUNCTIONS[execution.transaction]
        self.source = next((kind for kind in self._signature.uses if kind in execution.parameters), None)
        self.own = execution.parameters
        self._before = export.documents.get(self._name(self.source), {}) if self.source else {}
        inherited = {name: self._before[name] for name in _SALE if name in self._before}
        self.values = {**export.system.defaults, **inherited, **self.own}
        self.day = f"{execution.timestamp.astimezone(export.zone):%Y%m%d}"

    def refusal(self, fault: str) -> InvalidInput:
        return InvalidInput(f"command {self._execution.command}: {self._execution.transaction} {fault}")

    def required(self, name: str) -> str:
        if name not in self.values:
            raise self.refusal(f"needs a value for {name}")
        return self.values[name]

    def settings(self, *names: str) -> dict[str, str]:
        for name in (name for name in names if name not in self.values):
            self._export.warnings[f"No value for {name}, which SAP will ask for; give it in defaults."] = None
        return {name: self.values[name] for name in names if name in self.values}

    def number(self, kind: str) -> Any:
        given = self.required(kind)
        return {"$number": self._name(kind)} if self._name(kind) in self._export.documents else _padded(given)

    def items(self) -> dict[str, str]:
        """The material of each item number in the source document."""
        if "MATERIAL" not in self._before:
            raise self.refusal("needs the document's items, so an earlier command must create it")
        return {_item(place): name for place, name in enumerate(split_list(self._before["MATERIAL"]))}

    def reason(self) -> str:
        reason = self.required("REASON_REJ")
        if len(code := self._export.system.reasons.get(reason, reason)) > 2:
            self._export.warnings[f"SAP takes a code for the reason {reason!r}; give it in reasons."] = None
        return code

    def register(self) -> Number | None:
        if (kind := self._signature.creates) is None or kind not in self.own:
            return None
        self._export.documents[self._name(kind)] = self.values
        return Number(name=self._name(kind), path=_NUMBER_AT.get(kind, ["SALESDOCUMENT"]))

    def _name(self, kind: str) -> str:
        return f"{kind}:{self.own[kind]}"


def _padded(number: str, digits: int = 10) -> str:
    """RFC skips the conversion that SAP's screens do."""
    return number.zfill(digits) if number.isascii() and number.isdecimal() else number


def _material(name: str) -> dict[str, str]:
    """S/4HANA takes a number that does not fit the classic field in a second one."""
    return {"MATERIAL_LONG" if len(name) > _MATERIAL_LENGTH else "MATERIAL": _padded(name, _MATERIAL_LENGTH)}


def _item(place: int) -> str:
    return f"{10 * (place + 1):06}"


def _sales_document(form: _CallValues, kind: str) -> dict[str, Any]:
    materials, quantities = split_list(form.required("MATERIAL")), split_list(form.required("REQ_QTY"))
    if len(materials) != len(quantities):
        raise form.refusal("needs one quantity for each material")
    usual_type = form.values.get("DOC_TYPE", "TA") if kind == "ORDER" else _DOCUMENT_TYPES[kind]
    header: dict[str, Any] = {"DOC_TYPE": form.own.get("DOC_TYPE", usual_type), "DOC_DATE": form.day}
    header |= form.settings(*_SALES_AREA)
    if due := form.own.get("REQ_DATE_H"):
        header["REQ_DATE_H"] = due.replace("-", "")[:8]
    items: list[dict[str, Any]] = [
        {"ITM_NUMBER": _item(n)} | _material(name) for n, name in enumerate(materials)
    ]
    if form.source:
        source = {"REF_DOC": form.number(form.source), "REF_DOC_CA": _CATEGORIES[form.source]}
        header |= {"REF_DOC": source["REF_DOC"], "REFDOC_CAT": source["REF_DOC_CA"]}
        items = [item | source | {"REF_DOC_IT": item["ITM_NUMBER"]} for item in items]
    return {
        f"{kind}_HEADER_IN": header,
        f"{kind}_PARTNERS": [{"PARTN_ROLE": "AG", "PARTN_NUMB": _padded(form.required("PARTN_NUMB"))}],
        f"{kind}_ITEMS_IN": items,
        f"{kind}_SCHEDULES_IN": [
            {"ITM_NUMBER": _item(n), "REQ_QTY": size} for n, size in enumerate(quantities)
        ],
    }


def _change(form: _CallValues, kind: str, document: str) -> dict[str, Any]:
    call = {"SALESDOCUMENT": form.number(document), f"{kind}_HEADER_INX": {"UPDATEFLAG": "U"}}
    if "COND_VALUE" not in form.own:
        rows = [{"ITM_NUMBER": item, "REASON_REJ": form.reason()} for item in form.items()]
        return call | {f"{kind}_ITEM_IN": rows, f"{kind}_ITEM_INX": [_flags(row) for row in rows]}
    price = {"COND_TYPE": form.values.get("COND_TYPE", "PR00"), "COND_VALUE": form.own["COND_VALUE"]}
    price |= form.settings("CURRENCY")
    rows = [
        {"ITM_NUMBER": item} | price
        for item, name in form.items().items()
        if _material(name) == _material(form.own.get("MATERIAL", ""))
    ]
    if not rows:
        raise form.refusal("needs the one material of the order whose price changes")
    conditions = {"CONDITIONS_IN": rows, "CONDITIONS_INX": [_flags(row) for row in rows]}
    return call | conditions | {"LOGIC_SWITCH": {"COND_HANDL": "X"}}


def _flags(row: Mapping[str, str]) -> dict[str, str]:
    """A change names its row, and marks each field that is to be written."""
    keys = {name: row[name] for name in ("ITM_NUMBER", "COND_TYPE") if name in row}
    return dict.fromkeys(row, "X") | keys | {"UPDATEFLAG": "U"}


def _delivery(form: _CallValues) -> dict[str, Any]:
    return {"SALES_ORDER_ITEMS": [{"REF_DOC": form.number(_ORDER)}]} | form.settings("SHIP_POINT")


def _transfer_order(form: _CallValues) -> dict[str, Any]:
    return {"I_VBELN": form.number("DELIVERY"), "I_SQUIT": "X"} | form.settings("I_LGNUM")


def _goods_issue(form: _CallValues) -> dict[str, Any]:
    header = {"DELIV_NUMB": (delivery := form.number("DELIVERY"))}
    return {"DELIVERY": delivery, "HEADER_DATA": header, "HEADER_CONTROL": header | {"POST_GI_FLG": "X"}}


def _invoice(form: _CallValues) -> dict[str, Any]:
    source = {"REF_DOC": form.number("DELIVERY"), "REF_DOC_CA": _CATEGORIES["DELIVERY"]}
    return {"BILLINGDATAIN": [source | {"BILL_DATE": form.day}]}


_BUILDERS: dict[str, Callable[[_CallValues], dict[str, Any]]] = {
    "BAPI_INQUIRY_CREATEFROMDATA2": lambda form: _sales_document(form, "INQUIRY"),
    "BAPI_QUOTATION_CREATEFROMDATA2": lambda form: _sales_document(form, "QUOTATION"),
    "BAPI_CUSTOMERQUOTATION_CHANGE": lambda form: _change(form, "QUOTATION", "QUOTATION"),
    "BAPI_SALESORDER_CREATEFROMDAT2": lambda form: _sales_document(form, "ORDER"),
    "BAPI_SALESORDER_CHANGE": lambda form: _change(form, "ORDER", _ORDER),
    "BAPI_OUTB_DELIVERY_CREATE_SLS": _delivery,
    "L_TO_CREATE_DN": _transfer_order,
    "BAPI_OUTB_DELIVERY_CONFIRM_DEC": _goods_issue,
    "BAPI_BILLINGDOC_CREATEMULTIPLE": _invoice,
}
