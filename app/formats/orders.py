"""Reads a table of open orders, as an ERP lists them."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import polars as pl
from pydantic import ValidationError

from app.core.errors import InvalidInput
from app.formats.files.detection import filename_in_errors, open_sheet
from app.formats.files.records import parse_json
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.options import OrderOptions, ReadOptions
from app.formats.shapes.checks import reject_rounded_ids
from app.formats.shapes.details import ID, Details, filled_down, line_columns, varying_columns, with_details
from app.formats.shapes.layout import Layout, choice_warnings
from app.formats.shapes.milestones import event_dates
from app.formats.shapes.order_table import planned_roles
from app.formats.tables.columns import Column, known_headers, match_columns
from app.formats.tables.roles import AGENT, ORDER_ID, ORDER_TERMS, PROFIT_CURVE, RELEASE_HEADERS, STARTED_AT
from app.formats.tables.sheet import BadRow, Sheet, find_column, split_columns
from app.formats.tables.terms import clean_order_terms
from app.formats.tables.times import date_columns
from app.formats.tables.typed import Table
from app.formats.tables.vocabulary import is_creation, is_placement
from app.process.log import terms_in
from app.process.orders import OrderTerms
from app.process.snapshot import ActiveTask, SnapshotOrder

_RELEASED = Column(
    "released_at",
    "instant",
    (RELEASE_HEADERS, "created created_at created_on creation_date received received_at arrival erdat"),
    required=True,
    option="release_column",
)
_ID = replace(ORDER_ID, headers=(*ORDER_ID.headers, "id"))
_TASK_COLUMNS = (
    Column("task", headers=("active_task current_task current_activity activity",), option="activity_column"),
    replace(AGENT, headers=("active_agent", *AGENT.headers)),
    replace(STARTED_AT, headers=("active_started_at", *STARTED_AT.headers), incidental=True),
)
_COLUMNS = (
    _ID,
    _RELEASED,
    *(replace(term, incidental=term.role == "lost_at") for term in ORDER_TERMS[1:]),
    *(replace(corner, incidental=False) for corner in PROFIT_CURVE),
    Column("done", "text", ("tasks_done completed_tasks",), option="done_column"),
    *_TASK_COLUMNS,
)
_TERMS = [*(term.role for term in ORDER_TERMS), "done"]
_UNNAMED = "unnamed order no. "

Terms = TypeVar("Terms", bound=OrderTerms)


@dataclass(frozen=True)
class OrderReading:
    orders: tuple[SnapshotOrder, ...]
    columns: dict[str, str]
    rejected: list[BadRow]
    warnings: list[str]


def read_orders(
    source: Path | bytes,
    options: OrderOptions = OrderOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> OrderReading:
    """Reads open orders, and returns them with the column mapping, the rejected rows and warnings.

    One row an order, or one for each of its lines or tasks under way. A header alone means that none is open.
    Columns with no role become attributes and lines.
    """
    with filename_in_errors(source, filename):
        table = _table(source, _COLUMNS, options, timezone, max_unpacked_bytes)
        built = _built(table, SnapshotOrder)
        details = _details(table, options)
    orders: dict[str, SnapshotOrder] = {}
    for order in built:
        orders[order.id] = _joined(orders[order.id], order) if order.id in orders else order
    listed = tuple(order.model_copy(update=details.get(order.id)) for order in orders.values())
    return OrderReading(listed, table.columns, table.rejected, table.warnings)


def read_order_terms(path: Path, options: OrderOptions, timezone: str) -> tuple[list[OrderTerms], list[str]]:
    """Reads orders to be quoted, and returns them with warnings. They need no id and no release."""
    columns = [
        replace(c, required=False) for c in _COLUMNS if c.role not in ("done", *ActiveTask.model_fields)
    ]
    with filename_in_errors(path, None):
        table = _table(path, columns, options, timezone, MAX_UNPACKED_BYTES)
        built = _built(table, OrderTerms)
        details = _details(table, options)
    orders = {order.id or "": order for order in built}
    return [
        order.model_copy(update=details.get(name, {}) | {"id": None if name.startswith(_UNNAMED) else name})
        for name, order in orders.items()
    ], table.warnings


def _table(
    source: Path | bytes, columns: Sequence[Column], options: OrderOptions, timezone: str, limit: int
) -> Table:
    sheet = open_sheet(source, known_headers(columns, options), options, limit)
    excluded = split_columns(options.exclude_columns, sheet.cells.columns, "exclude_columns")
    sheet.cells = sheet.cells.drop(excluded)
    dates = date_columns(sheet.cells)
    sheet.roles = planned_roles(dates) | sheet.roles
    if columns[0].required:
        _find_order_and_release(sheet, dates, options)
    table = Table(sheet, columns, options, timezone)
    if "agent" not in table.rows.columns:
        table.rows = table.rows.with_columns(agent=pl.lit(None, pl.String))
    clean_order_terms(table)
    reject_rounded_ids(table)
    if not columns[0].required:
        own_name = _UNNAMED + pl.int_range(pl.len()).cast(pl.String)
        table.rows = table.rows.with_columns(pl.col("order_id").fill_null(own_name))
    first_line = pl.col("line").first().over("order_id").cast(pl.String)
    terms = (pl.col(term) for term in _TERMS if term in table.rows.columns)
    differs = pl.any_horizontal(term.ne_missing(term.first().over("order_id")) for term in terms)
    table.reject(differs, f"its order has other terms on {table.sheet.unit} " + first_line)
    return table


def _find_order_and_release(sheet: Sheet, dates: list[str], options: OrderOptions) -> None:
    """By their content, as in an order table, where no header gives them."""
    headers, chosen = sheet.cells.columns, {}
    if options.order_column or _ID.headers_in(headers):
        (order,) = match_columns(sheet, [_ID], options)["order_id"]
    else:
        order = chosen[_ID] = Layout(sheet, ReadOptions(activity_column="none")).required_order()
    of_tasks = [header for column in _TASK_COLUMNS for header in column.headers_in(headers)]
    of_tasks += [find_column(column.named_in(options) or "\0", headers) or "" for column in _TASK_COLUMNS]
    if not options.release_column and not _RELEASED.headers_in(headers):
        past = [header for header in event_dates(sheet, dates) if header not in of_tasks]
        placed = [header for header in past if is_placement(header) or is_creation(header)] or past
        if len(placed) == 1:
            chosen[_RELEASED] = placed[0]
    sheet.roles = {r: h for r, h in sheet.roles.items() if h not in chosen.values()}
    sheet.roles |= {column.role: header for column, header in chosen.items()}
    sheet.warnings += choice_warnings(chosen)
    sheet.cells = filled_down(sheet.cells, order, of_tasks)


def _built(table: Table, kind: type[Terms]) -> list[Terms]:
    """An order for each good row. The bad rows leave the table."""
    built = [_order(row, kind) for row in table.rows.iter_rows(named=True)]
    faults = pl.lit(pl.Series([o if isinstance(o, str) else None for o in built], dtype=pl.String))
    table.reject(faults.is_not_null(), faults)
    table.rows = table.rows.with_row_index()
    table.drop_bad_rows()
    return [order for index in table.rows["index"] if not isinstance(order := built[index], str)]


def _details(table: Table, options: OrderOptions) -> dict[str, dict[str, Any]]:
    """Each order's attributes and lines, from the columns that have no role."""
    cells = table.sheet.cells[table.rows["index"]].with_columns(table.rows["order_id"].alias(ID))
    free = [header for header in table.unused if cells[header].count()]
    if not free:
        return {}
    details, parts = Details.of(table.sheet, options, table.warnings), []
    if "lines" in free and cells["lines"].str.starts_with("[").all():  # as JSON has them
        free.remove("lines")
        parts.append(cells.select(order_id=ID, lines="lines").drop_nulls().unique("order_id", keep="first"))
    varying = varying_columns(cells, free)
    if not parts and (of_lines := line_columns(free, varying)):
        # A row that is repeated for another task under way is no further line.
        parts.append(details.lines(cells.unique([ID, *of_lines], maintain_order=True), of_lines))
    found = with_details(details.attributes(cells, [h for h in free if h not in varying]), *parts)
    try:
        terms = {row["order_id"]: OrderTerms(**terms_in(row)) for row in found.iter_rows(named=True)}
    except ValueError as error:
        fault = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
        raise InvalidInput(f"column 'lines' does not hold order lines ({fault}); mend it") from None
    return {order: {"attributes": own.attributes, "lines": own.lines} for order, own in terms.items()}


def _order(row: dict[str, Any], kind: type[Terms]) -> Terms | str:
    """The order, or why there is none."""
    fields = {name: row[name] for name in _TERMS if name in row} | {"id": row["order_id"]}
    if "done" in row:
        fields["done"] = _tasks(row["done"] or "")
    fields["profit"] = row["profit"] and json.loads(row["profit"])
    if row.get("task"):
        fields["active"] = {name: row[name] for name in ActiveTask.model_fields}
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        return f"{fault['loc'][0] if fault['loc'] else 'the order'}: {fault['msg']}"


def _tasks(text: str) -> Any:
    with suppress(json.JSONDecodeError):
        if text.startswith("["):
            return parse_json(text)
    return [task.strip() for task in re.split("[|;]", text) if task.strip()]


def _joined(order: SnapshotOrder, again: SnapshotOrder) -> SnapshotOrder:
    tasks = tuple(dict.fromkeys(order.active_tasks + again.active_tasks))
    return order.model_copy(update={"active": tasks if len(tasks) > 1 else order.active or again.active})
