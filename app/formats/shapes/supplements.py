"""Reads tables that are sent after their orders: lines, customers or products."""

import json
from typing import Any

import polars as pl

from app.formats.options import ReadOptions
from app.formats.shapes.details import ID, Details, with_details
from app.formats.shapes.leaks import later_columns, leak_warnings, without_kept
from app.formats.shapes.order_table import planned_roles
from app.formats.shapes.reading import Reading
from app.formats.shapes.related import Joined, require_readable
from app.formats.tables.roles import ORDER_ID, ORDER_TERMS, PROFIT_CURVE
from app.formats.tables.sheet import Sheet, split_columns
from app.formats.tables.terms import TERMS, clean_order_terms
from app.formats.tables.times import date_columns
from app.formats.tables.typed import Table
from app.process.log import Log

_ORDER = "order_id"


def read_supplement(
    sheets: list[Sheet], orders: pl.DataFrame, options: ReadOptions, timezone: str
) -> Reading | None:
    """A log with no events, and what the tables add to `orders`. None unless all of them share a key."""
    if orders.is_empty():
        return None
    main = _as_sheet(
        orders.select(_ORDER, "customer").hstack(_spread(orders["attributes"], (_ORDER, "customer"))), sheets
    )
    stored = _stored_lines(orders, sheets)
    joined = Joined(main, _ORDER, is_log=True)
    for sheet in sheets:
        require_readable(sheet, options)
    if options.order_column and not options.join_on:
        options = options.model_copy(update={"join_on": f"{_ORDER}={options.order_column}"})
    pending = joined.join_all(sheets, options)
    if pending and joined.lines is None:
        joined.lines = stored
        pending = joined.join_all(pending, options)
    if pending:
        return None
    new_lines = joined.lines.cells.drop(_ORDER) if joined.lines else pl.DataFrame()
    if joined.lines is stored:
        new_lines = new_lines.select(header for header in new_lines.columns if header in stored.joined)
    added = [header for header in main.cells.columns if header in main.joined]
    excluded = split_columns(options.exclude_columns, [*added, *new_lines.columns], "exclude_columns")
    later = without_kept(later_columns(main.cells.select(added)) | later_columns(new_lines), options)
    added, of_lines = (
        [h for h in part if h not in (*later, *excluded)] for part in (added, new_lines.columns)
    )

    main.cells = main.cells.select(_ORDER, *added)
    main.roles = planned_roles(date_columns(main.cells.select(h for h in added if h not in main.looked_up)))
    table = Table(
        main,
        (ORDER_ID, *ORDER_TERMS, *PROFIT_CURVE),
        options.model_copy(update={"order_column": None}),
        timezone,
    )
    table.rows = table.rows.with_columns(agent=pl.lit(None, pl.String))
    clean_order_terms(table)
    table.drop_bad_rows()
    details = Details.of(sheets[0], options, table.warnings)
    parts = [details.attributes(main.cells.rename({_ORDER: ID}), table.unused)]
    if joined.lines and of_lines:
        cells = joined.lines.cells.rename({_ORDER: ID})
        is_new = joined.lines is not stored
        parts.append(details.lines(cells, of_lines) if is_new else _extended(details, cells, of_lines))
    found = with_details(table.rows.select(_ORDER, *TERMS), *parts)
    found = found.filter(pl.any_horizontal(pl.exclude(_ORDER).is_not_null()))
    # With its release, the table counts as known from then, like one that came with the orders.
    found = found.update(orders.select(_ORDER, "released_at"), on=_ORDER)
    return Reading(
        Log(orders=found),
        {role: header for role, header in table.columns.items() if role != _ORDER},
        table.rejected,
        [*table.warnings, *leak_warnings(later)],
        sheets[0].format,
        table.unused + of_lines,
        order_attributes=table.unused,
        line_attributes=of_lines,
        later_columns=later,
        joins=joined.joins,
    )


def _as_sheet(cells: pl.DataFrame, like: list[Sheet]) -> Sheet:
    rows = pl.int_range(1, cells.height + 1, eager=True)
    return Sheet(
        cells, rows, like[0].format, "stored order", decimal_point=like[0].decimal_point, name="the orders"
    )


def _spread(attributes: pl.Series, taken: tuple[str, ...]) -> list[pl.Series]:
    """Each attribute as a column of text, since any may be the key."""
    rows = [json.loads(text or "{}") for text in attributes]
    names = dict.fromkeys(name for row in rows for name in row if name not in taken and name[:1] not in "^*")
    return [pl.Series(name, [_text(row.get(name)) for row in rows], pl.String) for name in names]


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _stored_lines(orders: pl.DataFrame, like: list[Sheet]) -> Sheet:
    rows = [
        (order, line["product"], json.dumps(line), json.dumps(line.get("attributes") or {}))
        for order, text in orders.select(_ORDER, "lines").drop_nulls().iter_rows()
        for line in json.loads(text)
    ]
    schema = dict.fromkeys((_ORDER, "product", "\0stored", "\0attributes"), pl.String)
    cells = pl.DataFrame(rows, schema, orient="row")
    return _as_sheet(
        cells.hstack(_spread(cells["\0attributes"], (_ORDER, "product"))).drop("\0attributes"), like
    )


def _extended(details: Details, cells: pl.DataFrame, headers: list[str]) -> pl.DataFrame:
    """The stored lines with more attributes."""
    lines: dict[str, list[dict[str, Any]]] = {}
    added = pl.DataFrame([details.typed(cells[header]) for header in headers]).iter_rows(named=True)
    for order, text, values in zip(cells[ID], cells["\0stored"], added, strict=True):
        line = json.loads(text)
        if attributes := line.get("attributes", {}) | {k: v for k, v in values.items() if v is not None}:
            line["attributes"] = attributes
        lines.setdefault(order, []).append(line)
    texts = [json.dumps(own, ensure_ascii=False, separators=(",", ":")) for own in lines.values()]
    return pl.DataFrame({_ORDER: list(lines), "lines": texts}, dict.fromkeys((_ORDER, "lines"), pl.String))
