"""Keeps what an order was before an import replaced or removed it, for questions about earlier instants.

The history's own tables hold the order as it is now. Each has a `replaced_` table for its former rows.
"""

from collections.abc import Collection
from datetime import UTC, datetime

import polars as pl
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Connection,
    FromClause,
    Index,
    Integer,
    Select,
    Table,
    Text,
    delete,
    exists,
    func,
    insert,
    literal,
    select,
    tuple_,
    union_all,
    update,
)

from app.core.fields import EARLIEST_YEAR
from app.process.log import INSTANT
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame, write_frame
from app.store.twins.twins import twins

replacements = Table(
    "replacements",
    metadata,
    Column("order_id", Text, primary_key=True),
    Column("twin_id", Integer, primary_key=True),
    Column("number", Integer, primary_key=True),  # the import's, among those of its twin that replaced any
    Column("at", Timestamp, nullable=False),
    Column("is_removal", Boolean, nullable=False),
    Column("last_commit_id", BigInteger),  # a removal ends the order's commits up to this one
    Index(None, "twin_id", "at"),
)


def declare_replaced(table: Table) -> None:
    """Declares the table for the former rows of one that has an `order_id` and a `twin_id`."""
    key = dict.fromkeys(["order_id", "twin_id", "number", *table.primary_key.columns.keys()])
    types = {"number": Integer(), **{column.name: column.type for column in table.c}}
    Table(
        f"replaced_{table.name}",
        metadata,
        *(Column(name, types[name], primary_key=True) for name in key),
        *(Column(name, kind) for name, kind in types.items() if name not in key),
    )


def replaced(table: Table) -> Table:
    """The table of its former rows."""
    return metadata.tables[f"replaced_{table.name}"]


def _later(twin_id: int, as_of: datetime) -> Select[str, int]:
    """Each order that was replaced after `as_of`, with the number of the first import that did.

    A replay twin's present comes after every import, even when a correction or its new clock sets it back.
    """
    is_present = exists().where(
        twins.c.id == twin_id, twins.c.clock == "replay", twins.c.newest_data_at <= as_of
    )
    query = select(replacements.c.order_id, func.min(replacements.c.number)).group_by(replacements.c.order_id)
    return query.where(replacements.c.twin_id == twin_id, replacements.c.at > as_of, ~is_present)


def replaced_after(db: Connection, twin_id: int, as_of: datetime) -> list[str]:
    """The orders whose former rows count at `as_of`."""
    return list(db.scalars(_later(twin_id, as_of)))


def as_known(db: Connection, table: Table, twin_id: int, as_of: datetime | None) -> FromClause:
    """The table with the rows that the twin's orders had at `as_of`; with none, as it is."""
    if as_of is None or not db.execute(_later(twin_id, as_of).limit(1)).first():
        return table
    former, later = replaced(table), _later(twin_id, as_of)
    is_replaced = exists().where(later.subquery().c.order_id == table.c.order_id)
    return union_all(
        select(table).where(~is_replaced),
        select(*former.c[*table.c.keys()]).where(tuple_(former.c.order_id, former.c.number).in_(later)),
    ).subquery()


def next_number(db: Connection, twin_id: int) -> int:
    """For an import that holds the twin's lock."""
    return (db.scalar(select(func.max(replacements.c.number)).filter_by(twin_id=twin_id)) or 0) + 1


def add_replacements(db: Connection, twin_id: int, number: int, rows: pl.DataFrame) -> None:
    """`rows` has `order_id`, `at`, `is_removal` and `last_commit_id`."""
    write_frame(db, replacements, rows.with_columns(twin_id=twin_id, number=number))


def keep_rows(db: Connection, table: Table, twin_id: int, number: int, order_ids: Collection[str]) -> None:
    """Copies the orders' rows to the table of its former ones."""
    own = select(literal(number), table).where(table.c.twin_id == twin_id, among(table.c.order_id, order_ids))
    db.execute(insert(replaced(table)).from_select(["number", *table.c.keys()], own))


def delete_rows(db: Connection, table: Table, twin_id: int, order_ids: Collection[str]) -> None:
    """Of any table with an `order_id` and a `twin_id`."""
    db.execute(delete(table).where(table.c.twin_id == twin_id, among(table.c.order_id, order_ids)))


def backdate_replacements(db: Connection, twin_id: int, order_id: str) -> None:
    """Lets earlier instants see the order as it is now."""
    own = update(replacements).filter_by(twin_id=twin_id, order_id=order_id)
    db.execute(own.values(at=datetime(EARLIEST_YEAR, 1, 1, tzinfo=UTC)))


def has_replacement_between(db: Connection, twin_id: int, after: datetime, until: datetime) -> bool:
    """Whether some order's lies in this period."""
    at = replacements.c.at
    return bool(db.scalar(select(exists().where(replacements.c.twin_id == twin_id, at > after, at <= until))))


def date_replacements(db: Connection, twin_id: int, at: datetime) -> None:
    """Moves to `at` those that are dated later."""
    later = update(replacements).where(replacements.c.twin_id == twin_id, replacements.c.at > at)
    db.execute(later.values(at=at))


def removals_of(db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime) -> pl.DataFrame:
    """`order_id` and `removed_at` of those of the orders that were gone at `as_of`."""
    own = replacements.c
    is_to_come = own.order_id.in_(select(_later(twin_id, as_of).subquery().c.order_id)) & (own.at > as_of)
    query = select(own.order_id, func.least(own.at, as_of), own.is_removal).order_by(own.number)
    query = query.where(own.twin_id == twin_id, among(own.order_id, order_ids), ~is_to_come)
    schema = pl.Schema({"order_id": pl.String(), "removed_at": INSTANT, "is_removal": pl.Boolean()})
    last = read_frame(db, query, schema).unique("order_id", keep="last")
    return last.filter("is_removal").drop("is_removal")
