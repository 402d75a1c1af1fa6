"""Reads a stock position from a table with a row for each product, storage place or receipt."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import DAY, HOUR, WEEK, YEAR, Name
from app.formats.files.detection import filename_in_errors, open_table
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.options import TableOptions
from app.formats.tables.columns import Column, missing
from app.formats.tables.sheet import BadRow, header_words
from app.formats.tables.typed import Table
from app.process.distributions import Distribution, Fixed, Lognormal
from app.process.stock.position import (
    MOST_PRODUCTS,
    MOST_RECEIPTS,
    ProductStock,
    StockPosition,
    StockReceipt,
)

Row = dict[str, Any]


class StockOptions(TableOptions):
    """How to read a table of stock. A column option takes a header, or `none` for no column."""

    product_column: Name | None = None
    """The column with the product, as the orders' lines name it."""
    on_hand_column: Name | None = None
    """The column with the quantity on hand."""
    receipt_column: Name | None = None
    """The column with the quantity of a receipt."""
    expected_column: Name | None = None
    """The column with the date on which a receipt is expected."""
    lead_time_column: Name | None = None
    """The column with the replenishment lead time: in days, unless its header names another unit."""


@dataclass(frozen=True)
class StockReading:
    position: StockPosition
    columns: dict[str, str]
    rejected: list[BadRow]
    warnings: list[str]


def _with_units(*stems: str) -> str:
    return " ".join(
        stem + unit for stem in stems for unit in ("", "days", "indays", "d", "weeks", "hours", "h")
    )


_ON_HAND = Column(
    "on_hand",
    "number",
    (
        "qtyonhand quantityonhand onhandqty onhandquantity stockonhand unitsinstock labst lagerbestand",
        "stock instock inventory stockqty stockquantity stocklevel unrestricted bestand",
    ),
    option="on_hand_column",
)
_COLUMNS = (
    Column(
        "product",
        headers=(
            "productid productcode productno sku itemid itemno itemcode itemnumber stockcode partnumber "
            "partno matnr materialnumber artikelnummer artikelnr",
            "item material article artikel part produkt",
            "productname itemname",
        ),
        required=True,
        option="product_column",
    ),
    _ON_HAND,
    Column(
        "receipt_quantity",
        "number",
        (
            "receiptqty incoming incomingqty incomingquantity onorder qtyonorder unitsonorder openqty "
            "openquantity poquantity bestellmenge zugang",
            "quantity qty menge",
        ),
        option="receipt_column",
    ),
    Column(
        "expected_at",
        "instant",
        (
            "receiptexpectedat receiptdate expected expecteddate expectedon eta arrivaldate eindt",
            "deliverydate duedate planneddate liefertermin lieferdatum",
        ),
        option="expected_column",
        day_end=True,
    ),
    Column("receipt_id", headers=("purchaseorder ponumber po ebeln bestellnummer",)),
    Column("location", headers=("bin lot batch lgort lagerort", "warehouse plant site werks lager")),
    Column(
        "lead_time",
        "duration",
        (_with_units("leadtime", "replenishmentleadtime", "plifz", "wiederbeschaffungszeit", "lieferzeit"),),
        option="lead_time_column",
    ),
    Column("lead_time_std", "duration", (_with_units("leadtimestd", "leadtimesd"),)),
)
_FOOTER = re.compile(r"((grand )?totals?|sum|summe|gesamt)?\W*", re.IGNORECASE)
_UNITS = {r"\b(weeks?|wochen)\b": WEEK, r"\b(hours?|h|stunden)\b": HOUR, r"\b(seconds|s)\b": 1.0}


def read_stock(
    source: Path | bytes,
    as_of: datetime,
    options: StockOptions = StockOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> StockReading:
    """Reads a table in any supported format, and returns it as the position at `as_of`, with warnings."""
    with filename_in_errors(source, filename):
        table = open_table(source, _COLUMNS, options, timezone, max_unpacked_bytes)
        _tell_stock_from_receipts(table)
        _lead_times_in_seconds(table)
        _reject_impossible(table)
        table.drop_bad_rows()
        rows: dict[str, list[Row]] = defaultdict(list)
        for row in _without_footer(table.rows).iter_rows(named=True):
            rows[row["product"]].append(row)
        if not 0 < len(rows) <= MOST_PRODUCTS:
            raise InvalidInput(f"it lists {len(rows):,} products; a position has 1 to {MOST_PRODUCTS:,}")
        products = tuple(_product(name, own, table.sheet.unit) for name, own in rows.items())
    warnings = [*table.warnings, *_warnings(table)]
    return StockReading(
        StockPosition(as_of=as_of, products=products), table.columns, table.rejected, warnings
    )


def _tell_stock_from_receipts(table: Table) -> None:
    """Where the only figure is a plain `quantity`, it is on hand unless its row has a date."""
    if "on_hand" in table.headers:
        return
    if header_words(table.columns.get("receipt_quantity", "")) not in ("quantity", "qty", "menge"):
        raise missing(_ON_HAND, table.sheet.cells.columns)
    is_receipt = pl.col("expected_at").is_not_null()
    table.rows = table.rows.with_columns(
        on_hand=pl.when(~is_receipt).then("receipt_quantity"),
        receipt_quantity=pl.when(is_receipt).then("receipt_quantity"),
    )


def _lead_times_in_seconds(table: Table) -> None:
    unit = DAY
    for role in ("lead_time", "lead_time_std"):
        if header := table.columns.get(role):
            unit = next(
                (size for word, size in _UNITS.items() if re.search(word, header_words(header))), unit
            )
            has_own_unit = pl.lit(table.sheet.cells[header].str.contains(r"^P|:"))
            table.rows = table.rows.with_columns(pl.col(role) * pl.when(has_own_unit).then(1).otherwise(unit))


def _reject_impossible(table: Table) -> None:
    quantity, lead_time = pl.col("receipt_quantity"), pl.col("lead_time")
    table.reject(quantity < 0, "the quantity of its receipt is negative")
    table.reject(pl.max_horizontal(quantity, pl.col("on_hand").abs()) > 1e15, "its quantity is over 1e15")
    table.reject(
        pl.max_horizontal(lead_time, "lead_time_std") > 100 * YEAR, "its lead time is over 100 years"
    )
    table.reject(pl.col("lead_time_std") > 100 * lead_time, "its lead time's std is over 100 times the mean")
    if "receipt_quantity" in table.headers:
        is_bare = pl.col("expected_at").is_not_null() & quantity.is_null()
        table.reject(is_bare, "it has a date for a receipt, but no quantity")


def _without_footer(rows: pl.DataFrame) -> pl.DataFrame:
    """A last row of totals, or of punctuation alone, names no product."""
    is_footer = len(rows) > 1 and _FOOTER.fullmatch(rows["product"][-1])
    return rows.head(-1) if is_footer else rows


def _product(name: str, rows: list[Row], unit: str) -> ProductStock:
    places: dict[str | None, list[Row]] = defaultdict(list)
    for row in rows:
        if row["on_hand"] is not None:
            places[row["location"]].append(row)
    receipts = tuple(
        StockReceipt(quantity=row["receipt_quantity"], expected_at=row["expected_at"], id=row["receipt_id"])
        for row in rows
        if row["expected_at"] and row["receipt_quantity"]
    )
    on_hand = sum(_on_hand(own, unit) for own in places.values())
    if len(receipts) > MOST_RECEIPTS or abs(on_hand) > 1e15:
        raise InvalidInput(f"product {name!r} has over {MOST_RECEIPTS:,} receipts, or over 1e15 on hand")
    timed = [row for row in rows if row["lead_time"] is not None]
    lead_time = _lead_time(max(timed, key=lambda row: row["lead_time"])) if timed else None
    return ProductStock(product=name, on_hand=on_hand, receipts=receipts, lead_time=lead_time)


def _on_hand(rows: list[Row], unit: str) -> float:
    """Rows of stock add up, but a join with the receipts repeats the same stock on each of their rows."""
    if plain := [row["on_hand"] for row in rows if row["expected_at"] is None]:
        return float(sum(plain))
    first, *others = [row for row in rows if row["on_hand"]] or rows
    for other in others:
        if other["on_hand"] != first["on_hand"]:
            raise InvalidInput(
                f"product {first['product']!r} has {first['on_hand']:g} on hand on {unit} {first['line']}, "
                f"and {other['on_hand']:g} on {unit} {other['line']}; give it once, or add a `location`"
            )
    return float(first["on_hand"])


def _lead_time(row: Row) -> Distribution:
    mean, std = row["lead_time"], row["lead_time_std"]
    return Lognormal(mean=mean, std=std) if std else Fixed(value=mean)


def _warnings(table: Table) -> list[str]:
    rows, warnings = table.rows, []
    undated = rows.filter(pl.col("receipt_quantity") > 0, pl.col("expected_at").is_null())
    if len(undated):
        warnings.append(
            f"Receipts with no date are left out: {len(undated):,}, the first on {table.sheet.unit} "
            f"{undated['line'][0]}. Add a column `expected_at`, or name it with option expected_column."
        )
    if "expected_at" in table.headers and "receipt_quantity" not in table.headers:
        warnings.append("No column holds the receipts' quantities; name it with option receipt_column.")
    plain = rows.filter(pl.col("expected_at").is_null(), pl.col("on_hand") != 0)
    if len(twice := plain.filter(pl.struct("product", "location", "on_hand").is_duplicated())):
        warnings.append(f"Product {twice['product'][0]!r} has equal rows of stock, which are added up.")
    return warnings
