"""An order, its dates and its profit curve."""

from datetime import datetime
from itertools import combinations
from typing import Self

from pydantic import Field, model_validator

from app.core.fields import Document, Instant, Money, Name


class ProfitCurve(Document):
    """Linear from `early` to `due`, a drop to `late`, linear to `final`, and `lost` after that."""

    early: Money | None = None
    """At `earliest_at`, or the release. By default `due`."""
    due: Money
    late: Money | None = None
    """Just after `due_at`. By default `due`."""
    final: Money | None = None
    """At `lost_at`. By default `late`."""
    lost: Money = 0

    @property
    def corners(self) -> tuple[float, float, float, float, float]:
        """Early, due, late, final and lost, with the defaults filled in."""
        late = self.due if self.late is None else self.late
        early = self.due if self.early is None else self.early
        return early, self.due, late, late if self.final is None else self.final, self.lost


class OrderTerms(Document):
    """What may be known about an order. Every field is optional, as in a quote."""

    id: Name | None = None
    released_at: Instant | None = None
    order_class: Name | None = Field(default=None, alias="class")
    customer: Name | None = None
    segment: Name | None = None
    earliest_at: Instant | None = None
    """An order done before this is delivered then."""
    due_at: Instant | None = None
    lost_at: Instant | None = None
    """The customer gives up if the order is not done by then."""
    profit: Money | ProfitCurve | None = None

    @property
    def profit_curve(self) -> ProfitCurve:
        return self.profit if isinstance(self.profit, ProfitCurve) else ProfitCurve(due=self.profit or 0)

    @model_validator(mode="after")
    def _dates_in_order(self) -> Self:
        dates = {"earliest_at": self.earliest_at, "due_at": self.due_at, "lost_at": self.lost_at}
        for (first, earlier), (second, later) in combinations(dates.items(), 2):
            _require_order(first, earlier, second, later)
        _require_order("released_at", self.released_at, "lost_at", self.lost_at)
        return self


def _require_order(first: str, earlier: datetime | None, second: str, later: datetime | None) -> None:
    if earlier and later and later < earlier:
        raise ValueError(f"{second} lies before {first}")


class Order(OrderTerms):
    id: Name
    released_at: Instant
