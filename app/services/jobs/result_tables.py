"""Flattens a job result to CSV: a table for each list of objects, and `summary` for the rest."""

from collections.abc import Iterator, Mapping
from typing import Any

from app.core.errors import unknown
from app.formats import write_table

_SUMMARY = "summary"


def result_csv(result: Mapping[str, Any], table: str | None = None) -> bytes:
    """By default the table `orders`, or else the first, or else the summary. For a quote, the summary."""
    table = table or (_SUMMARY if "promise_at" in result else None)
    cells = dict(_flat(result))
    tables = {name: rows for name, rows in cells.items() if isinstance(rows, list)}
    tables[_SUMMARY] = [{name: cell for name, cell in cells.items() if name not in tables}]
    table_name = table or ("orders" if "orders" in tables else next(n for n, rows in tables.items() if rows))
    if table_name not in tables:
        raise unknown("table", table_name, tables)
    return write_table([dict(_flat(row)) for row in tables[table_name]])


def _flat(members: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested values under dotted names, such as `profit.mean` and `completion_at.0`. Tables stay whole."""
    for name, value in members.items():
        if isinstance(value, list) and not all(isinstance(member, dict) for member in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
