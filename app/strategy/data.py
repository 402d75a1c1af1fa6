"""The input schema of strategy selection: master data, and a snapshot of each product for each period."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from app.core.fields import Document, Name
from app.strategy.periods import Period, Unit

MOST_PERIODS = 2000
LONGEST_LEAD_TIME = 400

Amount = Annotated[float, Field(ge=0, le=1e15)]


class Product(Document):
    """Amounts of money are for one unit."""

    product: Name
    period: Period | None = None
    """The period from which these values hold. By default they hold from the start."""
    price: Amount | None = None
    """Earned on delivery. Every product needs one."""
    delivery_cost: Amount | None = None
    """The cost of the goods, charged on delivery. By default 80% of the price."""
    holding_cost: Amount | None = None
    """For a period in stock. By default 20% of the price a year."""
    backlog_cost: Amount | None = None
    """For a period of delay. By default five times the holding cost."""
    wip_cost: Amount | None = None
    """For a period in production. By default 10% of the price a year."""
    retired: bool | None = None
    """A retired product needs no more snapshots and is left out of decisions."""


class Plant(Document):
    plant: Name
    period: Period | None = None
    """The period from which these values hold. By default they hold from the start."""
    capacity: Amount | None = None
    """The units that it can start in a period. Every plant needs one."""
    lead_time: Annotated[int, Field(ge=0, le=LONGEST_LEAD_TIME)] | None = None
    """An order placed in period 5 with a lead time of 2 can be sold in period 7. Every plant needs one."""


class DemandEstimate(Document):
    product: Name
    period: Period
    estimate: Amount
    """The demand that the planners expected, or expect."""


class Lot(Document):
    due_period: Period
    quantity: Amount


class ProductSnapshot(Document):
    """A product's demand during a period, and where it stood at the period's end."""

    product: Name
    period: Period
    demand: Amount | None = None
    """Required, unless it has been sent before."""
    inventory: Amount | None = None
    backlog: Amount | None = None
    wip: Amount | tuple[Lot, ...] | None = None
    """Work in progress: a total, or the lots with the periods in which they are due."""


class DemandLine(ProductSnapshot):
    """A demand from a list of order lines. Those of a period add up, and a period without any had none."""


Row: TypeAlias = Product | Plant | DemandEstimate | ProductSnapshot
Section = Literal["products", "plants", "estimates", "snapshots"]
SECTIONS: dict[Section, type[Row]] = {
    "products": Product,
    "plants": Plant,
    "estimates": DemandEstimate,
    "snapshots": ProductSnapshot,
}


class PlanningData(Document):
    """A row adds to or corrects the row of the same name and period. A value that is left out is kept."""

    period_unit: Unit | None = None
    """Needed only where the first periods sent do not show it, as with a single date or `202405`."""
    products: tuple[Product, ...] = ()
    plants: tuple[Plant, ...] = ()
    estimates: tuple[DemandEstimate, ...] = ()
    snapshots: tuple[ProductSnapshot, ...] = ()

    def rows(self, section: Section) -> tuple[Row, ...]:
        rows: tuple[Row, ...] = getattr(self, section)
        return rows


def name_of(row: Row) -> str:
    return row.plant if isinstance(row, Plant) else row.product
