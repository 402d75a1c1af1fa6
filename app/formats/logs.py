"""Reads an event log from CSV, Excel, JSON, Parquet, XES or OCEL."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from app.core.errors import InvalidInput
from app.formats.files.detection import filename_in_errors, open_table
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.lifecycle import STANDARD_TRANSITIONS, pair_transitions
from app.formats.options import ReadOptions
from app.formats.tables.columns import missing
from app.formats.tables.roles import ATTRIBUTE_PREFIX, COMPLETED_AT, EVENT_COLUMNS, ORDER_TERMS
from app.formats.tables.sheet import BadRow
from app.formats.tables.terms import clean_order_terms, json_object
from app.formats.tables.typed import Table
from app.process.log import EVENT_SCHEMA, FIRST_SEEN, Log

_START, _END = pl.col("started_at"), pl.col("completed_at")
_TERMS = [term.role for term in ORDER_TERMS]


@dataclass(frozen=True)
class Reading:
    log: Log
    columns: dict[str, str]
    """The source column of each role that was found."""
    rejected: list[BadRow]
    warnings: list[str]
    format: str
    attributes: list[str]
    """The source columns that are kept as attributes."""


def read_log(
    source: Path | bytes,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> Reading:
    """Reads an event log, and returns it with the column mapping, the rejected rows and warnings.

    The content decides the format; `filename` only heads messages. `timezone` is for times without one.
    """
    with filename_in_errors(source, filename):
        table = open_table(source, EVENT_COLUMNS, options, timezone, max_unpacked_bytes)
        in_steps = _has_transitions(table)
        _resolve_times(table, options, in_steps)
        clean_order_terms(table)
        attributes = _keep_other_columns(table, in_steps)
        table.drop_bad_rows()
        events = table.rows
        if in_steps:
            events, warnings = pair_transitions(events)
            table.warnings += warnings
        if events.is_empty():
            raise InvalidInput("the file holds no events; export it again with its rows")
    table.warnings += _missing_column_warnings(table, attributes)
    log = Log(events.select(EVENT_SCHEMA.names()), _orders(table.rows))
    return Reading(log, table.columns, table.rejected, table.warnings, table.sheet.format, attributes)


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


def _keep_other_columns(table: Table, in_steps: bool) -> list[str]:
    """Adds `attributes`, and `instance` for a log that numbers the runs of an activity."""
    cells = table.sheet.cells
    changing = _changing_terms(table)
    used = {header for role, headers in table.headers.items() if role not in changing for header in headers}
    instances = [header for header in cells.columns if in_steps and header == "concept:instance"]
    others = [header for header in cells.columns if header not in used and header not in instances]
    members = {_attribute_name(header, others): pl.col(header) for header in others}
    instance = pl.col(instances[0]) if instances else pl.lit(None, pl.String)
    kept = cells.with_columns(json_object(members).alias("\0attributes"), instance.alias("\0instance"))
    table.rows = table.rows.with_columns(attributes=kept["\0attributes"], instance=kept["\0instance"])
    return others


def _attribute_name(header: str, others: list[str]) -> str:
    name = header.removeprefix(ATTRIBUTE_PREFIX)
    return header if name in others or not name else name


def _changing_terms(table: Table) -> list[str]:
    changing = []
    for role in (role for role in _TERMS if role in table.headers):
        pairs = table.rows.select("order_id", role).drop_nulls().unique(maintain_order=True)["order_id"]
        if len(several := pairs.filter(pairs.is_duplicated())):
            changing.append(role)
            table.warnings.append(
                f"Column {table.columns[role]!r} changes within an order, such as {several[0]!r}. The order "
                "takes its first value, and each event keeps its own as an attribute."
            )
    return changing


def _orders(rows: pl.DataFrame) -> pl.DataFrame:
    """First values, since a later one would tell a replay of the past what was not yet known."""
    known = rows.filter(pl.any_horizontal(pl.col(_TERMS).is_not_null())).sort(FIRST_SEEN, "line")
    orders = known.group_by("order_id", maintain_order=True).agg(pl.col(_TERMS).drop_nulls().first())
    # Dates taken from different rows may contradict each other, though those of each row do not.
    earliest, due, lost = pl.col("earliest_at"), pl.col("due_at"), pl.col("lost_at")
    return orders.with_columns(
        earliest_at=pl.when(earliest > due).then(None).otherwise(earliest),
        lost_at=pl.when(lost < pl.max_horizontal("released_at", earliest, due)).then(None).otherwise(lost),
    )
