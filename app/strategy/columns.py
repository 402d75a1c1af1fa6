"""The columns of a planner's tables, and the options that name them."""

from collections.abc import Collection
from typing import Literal

from app.core.errors import UnclearColumns
from app.core.fields import Name
from app.formats import Column, TableOptions, TableReading, read_table
from app.formats.tables.columns import known_headers
from app.formats.tables.sheet import header_key
from app.strategy.periods import Unit

Measure = Literal["demand", "estimate", "inventory", "backlog", "wip"]

_ORDER_DATES = "order_date ordered_at ordered_on sales_date auftragsdatum bestelldatum"
_ORDER_IDS = "order order_id order_no order_number sales_order auftrag auftragsnummer vbeln"

PRODUCT = Column(
    "product",
    headers=("product_id sku item material matnr article artikel part part_number", "product_name"),
    option="product_column",
)
PERIOD = Column(
    "period",
    headers=(
        "periode",
        "week woche",
        "month monat",
        "quarter",
        "date day datum valid_from",
        _ORDER_DATES,
    ),
    option="period_column",
)
COLUMNS = (
    PRODUCT,
    Column("plant", headers=("plant_id fab factory werk site", "plant_name")),
    PERIOD,
    Column("year", headers=("jahr",)),
    Column("due_period", headers=("due due_date due_week due_month",)),
    Column("price", "number", ("unit_price selling_price sales_price preis",)),
    Column("delivery_cost", "number", ("unit_cost processing_cost cost_of_goods cogs",)),
    Column("holding_cost", "number", ("inventory_cost carrying_cost",)),
    Column("backlog_cost", "number", ("backorder_cost",)),
    Column("wip_cost", "number"),
    Column("retired", "boolean", ("discontinued",)),
    Column("capacity", "number", ("capacity_per_period kapazitat",)),
    Column("lead_time", "integer", ("lead_time_periods cycle_time",)),
    Column("demand", "number", ("actual_demand actual actuals bedarf",), option="demand_column"),
    Column("estimate", "number", ("forecast estimated_demand demand_forecast",), option="estimate_column"),
    Column("inventory", "number", ("stock on_hand closing_stock bestand",)),
    Column("backlog", "number", ("backorders backorder",)),
    Column("wip", "number", ("work_in_progress work_in_process",)),
    Column("quantity", "number", ("qty units menge", "order_quantity order_qty ordered_quantity")),
)


class PlanningOptions(TableOptions):
    """How to read a planner's tables.

    A column option holds for the tables that have such a column. It may list several, with commas.
    """

    measure: Measure | None = None
    """What the cells hold, in a table with a column for each period or with one headed `quantity`."""
    period_unit: Unit | None = None
    """Needed only where the first periods sent do not show it, as with order lines or `202405`."""
    product_column: Name | None = None
    """The column with the product."""
    period_column: Name | None = None
    """The column with the period."""
    demand_column: Name | None = None
    """The column with the demand."""
    estimate_column: Name | None = None
    """The column with the planners' estimate."""


def named_columns(options: PlanningOptions) -> dict[str, list[str]]:
    """The headers that each column option may mean. A header may itself hold a comma."""
    given = {column.option: column.named_in(options) for column in COLUMNS if column.option}
    return {
        option: [text, *filter(None, map(str.strip, text.split(",")))]
        for option, text in given.items()
        if text and text.lower() != "none"
    }


def headers_of(content: bytes, options: PlanningOptions, max_unpacked_bytes: int) -> list[str]:
    """All headers of a table. The known and the named ones tell its header row from a title."""
    named = {header_key(name) for names in named_columns(options).values() for name in names}
    keys = known_headers(COLUMNS, options) | named
    columns = [Column(f"header {number}", "text", (key,)) for number, key in enumerate(sorted(keys))]
    try:
        reading = read_table(content, columns, options, max_unpacked_bytes=max_unpacked_bytes)
    except UnclearColumns as error:
        return error.columns
    return [*reading.columns.values(), *reading.unused]


def for_headers(options: PlanningOptions, headers: Collection[str]) -> PlanningOptions:
    """The options with each column option narrowed to the header that one table has, or else unset."""
    keys = set(map(header_key, headers))
    fitting = {
        option: next((name for name in names if header_key(name) in keys), None)
        for option, names in named_columns(options).items()
    }
    return options.model_copy(update=fitting)


def lists_sales_orders(reading: TableReading, measure: Measure | None) -> bool:
    """Whether the headers are those of an export of order lines."""
    found = reading.columns
    if measure not in (None, "demand") or not {"product", "period"} <= found.keys():
        return False
    # With a due date, an order number alone is as likely that of a production lot.
    may_be_lots = "due_period" in found and "demand" not in found and measure is None
    has_order_id = any(_is_among(header, _ORDER_IDS) for header in reading.unused)
    return _is_among(found["period"], _ORDER_DATES) or (has_order_id and not may_be_lots)


def _is_among(header: str, names: str) -> bool:
    return header_key(header) in map(header_key, names.split())
