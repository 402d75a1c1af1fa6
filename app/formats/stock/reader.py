"""Adds up the rows of a table of stock, by product."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import YEAR
from app.formats.files.detection import filename_in_errors, open_sheet
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.stock.columns import COLUMNS, ON_HAND, PRODUCT, StockOptions, columns_of, roles_of
from app.formats.stock.lead_times import in_seconds, take_units
from app.formats.stock.usable import keep_newest_counts, keep_usable
from app.formats.tables.columns import known_headers, match_columns, missing
from app.formats.tables.sheet import BadRow, Sheet, header_words, unused_warnings
from app.formats.tables.typed import Table
from app.process.distributions import Distribution, Fixed, Lognormal
from app.process.stock.position import (
    MOST_PRODUCTS,
    MOST_RECEIPTS,
    ProductStock,
    StockPosition,
    StockReceipt,
    plain_spaces,
)

Row = dict[str, Any]

_FOOTER = re.compile(r"((grand )?totals?|sum|summe|gesamt)?\W*", re.IGNORECASE)


@dataclass(frozen=True)
class StockReading:
    position: StockPosition
    columns: dict[str, str]
    rejected: list[BadRow]
    warnings: list[str]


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
        sheet = open_sheet(source, known_headers(COLUMNS, options), options, max_unpacked_bytes)
        table = _table(sheet, options, timezone)
        _tell_stock_from_receipts(table, as_of)
        _reject_impossible(table)
        table.drop_bad_rows()
        table.rows = _without_footer(table.rows)
        table.warnings += _warnings(table)
        keep_newest_counts(table, as_of)
        keep_usable(table, as_of, options)
        rows: dict[str, list[Row]] = defaultdict(list)
        for row in table.rows.iter_rows(named=True):
            rows[row["product"]].append(row)
        if not 0 < len(rows) <= MOST_PRODUCTS:
            raise InvalidInput(f"it lists {len(rows):,} products; a position has 1 to {MOST_PRODUCTS:,}")
        products = tuple(_product(name, own, table.sheet.unit) for name, own in rows.items())
    warnings = [*table.warnings, *unused_warnings(table.unused)]
    return StockReading(
        StockPosition(as_of=as_of, products=products), table.columns, table.rejected, warnings
    )


def _table(sheet: Sheet, options: StockOptions, timezone: str) -> Table:
    """With lead times in seconds, and with all columns of locations as one, and those of lots likewise."""
    columns = columns_of(sheet, options)
    found = match_columns(sheet, columns, options)
    products = sheet.cells[found[PRODUCT.role][0]]
    names = pl.Series(products.name, [plain_spaces(name or "") or None for name in products], pl.String)
    sheet.cells = sheet.cells.with_columns(names)
    if names.is_unique().all():  # then no date needs to be understood
        options = options.model_copy(update={"counted_column": options.counted_column or "none"})
    units: dict[str, pl.Series] = {
        role: take_units(sheet, found[role][0]) for role in ("lead_time", "lead_time_std") if role in found
    }
    table = Table(sheet, columns, options, timezone)
    in_seconds(table, units)
    for kind in ("location", "lot"):
        plain = (pl.col(role).str.normalize("NFKC").str.to_lowercase() for role in roles_of(table, kind))
        parts = [pl.lit(""), *(name.str.strip_chars(" .").fill_null("") for name in plain)]
        table.rows = table.rows.with_columns(pl.concat_str(parts, separator="\0").alias(kind))
    return table


def _tell_stock_from_receipts(table: Table, as_of: datetime) -> None:
    """Where the only figure is a plain `quantity`, it is on hand unless its row has a date."""
    if "on_hand" in table.headers:
        return
    if header_words(table.columns.get("receipt_quantity", "")) not in ("quantity", "qty", "menge"):
        if "available" not in table.headers:
            raise missing(ON_HAND, table.sheet.cells.columns)
        table.headers["on_hand"] = table.headers.pop("available")
        table.rows = table.rows.with_columns(
            on_hand=pl.col("available") + pl.col("reserved").abs().fill_null(0)
        )
        if "reserved" not in table.headers:
            table.warnings.append(
                f"Column {table.columns['on_hand']!r} is taken for what is on hand. If it leaves out what "
                "open orders have reserved, they count twice; add a column 'Reserved'."
            )
        return
    quantity, counted = pl.col("receipt_quantity"), pl.col("counted_at")
    if len(table.rows.filter(counted.is_not_null(), (counted > as_of) | (quantity < 0))):
        raise InvalidInput(
            f"column {table.columns['counted_at']!r} may date counts, receipts or movements; name it with "
            "option expected_column, name the stock with on_hand_column, or set counted_column to none"
        )
    is_receipt = pl.col("expected_at").is_not_null()
    table.rows = table.rows.with_columns(
        on_hand=pl.when(~is_receipt).then("receipt_quantity"),
        receipt_quantity=pl.when(is_receipt).then("receipt_quantity"),
    )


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
    header = table.columns.get("on_hand") or table.columns["receipt_quantity"]
    is_unknown = pl.lit(table.sheet.cells[header].str.contains(r"(?i)^(#?n/a|nan?)$")) & quantity.is_null()
    table.reject(is_unknown, f"column {header!r} says that its stock is not known; write 0 if there is none")


def _without_footer(rows: pl.DataFrame) -> pl.DataFrame:
    """A last row of totals, or of punctuation alone, names no product."""
    is_footer = len(rows) > 1 and _FOOTER.fullmatch(rows["product"][-1])
    return rows.head(-1) if is_footer else rows


def _product(name: str, rows: list[Row], unit: str) -> ProductStock:
    places: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        if row["on_hand"] is not None:
            places[row["location"], row["lot"]].append(row)
    receipts = tuple(
        StockReceipt(quantity=row["receipt_quantity"], expected_at=row["expected_at"], id=row["receipt_id"])
        for row in rows
        if row["expected_at"] and row["receipt_quantity"]
    )
    on_hand = sum(_on_hand(own, unit) for own in places.values())
    if len(receipts) > MOST_RECEIPTS or abs(on_hand) > 1e15:
        raise InvalidInput(f"product {name!r} has over {MOST_RECEIPTS:,} receipts, or over 1e15 on hand")
    timed = [row for row in rows if row["lead_time"] is not None]
    longest = max(timed, key=lambda row: row["lead_time"], default=None)
    return ProductStock(
        product=name,
        on_hand=on_hand,
        receipts=receipts,
        lead_time=_lead_time(longest) if longest else None,
        in_working_days=bool(longest and longest["in_working_days"]) or None,
    )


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
    if len(twice := plain.filter(pl.struct(pl.exclude("line")).is_duplicated())):
        warnings.append(f"Product {twice['product'][0]!r} has equal rows of stock, which are added up.")
    if len(blank := rows.filter(pl.coalesce("on_hand", "receipt_quantity").is_null().all().over("product"))):
        warnings.append(
            f"Rows with no figure, which count as 0: {len(blank):,}, such as {blank['product'][0]!r}."
        )
    return warnings
