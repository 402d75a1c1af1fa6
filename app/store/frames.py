"""Moves whole tables between Polars and Postgres by COPY."""

from collections.abc import Collection
from io import BytesIO
from typing import Any

import polars as pl
from psycopg import sql
from sqlalchemy import ARRAY, Column, ColumnElement, Connection, MetaData, Select, Table, Text, any_, literal

from app.store.database import driver_of

_ROWS_A_WRITE = 50_000
_MANY_ROWS = 5_000


def read_frame(db: Connection, query: Select[*tuple[Any, ...]], schema: pl.Schema) -> pl.DataFrame:
    """The query's columns take the names and types of `schema`, by position."""
    compiled = query.compile(db)
    text = BytesIO()
    statement = f"COPY ({compiled}) TO STDOUT (FORMAT csv, HEADER)"
    with driver_of(db).cursor() as cursor, cursor.copy(statement, compiled.params) as copy:
        for row in copy:
            text.write(row)
    cells = pl.read_csv(text.getvalue(), infer_schema=False)
    columns = zip(cells.get_columns(), schema.items(), strict=True)
    return pl.DataFrame({name: _parsed(column, kind) for column, (name, kind) in columns})


def _parsed(cells: pl.Series, kind: pl.DataType) -> pl.Series:
    if isinstance(kind, pl.Datetime):
        return cells.str.to_datetime("%Y-%m-%d %H:%M:%S%.f+00", time_unit="us", time_zone="UTC")
    return cells == "t" if kind == pl.Boolean else cells.cast(kind)


def write_frame(db: Connection, table: Table, frame: pl.DataFrame) -> None:
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv)").format(
        sql.Identifier(table.name), sql.SQL(", ").join(map(sql.Identifier, frame.columns))
    )
    with driver_of(db).cursor() as cursor, cursor.copy(statement) as copy:
        for rows in frame.iter_slices(_ROWS_A_WRITE):
            copy.write(rows.write_csv(include_header=False, datetime_format="%Y-%m-%d %H:%M:%S%.6f+00"))
    refresh_statistics(db, table, len(frame))


def refresh_statistics(db: Connection, table: Table, rows_changed: int) -> None:
    """After a bulk change, since the next query cannot wait for autovacuum to tell the planner."""
    if rows_changed >= _MANY_ROWS:
        driver_of(db).execute(sql.SQL("ANALYZE (SKIP_LOCKED) {}").format(sql.Identifier(table.name)))


def staged(db: Connection, like: Table, frame: pl.DataFrame) -> Table:
    """The frame as a temporary table, to join or upsert from. Its columns are some of those of `like`."""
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
    return column == any_(literal(list(names), ARRAY(Text)))
