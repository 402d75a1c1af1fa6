"""The order-to-cash transactions that the built-in ERP and Tryton both offer, and their values."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, ValidationError

from app.core.fields import Document, Instant, Name
from app.erp.commands import Mappings, split_list
from app.erp.transformation import Catalogue, Signature

T = TypeVar("T")
Fault = Literal["omission", "commission"]

_SALE = ("customer", "products", "quantities", "document_type", "sales_organisation")

TRANSACTIONS: Catalogue = {
    "create_inquiry": Signature((), "inquiry", _SALE),
    "create_quotation": Signature(("inquiry",), "quotation", _SALE),
    "reject_quotation": Signature(("quotation",), None, ("reason",)),
    "place_order": Signature(("quotation",), "order", (*_SALE, "due_at")),
    "change_price": Signature(("order",), None, ("product", "price")),
    "cancel_order": Signature(("order",), None, ("reason",)),
    "create_delivery": Signature(("order",), "delivery"),
    "pack_items": Signature(("delivery",)),
    "ship_goods": Signature(("delivery",), after="pack_items"),
    "create_invoice": Signature(("delivery",), "invoice", after="ship_goods"),
    "clear_invoice": Signature(("invoice",), "payment", ("amount",)),
}

MAPPINGS = Mappings(
    activities={name: (name,) for name in TRANSACTIONS if name != "ship_goods"}
    | {"create_invoice": ("ship_goods", "create_invoice")},
    parameters={
        **{f"{name}Id": name for name in ("inquiry", "quotation", "order", "delivery", "invoice", "payment")},
        **{name: name for name in ("customer", "price", "reason", "amount")},
        "docType": "document_type",
        "salesOrg": "sales_organisation",
        "materialList": "products",
        "quantityList": "quantities",
        "material": "product",
        "dueDate": "due_at",
    },
)
"""For the activities and parameters of Park and van der Aalst, which the examples use too."""


class Refused(Exception):
    """The ERP will not carry out an execution. The message is the ERP's."""

    fault: Fault


class Omission(Refused):
    """The simulation left out something that the ERP requires: a step, an object or a value."""

    fault = "omission"


class Commission(Refused):
    """The simulation did something that the ERP forbids."""

    fault = "commission"


def _listed(text: Any) -> Any:
    return split_list(text) if isinstance(text, str) else text


Price = Annotated[Decimal, Field(ge=0, lt=10**12, decimal_places=2)]
Quantity = Annotated[Decimal, Field(gt=0, lt=10**9, decimal_places=3)]


class Product(Document):
    price: Price
    max_quantity: Quantity | None = None
    """The most that one order of the built-in ERP may hold."""


class MasterData(Document):
    customers: tuple[Name, ...] = ()
    products: dict[Name, Product] = Field(default_factory=dict)


class Values(Document):
    """An execution's parameters, each read as its type."""

    inquiry: Name | None = None
    quotation: Name | None = None
    order: Name | None = None
    delivery: Name | None = None
    invoice: Name | None = None
    customer: Name | None = None
    products: Annotated[tuple[Name, ...], BeforeValidator(_listed)] = ()
    quantities: Annotated[tuple[Quantity, ...], BeforeValidator(_listed)] = ()
    document_type: Name | None = None
    sales_organisation: Name | None = None
    due_at: Instant | None = None
    product: Name | None = None
    price: Price | None = None
    amount: Annotated[Decimal, Field(gt=0, lt=10**24, decimal_places=2)] | None = None
    reason: Name | None = None

    @classmethod
    def of(cls, parameters: Mapping[str, str]) -> "Values":
        try:
            return cls.model_validate(parameters)
        except ValidationError as error:
            fault = error.errors()[0]
            raise Commission(f"{fault['loc'][0]} cannot be {fault['input']!r:.100}: {fault['msg']}") from None

    def lines(self) -> list[tuple[str, Decimal]]:
        if not self.products or len(self.products) != len(self.quantities):
            raise Omission(
                "a document needs products and one quantity for each, "
                f"not {len(self.products)} and {len(self.quantities)}"
            )
        return list(zip(self.products, self.quantities, strict=True))


def required(value: T | None, name: str) -> T:
    if value is None:
        raise Omission(f"the transaction needs a value for {name}")
    return value
