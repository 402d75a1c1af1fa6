"""Validates the order columns (dates, profit, customer) that event logs and order lists share."""

import json
from itertools import combinations

import polars as pl

from app.formats.tables.roles import ORDER_TERMS, PROFIT_CORNERS, PROFIT_CURVE
from app.formats.tables.typed import Table

TERMS = [term.role for term in ORDER_TERMS]

_MOST_MONEY = 1e15
_NOBODY = ["NULL", "null", "nan", "NaN", "N/A", "n/a", "#N/A", "\\N"]  # but `NA` and `Nan` may be people


def clean_order_terms(table: Table) -> None:
    """Rejects rows whose terms no order can have, and folds the profit columns into `profit`, as JSON."""
    for first, second in (*combinations(("earliest_at", "due_at", "lost_at"), 2), ("released_at", "lost_at")):
        table.reject(pl.col(second) < pl.col(first), f"{second} lies before {first}")
    corners = [column.role for column in PROFIT_CURVE]
    table.reject(pl.any_horizontal(pl.col("profit", *corners).abs() > _MOST_MONEY), "the profit is too large")
    has_curve = pl.any_horizontal(pl.col(corners).is_not_null())
    table.rows = table.rows.with_columns(
        profit_due=pl.coalesce("profit_due", pl.when(has_curve).then("profit"))
    )
    table.reject(has_curve & pl.col("profit_due").is_null(), "a profit curve needs profit_due")
    curve = json_object({corner: pl.col(f"profit_{corner}") for corner in PROFIT_CORNERS})
    table.rows = table.rows.with_columns(
        _person("agent"), _person("customer"), profit=pl.coalesce(curve, pl.col("profit").cast(pl.String))
    ).drop(corners)


def consistent_dates(orders: pl.DataFrame) -> pl.DataFrame:
    """Dates taken from different rows may contradict each other, though those of each row do not."""
    earliest, due, lost = pl.col("earliest_at"), pl.col("due_at"), pl.col("lost_at")
    return orders.with_columns(
        earliest_at=pl.when(earliest > due).then(None).otherwise(earliest),
        lost_at=pl.when(lost < pl.max_horizontal("released_at", earliest, due)).then(None).otherwise(lost),
    )


def json_object(members: dict[str, pl.Expr]) -> pl.Expr:
    """A JSON object of the members that are not null; null if there are none."""
    if not members:
        return pl.lit(None, pl.String)
    pairs = [
        pl.when(value.is_not_null()).then(json.dumps(key, ensure_ascii=False) + ":" + _encoded(value))
        for key, value in members.items()
    ]
    inner = pl.concat_str(pairs, separator=",", ignore_nulls=True)
    return ("{" + inner.replace("", None) + "}").alias("json")


def _encoded(value: pl.Expr) -> pl.Expr:
    return pl.struct(v=value).struct.json_encode().str.strip_prefix('{"v":').str.strip_suffix("}")


def _person(role: str) -> pl.Expr:
    """A column of numbers with a gap in it comes out of pandas as `10913.0`."""
    return pl.when(~pl.col(role).is_in(_NOBODY)).then(pl.col(role).str.replace(r"^(\d+)\.0$", "$1"))
