"""Rows for any table, made from its columns' types, so that a new table is tested without a word here."""

from datetime import UTC, date, datetime, timedelta
from uuid import UUID

from sqlalchemy import JSON, insert, select

_AWKWARD = 'tab\t line\n back\\slash \\N "é" \\.\n'
_VALUES = {
    str: lambda n: f"{_AWKWARD}{n}",
    int: lambda n: n,
    float: lambda n: n / 3,
    bool: lambda n: n == 1,
    bytes: lambda n: bytes([0, 255, 10, n]),
    list: lambda n: [str(n)],
    datetime: lambda n: datetime(2026, 3, 29, n, 0, 0, 123456, UTC),
    date: lambda n: date(2026, 3, n),
    timedelta: lambda n: timedelta(hours=n),
    UUID: lambda n: UUID(int=n),
}


def fill(db, tables):
    """Two rows a table, of which the second has every null that it can. Equal types make keys match."""
    for table in tables:
        for n in (1, 2):
            given = [c for c in table.columns if not (c.identity or c.computed)]
            row = {c.name: None if c.nullable and n == 2 else _value(c.type, n) for c in given}
            db.execute(insert(table).values(row))


def _value(kind, n):
    return {"text": _AWKWARD} if isinstance(kind, JSON) else _VALUES[kind.python_type](n)


def rows_of(db, tables):
    return {table.name: sorted(map(repr, db.execute(select(table)))) for table in tables}
