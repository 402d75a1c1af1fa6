"""An order: its dates, profit curve, attributes and lines."""

from datetime import datetime
from itertools import combinations
from math import isfinite
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WithJsonSchema, model_validator

from app.core.errors import InvalidInput
from app.core.fields import Document, Instant, Money, Name, Weight
from app.process.deadlines import DayEnd, Deadline, end_of_day

MOST_ATTRIBUTES, LONGEST_ATTRIBUTE, MOST_LINES = 1000, 10_000, 10_000

AttributeValue = bool | int | float | str


def is_unknown(value: object) -> bool:
    """Null, blank text, and the NaN that a data frame has for a gap."""
    if isinstance(value, float):
        return not isfinite(value)
    return value is None or (isinstance(value, str) and not value.strip())


def _known_values(attributes: Any) -> Any:
    if not isinstance(attributes, dict):
        return None if is_unknown(attributes) else attributes
    known = {name: value for name, value in attributes.items() if not is_unknown(value)}
    for name, value in known.items():
        if isinstance(value, dict | list):
            raise ValueError(f"attribute {name!r} must be text, a number or a boolean; attributes are flat")
        if isinstance(value, str) and (len(value) > LONGEST_ATTRIBUTE or "\0" in value):
            raise ValueError(f"attribute {name!r} has over {LONGEST_ATTRIBUTE:,} characters, or a NUL")
    return known or None


Attributes = Annotated[
    Annotated[dict[Name, AttributeValue], Field(max_length=MOST_ATTRIBUTES)] | None,
    BeforeValidator(_known_values),
    # One schema for requests and responses, or OpenAPI would rename every order to `-Input` and `-Output`.
    WithJsonSchema(TypeAdapter(dict[str, AttributeValue | None] | None).json_schema()),
]
"""A flat map without its unknown values; None if that leaves nothing."""


class OrderLine(Document):
    product: Name
    quantity: Weight = 1
    attributes: Attributes = None


Lines = Annotated[
    Annotated[tuple[OrderLine, ...], Field(max_length=MOST_LINES)] | None,
    AfterValidator(lambda lines: lines or None),
]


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


_NO_PROFIT = ProfitCurve(due=0)


class OrderTerms(Document):
    """What may be known about an order. Every field is optional, as in a quote."""

    id: Name | None = None
    released_at: Instant | None = None
    order_class: Name | None = Field(default=None, alias="class")
    customer: Name | None = None
    segment: Name | None = None
    earliest_at: Instant | None = None
    """An order done before this is delivered then."""
    due_at: Deadline | None = None
    """A date alone means the end of that day in the twin's time zone."""
    lost_at: Deadline | None = None
    """The customer gives up if the order is not done by then."""
    profit: Money | ProfitCurve | None = None
    attributes: Attributes = None
    """Text, numbers and booleans, by name. A null or empty value is unknown."""
    lines: Lines = None
    promised_at: Deadline | None = None
    """The company's own promise, which backtests score. It is no due date, and no prediction uses it."""

    @property
    def profit_curve(self) -> ProfitCurve:
        if self.profit is None:
            return _NO_PROFIT
        return self.profit if isinstance(self.profit, ProfitCurve) else ProfitCurve(due=self.profit or 0)

    def in_zone(self, timezone: str) -> Self:
        """The order with each deadline that is a date alone at the end of that day in `timezone`."""
        days = {name: value for name, value in vars(self).items() if isinstance(value, DayEnd)}
        if not days:
            return self
        zoned = self.model_copy(update={name: end_of_day(day.date(), timezone) for name, day in days.items()})
        zoned.require_dates_in_order()
        return zoned

    def updated_by(self, later: "OrderTerms") -> Self:
        """With the terms that `later` gives, unvalidated. Attributes merge by name."""
        given = {
            name: value for name in OrderTerms.model_fields if (value := getattr(later, name)) is not None
        }
        if self.attributes and later.attributes:
            given["attributes"] = self.attributes | later.attributes
        return self.model_copy(update=given)

    def require_dates_in_order(self) -> None:
        """For an order that was put together without validation."""
        try:
            self._check_dates()
        except ValueError as error:
            raise InvalidInput(f"order {self.id!r}: {error}" if self.id else str(error)) from None

    @model_validator(mode="after")
    def _dates_in_order(self) -> Self:
        self._check_dates()
        return self

    def _check_dates(self) -> None:
        dates = {"earliest_at": self.earliest_at, "due_at": self.due_at, "lost_at": self.lost_at}
        for (first, earlier), (second, later) in combinations(dates.items(), 2):
            _require_order(first, earlier, second, later)
        _require_order("released_at", self.released_at, "lost_at", self.lost_at)


def _require_order(first: str, earlier: datetime | None, second: str, later: datetime | None) -> None:
    is_comparable = isinstance(earlier, DayEnd) == isinstance(later, DayEnd)
    if earlier and later and is_comparable and later < earlier:
        raise ValueError(f"{second} lies before {first}")


class Order(OrderTerms):
    id: Name
    released_at: Instant
