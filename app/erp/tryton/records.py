"""The Tryton records behind an order, and the note that a simulated step leaves on its sale."""

from typing import Literal

from pydantic import ValidationError

from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.erp.tryton.rpc import Session

SALE, SALE_LINE = "sale.sale", "sale.line"
SHIPMENT = "stock.shipment.out"
INVOICE, INVOICE_LINE = "account.invoice", "account.invoice.line"


def reference(model: str, record: int) -> str:
    """Tryton's own way to name a record. No simulation's stand-in looks like this by accident."""
    return f"{model},{record}"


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
