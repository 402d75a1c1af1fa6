"""Append-only version history for each twin, shared by models, shops and planning data."""

from collections.abc import Callable
from inspect import signature
from typing import Any, Generic, TypeVar

from sqlalchemy import Column, ColumnElement, Connection, ForeignKey, Integer, Table, func, insert, select

from app.store.database import Timestamp, metadata

Row = TypeVar("Row")


def version_table(name: str, *columns: Column[Any]) -> Table:
    """Declares a table with `twin_id`, `version`, `created_at` and the given columns."""
    return Table(
        name,
        metadata,
        Column("twin_id", ForeignKey("twins.id"), primary_key=True),
        Column("version", Integer, primary_key=True),
        Column("created_at", Timestamp, nullable=False, server_default=func.now()),
        *columns,
    )


class VersionStore(Generic[Row]):
    """Queries on a `version_table`. They read only the columns that `row` has as fields."""

    def __init__(self, table: Table, row: Callable[..., Row]) -> None:
        self._table, self._row = table, row
        self._columns = [table.c[name] for name in signature(row).parameters]

    def next_number(self, db: Connection, twin_id: int) -> int:
        """Versions count from 1. The caller holds a lock against other writers."""
        newest = select(func.max(self._table.c.version)).where(self._table.c.twin_id == twin_id)
        return (db.scalar(newest) or 0) + 1

    def add(self, db: Connection, twin_id: int, **values: object) -> Row:
        """Appends a version under `next_number`."""
        added = insert(self._table).values(twin_id=twin_id, version=self.next_number(db, twin_id), **values)
        return self._row(*db.execute(added.returning(*self._columns)).one())

    def newest(self, db: Connection, twin_id: int, *conditions: ColumnElement[bool]) -> Row | None:
        """The newest version that meets the conditions."""
        query = select(*self._columns).where(self._table.c.twin_id == twin_id, *conditions)
        found = db.execute(query.order_by(self._table.c.version.desc()).limit(1)).first()
        return self._row(*found) if found else None

    def find(self, db: Connection, twin_id: int, version: int | None = None) -> Row | None:
        """The given version, by default the newest."""
        return self.newest(db, twin_id, *([] if version is None else [self._table.c.version == version]))

    def page(self, db: Connection, twin_id: int, after: int, limit: int) -> list[Row]:
        """The versions that follow `after`, oldest first."""
        version = self._table.c.version
        query = select(*self._columns).where(self._table.c.twin_id == twin_id, version > after)
        return [self._row(*found) for found in db.execute(query.order_by(version).limit(limit))]
