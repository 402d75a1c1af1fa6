"""Reads the tables of an `sql` source: all of their rows, or those of the orders that have changed."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import polars as pl
from sqlalchemy import Connection, exc
from sqlalchemy.sql import Executable

from app.core.errors import InvalidInput, unknown
from app.core.fields import Document
from app.services.sources.documents import ORDERS, STOCK, Source
from app.services.sources.tables import Budget, SourceFailed, text_frame, write_table
from app.store.database import cause_of
from app.store.source_databases import count_orders, headers_of, of_changed_orders, stream, whole

_OVERLAP = 1000
"""How many of the rows that changed last are read again. They catch a transaction that committed late, and
they are enough for the importer to tell the columns apart as it does in the whole table."""
_PARSERS = {"datetime": datetime.fromisoformat, "date": date.fromisoformat, "int": int, "float": float}


class ChangeTime(Document):
    """A value of the `changed_column`, which goes back to the database with the type that it came in."""

    kind: str
    text: str

    def value(self) -> object:
        parsers: dict[str, Any] = _PARSERS | {"Decimal": Decimal, "bytes": bytes.fromhex}
        return parsers.get(self.kind, str)(self.text)


@dataclass
class SqlTables:
    """The source's queries, on one transaction."""

    db: Connection
    source: Source
    budget: Budget
    folder: Path
    _newest: list[Any] = field(default_factory=list)

    def read(self, name: str) -> Path | None:
        """The whole table as a file. None if it has no rows."""
        return self._written(name, whole(self._query(name)))

    def read_changes(self, name: str, order: str, since: ChangeTime) -> Path | None:
        """Just the rows of the orders that have changed, if the table has their column `order`."""
        query, changed = self._query(name), self.source.changed_column or ""
        if name == STOCK or order not in headers_of(self.db, query):
            return self.read(name)
        return self._written(
            name, of_changed_orders(query, self._query(ORDERS), order, changed, since.value())
        )

    def count_orders(self, order: str) -> int:
        """In the whole of `orders`, whose ids are in the column `order`."""
        return count_orders(self.db, self._query(ORDERS), order)

    def next_since(self) -> ChangeTime | None:
        """From when on the next pull has to read, going by the orders that were read last."""
        if not self._newest:
            return None
        value = self._newest[-1]
        return ChangeTime(
            kind=type(value).__name__, text=value.hex() if isinstance(value, bytes) else str(value)
        )

    def _query(self, name: str) -> str:
        return str(self.source.tables[name])

    def _written(self, name: str, statement: Executable) -> Path | None:
        if name == ORDERS:
            self._newest = []
        try:
            return write_table(self._batches(name, statement), self.folder / name)
        except exc.SQLAlchemyError as error:
            self.budget.seconds_left()
            cause = self.source.without_secrets(cause_of(error))
            raise SourceFailed(f"the query for {name} failed: {cause}") from None

    def _batches(self, name: str, statement: Executable) -> Iterator[pl.DataFrame]:
        for rows in stream(self.db, statement):
            headers = rows[0]._fields
            if twice := next((header for header in headers if headers.count(header) > 1), None):
                raise InvalidInput(f"the query for {name} has two columns {twice!r}; rename one with AS")
            columns = dict(zip(headers, zip(*rows, strict=True), strict=True))
            if name == ORDERS and (changed := self.source.changed_column):
                if changed not in columns:
                    raise InvalidInput(f"changed_column: {unknown('column', changed, headers)}")
                times = [time for time in columns.pop(changed) if time is not None]
                try:
                    self._newest = heapq.nlargest(_OVERLAP, [*self._newest, *times])
                except TypeError:
                    raise InvalidInput(f"changed_column {changed!r} mixes types; CAST it to one") from None
            yield text_frame(columns, self.budget)
