"""Turns any source into files for the importer, and remembers enough to read less the next time."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import mkdtemp

import polars as pl
from pydantic import Field

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.formats.tables.sheet import find_column
from app.services.sources.databases import connect_database
from app.services.sources.documents import ORDERS, STOCK, Source
from app.services.sources.files import SourceFile, connect_folder
from app.services.sources.odata import read_entities
from app.services.sources.odata_service import connect_service
from app.services.sources.sql import ChangeTime, SqlTables
from app.services.sources.tables import Budget
from app.settings import Settings


class ChangeMark(Document):
    """What it takes to read just the changes of an `sql` source, and to see that they tell everything."""

    since: ChangeTime
    order_column: str
    orders: int
    """How many the source had."""
    layout: str
    """How the importer understood the columns."""
    whole_at: datetime
    """When it was last read whole."""


class Bookmark(Document):
    files: dict[str, SourceFile] = Field(default_factory=dict)
    changes: ChangeMark | None = None


@dataclass
class Extract:
    """A source's tables, as files on this machine."""

    tables: dict[str, Path | None] = field(default_factory=dict)
    """None for one that has no rows."""
    counted_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    """When the stock was as its table says."""
    files: dict[str, SourceFile] = field(default_factory=dict)
    next_since: ChangeTime | None = None
    orders_in_all: int | None = None
    """Set if the tables hold only the orders that have changed."""
    left_out: list[str] = field(default_factory=list)
    """The columns that the source's `write_back` changes."""

    def of_orders(self) -> tuple[Path, list[Path]]:
        """The main table and its related ones."""
        if (main := self.tables[ORDERS]) is None:
            raise InvalidInput("the source's table orders has no rows; check it, and the user's rights")
        return main, [path for name, path in self.tables.items() if path and name not in (ORDERS, STOCK)]

    def count_orders(self, column: str) -> int:
        """Of an `sql` source."""
        if self.orders_in_all is not None:
            return self.orders_in_all
        return pl.read_parquet(self.of_orders()[0], columns=[column]).to_series().drop_nulls().n_unique()

    def warnings(self) -> list[str]:
        empty = [name for name, path in self.tables.items() if path is None and self.orders_in_all is None]
        return [
            *(f"The table {name} has no rows, and was left out." for name in empty),
            *(f"The column {name!r} was left out, since write_back changes it." for name in self.left_out),
        ]


def extract(settings: Settings, source: Source, scratch: Path, bookmark: Bookmark) -> Extract:
    """Writes the tables under `scratch`. It leaves out what the bookmark shows to be known."""
    budget, folder = Budget(source.time_limit, settings.max_unpacked_bytes), Path(mkdtemp(dir=scratch))
    # Stock goes first: what an order takes meanwhile is then counted twice at worst, and never missed.
    names, found = sorted(source.tables, key=lambda name: name != STOCK), Extract()
    if source.type == "sql":
        with connect_database(settings, source, budget) as db:
            _from_sql(SqlTables(db, source, budget, folder), names, bookmark.changes, found)
    elif source.type == "odata":
        with connect_service(settings, source, budget) as service:
            for name in names:
                found.tables[name] = read_entities(service, source.tables[name], budget, folder / name)
    else:
        with connect_folder(settings, source, budget) as place:
            found.files = {name: place.newest(str(source.tables[name])) for name in names}
            for name in _with_news(found.files, bookmark.files):
                found.tables[name] = place.fetch(found.files[name], folder / name)
        if STOCK in found.files:
            found.counted_at = min(found.files[STOCK].modified_at, found.counted_at)
    _drop_written(source, found)
    return found


def _drop_written(source: Source, found: Extract) -> None:
    """So that no date of the twin's comes back as a step, a due date or an attribute."""
    written = {name.lower() for name in source.write_back.changed_names()} if source.write_back else ()
    for path in (path for name, path in found.tables.items() if written and path and name != STOCK):
        headers = pl.read_parquet_schema(path)
        # The importer drops these itself, and would miss them.
        excluded = {find_column(name.strip(), headers) for name in (source.exclude_columns or "").split(",")}
        if own := [header for header in headers if header.lower() in written and header not in excluded]:
            pl.read_parquet(path.read_bytes()).drop(own).write_parquet(path, statistics=False)
            found.left_out += own


def _from_sql(tables: SqlTables, names: list[str], changes: ChangeMark | None, found: Extract) -> None:
    if changes:
        found.tables = {
            name: tables.read_changes(name, changes.order_column, changes.since) for name in names
        }
        found.orders_in_all = tables.count_orders(changes.order_column)
    else:
        found.tables = {name: tables.read(name) for name in names}
    found.next_since = tables.next_since()


def _with_news(files: dict[str, SourceFile], known: dict[str, SourceFile]) -> list[str]:
    """The orders and their related tables are read together."""
    new = [name for name, file in files.items() if file != known.get(name)]
    for name in new:
        before = known.get(name)
        if before and files[name].name != before.name and files[name].modified_at < before.modified_at:
            raise InvalidInput(
                f"{before.name} is gone, and {files[name].name} is older; pull with full to go back to it"
            )
    return [name for name in files if name in new or (name != STOCK and set(new) - {STOCK})]
