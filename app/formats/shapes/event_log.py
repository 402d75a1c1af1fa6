"""Reads an event log: a row for each step, for each line of each step, or for each change of status."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl
from pydantic import ValidationError

from app.core.errors import InvalidInput
from app.formats.lifecycle import STANDARD_TRANSITIONS, pair_transitions
from app.formats.options import ReadOptions
from app.formats.shapes.case_attributes import CaseAttributes, case_attributes, on_last_events
from app.formats.shapes.checks import reject_rounded_ids, unify_spellings
from app.formats.shapes.details import (
    ID,
    Details,
    line_columns,
    varying_columns,
    with_details,
)
from app.formats.shapes.reading import Reading
from app.formats.tables.columns import missing
from app.formats.tables.content import roles_by_content
from app.formats.tables.roles import (
    ATTRIBUTE_PREFIX,
    CASE_PREFIX,
    COMPLETED_AT,
    EVENT_COLUMNS,
    LINE,
    ORDER_DETAILS,
    PRODUCT,
)
from app.formats.tables.sheet import Sheet
from app.formats.tables.terms import TERMS, clean_order_terms, consistent_dates, json_object
from app.formats.tables.typed import Table
from app.process.log import EVENT_SCHEMA, FIRST_SEEN, Log, order_table
from app.process.orders import OrderTerms

_START, _END = pl.col("started_at"), pl.col("completed_at")
_STEP = ["order_id", "activity", "agent", "started_at", "completed_at", "lifecycle"]


def read_event_log(sheet: Sheet, order: str, options: ReadOptions, timezone: str, has_lines: bool) -> Reading:
    """The events keep the file's order. With `has_lines`, another table holds the lines."""
    stated = next((h for h in (ORDER_DETAILS, CASE_PREFIX + ORDER_DETAILS) if h in sheet.cells.columns), None)
    found = {} if stated or "completed_at" in sheet.roles else roles_by_content(sheet, order, options)
    sheet.roles = {"order_id": order} | found | sheet.roles
    table = Table(sheet, EVENT_COLUMNS, options, timezone)
    in_steps = _has_transitions(table)
    _resolve_times(table, options, in_steps)
    clean_order_terms(table)
    reject_rounded_ids(table)
    table.rows = table.rows.with_row_index()
    table.drop_bad_rows()
    for role in ("activity", "agent"):
        unify_spellings(table, role)
    cells = sheet.cells if len(table.rows) == len(sheet.lines) else sheet.cells[table.rows["index"]]
    cells = cells.with_columns(table.rows["order_id"].alias(ID))

    changing = _changing_terms(table)
    instance = "concept:instance" if in_steps and "concept:instance" in cells.columns else None
    others = [header for header in table.unused if header not in (instance, stated)]
    reading = Reading(Log(), table.columns, table.rejected, table.warnings, sheet.format, others)
    reading = replace(reading, unread_orders=table.rejected_orders.unique().to_list())
    backdated: list[str] = []
    if stated:
        reading, of_events = _exported_details(
            reading, table, cells.with_columns(pl.col(stated).alias(ORDER_DETAILS))
        )
    else:
        case = case_attributes(table, cells, others, options)
        reading, of_events = _inferred_details(
            reading, table, cells, case, Details.of(sheet, options, table.warnings), has_lines
        )
        backdated = [header for header in case.backdated if header in of_events]
        del case
    of_events += [header for role in changing for header in table.headers[role]]
    own, as_ended = _event_attributes(cells, of_events, backdated)
    events = table.rows.with_columns(
        attributes=own,
        instance=cells[instance] if instance else pl.lit(None, pl.String),
    )
    if reading.line_attributes:
        events = events.unique(_STEP, keep="first", maintain_order=True)
    if in_steps:
        events, warnings = pair_transitions(events)
        table.warnings += warnings
    if events.is_empty():
        raise InvalidInput("the file holds no events; export it again with its rows")
    if as_ended is not None:
        events = on_last_events(events, as_ended)
    table.warnings += _missing_column_warnings(table, others)
    log = Log(events.select(EVENT_SCHEMA.names()), reading.log.orders)
    used = {*reading.order_attributes, *reading.line_attributes, *reading.later_columns}
    unused = {
        header: "kept on the events" if cells[header].count() else "empty"
        for header in others
        if not stated and header not in used and not header.startswith(ATTRIBUTE_PREFIX)
    }
    attributes = list(dict.fromkeys(others + of_events))
    return replace(reading, log=log, warnings=table.warnings, attributes=attributes, unused_columns=unused)


def _event_attributes(
    cells: pl.DataFrame, headers: list[str], backdated: list[str]
) -> tuple[pl.Series, pl.DataFrame | None]:
    """Each row's attributes; and each order's `backdated` ones, which belong on its last event alone."""
    members = {_attribute_name(header, headers): pl.col(header) for header in headers}
    as_ended = None
    if backdated:
        # Where an order has several values, each event keeps its own.
        is_one = {header: pl.col(header).min() == pl.col(header).max() for header in backdated}
        values = cells.group_by(ID).agg(pl.when(is_one[h]).then(pl.col(h).min()) for h in backdated)
        moved = {_attribute_name(header, headers): pl.col(header) for header in backdated}
        as_ended = values.select(order_id=ID, attributes=json_object(moved))
        members |= {_attribute_name(h, headers): pl.when(~is_one[h].over(ID)).then(h) for h in backdated}
    return cells.with_columns(json_object(members).alias(ID))[ID], as_ended


def _inferred_details(
    reading: Reading,
    table: Table,
    cells: pl.DataFrame,
    case: CaseAttributes,
    details: Details,
    has_lines: bool,
) -> tuple[Reading, list[str]]:
    """Adds the orders, with their attributes and lines. Also returns the events' columns."""
    kept, varying = case.kept, case.varying
    parts = [details.attributes(case.values, kept)] if kept else []
    of_lines, key = ([], None) if has_lines else _line_columns(table, cells, kept, varying)
    if key:
        first = cells.with_columns(table.rows.select(FIRST_SEEN.alias("\0at"))).sort(
            "\0at", maintain_order=True
        )
        lines = first.drop_nulls(key).unique([ID, key], keep="first", maintain_order=True)
        parts.append(details.lines(lines, of_lines))
    of_events = [
        header
        for header in reading.attributes
        if not (header in kept and header in table.sheet.joined and header not in varying)
        and not (header in of_lines and header in varying)
    ]
    log = Log(orders=_orders(table.rows, parts))
    return replace(
        reading, log=log, order_attributes=kept, line_attributes=of_lines, later_columns=case.later
    ), of_events


def _line_columns(
    table: Table, cells: pl.DataFrame, kept: list[str], varying: list[str]
) -> tuple[list[str], str | None]:
    """The columns of the lines, and the one that tells an order's lines apart."""
    headers = [header for header in cells.columns if header in kept or header in varying]
    keys = [*LINE.headers_in(varying), *PRODUCT.headers_in(varying)]
    if not keys:
        products = PRODUCT.headers_in(kept)
        return (line_columns(kept, []), products[0]) if products else ([], None)
    # `Line` may be a production line, and `Material` what one step uses: only lines repeat a step.
    step = table.rows.select(pl.struct(_STEP).hash().alias(ID))
    within_steps = varying_columns(cells.with_columns(step), varying)
    if keys[0] not in within_steps and not (LINE.headers_in(varying) and PRODUCT.headers_in(varying)):
        return [], None
    return line_columns(headers, [*keys, *within_steps]), keys[0]


def _exported_details(reading: Reading, table: Table, cells: pl.DataFrame) -> tuple[Reading, list[str]]:
    """An export of ours says what belongs to the order, so nothing is inferred."""
    spread = [header for header in reading.attributes if header.startswith(CASE_PREFIX)]
    plain = Details("point", table.warnings).attributes(cells, spread)
    stated = cells.group_by(ID, maintain_order=True).agg(pl.col(ORDER_DETAILS).drop_nulls().first())
    orders = []
    for (order, attributes), text in zip(plain.iter_rows(), stated[ORDER_DETAILS], strict=True):
        if attributes or text not in (None, "{}"):
            try:
                own = OrderTerms.model_validate_json(text or "{}")
            except ValidationError as error:
                fault = error.errors()[0]["msg"]
                raise InvalidInput(f"{ORDER_DETAILS} of order {order!r}: {fault}; export it again") from None
            merged = json.loads(attributes or "{}") | (own.attributes or {})
            orders.append(own.model_copy(update={"id": order, "attributes": merged}))
    log = Log(orders=_orders(table.rows, [order_table(orders).select("order_id", "attributes", "lines")]))
    of_events = [header for header in reading.attributes if header not in spread]
    return replace(reading, log=log, order_attributes=spread), of_events


def _missing_column_warnings(table: Table, attributes: list[str]) -> Iterator[str]:
    if "agent" not in table.headers:
        yield "No column says who did the work. If one does, name it with option agent_column."
    likely = [header for header in attributes if re.search("(?i)start|begin", header)]
    if likely and not table.headers.keys() & {"started_at", "lifecycle"}:
        yield f"Events have no start. If column {likely[0]!r} holds it, name it with option start_column."


def _has_transitions(table: Table) -> bool:
    """A lifecycle column with values of its own, or beside two times in every row, is just an attribute."""
    steps = table.rows["lifecycle"].drop_nulls().str.to_lowercase()
    is_standard = 2 * steps.is_in(STANDARD_TRANSITIONS).sum() > len(steps)
    if is_standard and not table.rows.select((_START.is_not_null() & _END.is_not_null()).all()).item():
        return True
    table.headers.pop("lifecycle", None)
    return False


def _resolve_times(table: Table, options: ReadOptions, in_steps: bool) -> None:
    headers = table.headers
    if "completed_at" not in headers:
        if "started_at" not in headers:
            raise missing(COMPLETED_AT, table.sheet.cells.columns)
        if not (options.start_column or in_steps):
            table.warnings.append(
                f"Column {table.columns['started_at']!r} is the only time found, so each event counts as "
                "completed then. If another column holds the end, name it with option end_column."
            )
            headers["completed_at"] = headers.pop("started_at")
            table.rows = table.rows.with_columns(completed_at=_START, started_at=_END)
    # An end before its start lies in the second of two repeated hours, or past midnight of a shared date.
    ends = [pl.lit(table.later["completed_at"])]
    start, end = headers.get("started_at", ()), headers.get("completed_at", ())
    if len(start) == len(end) == 2 and start[0] == end[0]:
        next_day = _END.dt.convert_time_zone(table.timezone).dt.replace_time_zone(None) + pl.duration(days=1)
        zoned = next_day.dt.replace_time_zone(table.timezone, ambiguous="earliest", non_existent="null")
        ends.append(zoned.dt.convert_time_zone("UTC"))
    table.rows = table.rows.with_columns(
        completed_at=pl.when(_END < _START).then(pl.coalesce(*ends, _END)).otherwise(_END)
    )
    table.reject(FIRST_SEEN.is_null(), "it has no time")
    table.reject(_END < _START, "it ends before it starts")


def _attribute_name(header: str, others: list[str]) -> str:
    name = header.removeprefix(ATTRIBUTE_PREFIX)
    return header if name in others or not name else name


def _changing_terms(table: Table) -> list[str]:
    found = [role for role in TERMS if role in table.headers]
    changing = varying_columns(table.rows.select(pl.col("order_id").alias(ID), *found), found)
    for role in changing:
        pairs = table.rows.select("order_id", role).drop_nulls().unique(maintain_order=True)["order_id"]
        table.warnings.append(
            f"Column {table.columns[role]!r} changes within an order, such as "
            f"{pairs.filter(pairs.is_duplicated())[0]!r}. The order takes its first value, and each event "
            "keeps its own as an attribute."
        )
    return changing


def _orders(rows: pl.DataFrame, details: list[pl.DataFrame]) -> pl.DataFrame:
    """First values, since a later one would tell a replay of the past what was not yet known."""
    given = [term for term in TERMS if rows[term].count()]
    known = rows.select("order_id", "line", FIRST_SEEN.alias("at"), *given)
    known = known.filter(pl.any_horizontal(False, *(pl.col(term).is_not_null() for term in given)))
    firsts = known.sort("at", "line").group_by("order_id", maintain_order=True)
    orders = firsts.agg(pl.col(term).drop_nulls().first() for term in given)
    if details:
        orders = with_details(rows.select(pl.col("order_id").unique(maintain_order=True)), orders, *details)
    orders = Log(orders=orders).orders
    return consistent_dates(orders.filter(pl.any_horizontal(pl.exclude("order_id").is_not_null())))
