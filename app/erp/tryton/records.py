"""The Tryton records behind an order, and the note that a simulated step leaves on its sale."""

from typing import Literal

from pydantic import ValidationError

from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.erp.tryton.rpc import Record, Session

SALE, SALE_LINE = "sale.sale", "sale.line"
PRODUCT, MOVE, SHIPMENT = "product.product", "stock.move", "stock.shipment.out"
INVOICE, INVOICE_LINE = "account.invoice", "account.invoice.line"

OPEN_STATES = ("confirmed", "processing")
UNIT_FIELDS = ("unit.factor", "product.default_uom.factor")
"""Of a sale's line, what `stock_units` reads."""


def reference(model: str, record: int) -> str:
    """Tryton's own way to name a record. No simulation's stand-in looks like this by accident."""
    return f"{model},{record}"


def product_name(product: Record) -> str:
    """As the twin's lines and stock both name it."""
    return product["code"] or reference(PRODUCT, product["id"])


def stock_units(line: Record) -> float:
    """How many of the units in which its product is stocked make one unit of a sale's line."""
    return float(line["unit."]["factor"] / line["product."]["default_uom."]["factor"])


def company_of(session: Session) -> int:
    if not session.context.get("company"):
        raise InvalidInput("the Tryton user has no current company; choose one in that user's preferences")
    return int(session.context["company"])


class Stamp(Document):
    """Tryton logs a step with its own clock and the logged-in user, so this holds the simulated ones."""

    written_by: Literal["Ordertwin"]
    key: str
    transactions: tuple[str, ...]
    timestamp: Instant
    resource: str | None
    reason: str | None

    @classmethod
    def in_note(cls, message: str | None) -> "Stamp | None":
        try:
            return cls.model_validate_json(message or "")
        except ValidationError:
            return None
