"""A dated stock position, as an ERP reports it, and what is left of it at a later instant."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import starmap
from typing import Annotated, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from app.core.fields import WEEK, Document, Instant, Name, Weight
from app.process.deadlines import DayEnd, Deadline, end_of_day
from app.process.distributions import Distribution
from app.process.orders import Order

MOST_PRODUCTS, MOST_RECEIPTS = 500_000, 10_000
WORKING_DAY = WEEK / 5
"""On average, with its share of the weekend."""


def plain_spaces(name: str) -> str:
    """A product's name as stock and orders are matched: with no no-break space, and no invisible one."""
    return name if name.isascii() else re.sub(r"\s", " ", re.sub("[\u200b\u2060\ufeff]", "", name)).strip()


class StockReceipt(Document):
    """Goods that are on their way: a purchase order, a production order or a transfer."""

    quantity: Weight
    expected_at: Deadline
    """A date alone means the end of that day in the twin's time zone."""
    id: Name | None = None
    """Its name in the ERP, such as the purchase order's number."""
    delay: Distribution | None = None
    """How much later than expected it comes. By default the product's `receipt_delay`."""


class ProductStock(Document):
    product: Name
    on_hand: Annotated[float, Field(ge=-1e15, le=1e15)] = 0
    """All that is on the shelf, also what open orders have reserved. The receipts make up a deficit."""
    receipts: Annotated[tuple[StockReceipt, ...], Field(max_length=MOST_RECEIPTS)] = ()
    lead_time: Distribution | None = None
    """From ordering more until it is there. Without it, an order that is still short gets no date."""
    in_working_days: bool | None = None
    """The lead time passes only from Monday to Friday. `lead_time` then has seven days for every five."""
    receipt_delay: Distribution | None = None
    """How much later than expected its receipts come. By default the position's `receipt_delay`."""


class StockPosition(Document):
    """All tracked products at one instant. A product that is not listed never holds an order up."""

    as_of: Instant
    products: Annotated[tuple[ProductStock, ...], Field(max_length=MOST_PRODUCTS)]
    receipt_delay: Distribution | None = None
    """How much later than expected receipts come. By default they are on time."""

    @cached_property
    def product(self) -> dict[str, ProductStock]:
        return {entry.product: entry for entry in self.products}

    @cached_property
    def extremes(self) -> tuple[datetime, float]:
        """When the last receipt is expected; and the longest mean lead time, delay or overrun, in seconds."""
        receipts = [(entry, receipt) for entry in self.products for receipt in entry.receipts]
        dates = [self.as_of, *(receipt.expected_at for _, receipt in receipts)]
        waits = [*(entry.lead_time for entry in self.products), *starmap(self.delay_of, receipts)]
        return max(dates), max([(self.as_of - min(dates)).total_seconds(), *(w.mean for w in waits if w)])

    def with_products(self, changed: Mapping[str, ProductStock]) -> "StockPosition":
        """Unlike `model_copy`, it carries no stale index along."""
        products = tuple((self.product | dict(changed)).values())
        return StockPosition.model_construct(
            as_of=self.as_of, products=products, receipt_delay=self.receipt_delay
        )

    def in_zone(self, timezone: str) -> "StockPosition":
        """With each receipt that has a date alone at the end of that day in `timezone`."""

        def zoned(receipt: StockReceipt) -> StockReceipt:
            if not isinstance(receipt.expected_at, DayEnd):
                return receipt
            day_end = end_of_day(receipt.expected_at.date(), timezone)
            return receipt.model_copy(update={"expected_at": day_end})

        return self.with_products(
            {
                entry.product: entry.model_copy(update={"receipts": tuple(map(zoned, entry.receipts))})
                for entry in self.products
                if entry.receipts
            }
        )

    def with_delays_of(self, earlier: "StockPosition") -> "StockPosition":
        """With the `receipt_delay`s of `earlier`, for a source that cannot tell how late receipts come."""
        delayed = {
            name: entry.model_copy(update={"receipt_delay": before.receipt_delay})
            for name, entry in self.product.items()
            if (before := earlier.product.get(name)) and before.receipt_delay
        }
        return self.with_products(delayed).model_copy(update={"receipt_delay": earlier.receipt_delay})

    def delay_of(self, product: ProductStock, receipt: StockReceipt) -> Distribution | None:
        return receipt.delay or product.receipt_delay or self.receipt_delay

    @field_validator("products")
    @classmethod
    def _plainly_named(cls, products: tuple[ProductStock, ...]) -> tuple[ProductStock, ...]:
        """Two that differ only in their spaces stay two, as a stored position may have them."""
        names = [plain_spaces(entry.product) for entry in products]
        times = Counter(names)
        return tuple(
            entry.model_copy(update={"product": name})
            if entry.product != name != "" and times[name] == 1
            else entry
            for entry, name in zip(products, names, strict=True)
        )

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        for name, times in Counter(entry.product for entry in self.products).most_common(1):
            if times > 1:
                raise ValueError(f"product {name!r} is listed {times} times; add them up, and list it once")
        return self


class Supply(NamedTuple):
    """What there is to allocate of one product."""

    on_hand: float
    receipts: list[tuple[StockReceipt, float]]
    """Those still to come, by date, each with the quantity that is left of it."""


class Claim(NamedTuple):
    """An order's place in the queue for a product. Only a commit gives or takes one."""

    order_id: str
    product: str
    quantity: float
    place: int
    is_committed: bool
    """Otherwise it merely stood ahead of a commit."""


@dataclass(frozen=True)
class Stock:
    """The stock part of the live state."""

    position: StockPosition
    taken: Mapping[str, float] = field(default_factory=dict)
    """By product, what has left the shelf since the position's date."""
    held: tuple[Order, ...] = ()
    """Orders on hold. They are not simulated, but keep their place in line for stock."""
    claims: tuple[Claim, ...] = ()
    """They go first. What no claim covers queues by release."""
    served: frozenset[str] = frozenset()
    """The orders whose goods are among those `taken`."""

    def without(self, gone: Mapping[str, float]) -> "Stock":
        """With these quantities taken too."""
        more = {name: self.taken.get(name, 0) + quantity for name, quantity in gone.items()}
        return replace(self, taken={**self.taken, **more})

    def supply(self, name: str, now: datetime) -> Supply:
        """A punctual receipt that fell due since the position's date counts as on hand."""
        position, product = self.position, self.position.product[name]
        on_hand, coming = product.on_hand - self.taken.get(name, 0), []
        for receipt in sorted(product.receipts, key=lambda receipt: receipt.expected_at):
            if position.as_of <= receipt.expected_at <= now and not position.delay_of(product, receipt):
                on_hand += receipt.quantity
            else:
                coming.append(receipt)
        deficit, receipts = max(-on_hand, 0), []
        for receipt in coming:
            if (left := exact(receipt.quantity - deficit)) > 0:
                receipts.append((receipt, left))
            deficit = max(deficit - receipt.quantity, 0)
        return Supply(max(exact(on_hand), 0), receipts)


def exact(quantity: float) -> float:
    """Without the error of binary fractions, by which 0.3 kg would not cover 0.1 and 0.2."""
    return round(quantity, 9)
