"""Bulk transfer between Polars frames and Postgres."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl
from psycopg import sql
from psycopg.copy import QueuedLibpqWriter
from sqlalchemy import (
    ARRAY,
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    FromClause,
    MetaData,
    Select,
    Table,
    Text,
    any_,
    cast,
    func,
    literal,
    select,
)
from sqlalchemy.types import NullType

from app.store.binary_copy import encoded
from app.store.database import driver_of, metadata

_ROWS_AT_ONCE = 50_000
_FEW_ROWS, _MANY_ROWS = 500, 5_000
_IS_STALE = "is_stale"


def read_frame(db: Connection, query: Select[*tuple[Any, ...]], schema: pl.Schema) -> pl.DataFrame:
    """The query's columns take the names and types of `schema`, by position."""
    # Instants travel as numbers, which cost a tenth of what Python's own do.
    plain = {name: pl.Int64() if kind == pl.Datetime else kind for name, kind in schema.items()}
    columns = [
        cast(func.extract("epoch", column) * 1_000_000, BigInteger) if kind == pl.Datetime else column
        for column, kind in zip(query.selected_columns, schema.dtypes(), strict=True)
    ]
    result = db.execute(query.with_only_columns(*columns, maintain_column_froms=True))
    parts = [
        pl.DataFrame(dict(zip(plain, zip(*rows, strict=True), strict=True)), plain)
        for rows in result.partitions(_ROWS_AT_ONCE)
    ]
    if not parts:
        return schema.to_frame()
    frame = pl.concat(parts, rechunk=True) if len(parts) > 1 else parts[0]
    return pl.DataFrame([column.cast(kind) for column, kind in zip(frame, schema.dtypes(), strict=True)])


def write_frame(db: Connection, table: Table, frame: pl.DataFrame) -> None:
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT binary)").format(
        sql.Identifier(table.name), sql.SQL(", ").join(map(sql.Identifier, frame.columns))
    )
    # The queue lets Postgres store one slice while the next is being written out.
    with driver_of(db).cursor() as cursor, cursor.copy(statement, writer=QueuedLibpqWriter(cursor)) as copy:
        for rows in encoded(frame, table):
            copy.write(rows)
    refresh_statistics(db, table, len(frame))


def write_new_orders(db: Connection, table: Table, twin_id: int, frame: pl.DataFrame) -> pl.DataFrame:
    """Copies in the rows of orders that the table lacks, and returns the others for a far slower upsert.

    The caller holds the twin's lock.
    """
    if len(frame) <= _FEW_ROWS:
        return frame
    ids = among(table.c.order_id, frame["order_id"].to_list())
    known = db.scalars(select(table.c.order_id).where(table.c.twin_id == twin_id, ids)).all()
    is_known = frame["order_id"].is_in(pl.Series(known, dtype=pl.String).implode())
    if not is_known.all():
        write_frame(db, table, frame.filter(~is_known).with_columns(twin_id=twin_id))
    return frame.filter(is_known)


def refresh_statistics(db: Connection, table: Table, rows_changed: int) -> None:
    """After a bulk change, since the next query cannot wait for autovacuum to tell the planner."""
    if rows_changed < _MANY_ROWS:
        return
    if table.metadata is metadata and (is_stale := db.info.get(_IS_STALE)) is not None:
        is_stale[table] = table in is_stale
        if is_stale[table]:
            return
    _analyze(db, table)


@contextmanager
def bulk_load(db: Connection) -> Iterator[None]:
    """For many bulk changes in a row: a table's statistics are refreshed after the first and the last."""
    info, is_stale = db.info, dict[Table, bool]()
    info[_IS_STALE] = is_stale
    try:
        yield
    finally:
        del info[_IS_STALE]
    for table in filter(is_stale.get, is_stale):
        _analyze(db, table)


def _analyze(db: Connection, table: Table) -> None:
    driver_of(db).execute(sql.SQL("ANALYZE (SKIP_LOCKED) {}").format(sql.Identifier(table.name)))


def staged(db: Connection, like: Table, frame: pl.DataFrame) -> FromClause:
    """The frame as a table to join or upsert from. Its columns are some of those of `like`."""
    if len(frame) <= _FEW_ROWS:  # making a temporary table takes milliseconds
        arrays = (literal(column.to_list(), ARRAY(like.c[column.name].type)) for column in frame)
        typed = (Column(name, like.c[name].type) for name in frame.columns)
        return func.unnest(*arrays).table_valued(*typed).render_derived()
    columns = (Column(name, like.c[name].type) for name in frame.columns)
    table = Table(
        f"staged_{like.name}", MetaData(), *columns, prefixes=["TEMPORARY"], postgresql_on_commit="DROP"
    )
    driver_of(db).execute(sql.SQL("DROP TABLE IF EXISTS {}").format(sql.Identifier("pg_temp", table.name)))
    table.create(db)
    write_frame(db, table, frame)
    return table


def among(column: ColumnElement[str], names: Collection[str]) -> ColumnElement[bool]:
    """Like IN, with one parameter however many names there are."""
    return column == any_(_array(names))


def among_indexed(column: ColumnElement[str], names: Collection[str]) -> ColumnElement[bool]:
    """Like `among`, for names that are to be looked up in an index however many they are."""
    return column == any_(_unseen_by_planner(names))


def not_among(column: ColumnElement[str], names: Collection[str]) -> ColumnElement[bool]:
    return column.not_in(select(func.unnest(_unseen_by_planner(names))))


def _unseen_by_planner(names: Collection[str]) -> ColumnElement[Any]:
    """It would judge how common each name is, which takes longer than the query."""
    return cast(select(cast(_array(names), ARRAY(Text))).scalar_subquery(), ARRAY(Text))


def _array(names: Collection[str]) -> ColumnElement[Any]:
    # Spelt as Postgres's array, since the driver takes ten times as long over a list.
    quoted = ('"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in names)
    return literal("{" + ",".join(quoted) + "}", NullType())
