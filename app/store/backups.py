"""A backup is a zip archive: a manifest, and each table in the text format of COPY.

Unlike `pg_dump` it needs no program that matches the server's version, and it restores to an older server.
"""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import IO, Literal

import psycopg
from psycopg import sql
from pydantic import BaseModel
from sqlalchemy import Connection, Engine, MetaData, Table, exists, func, select

from app.core.errors import InvalidInput
from app.store.database import driver_of, repeatable_read
from app.store.schema import lock_schema, revisions_of, stored_tables, upgrade

_MANIFEST = "manifest.json"
_CHUNK_BYTES = 1 << 20
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError),
    *(psycopg.DataError, psycopg.IntegrityError, psycopg.errors.UndefinedColumn),
)


class Contents(BaseModel):
    columns: list[str]
    rows: int


class Manifest(BaseModel):
    format: Literal["ordertwin backup 1"] = "ordertwin backup 1"
    created_at: datetime
    revisions: list[str]
    tables: dict[str, Contents]


def write_backup(engine: Engine, file: IO[bytes]) -> Manifest:
    """Every table as it stood at one instant, while the service goes on."""
    with (
        repeatable_read(engine) as db,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        if not (revisions := revisions_of(db)):
            raise InvalidInput("the database holds no Ordertwin data; check ORDERTWIN_DATABASE_URL")
        manifest = Manifest(created_at=datetime.now(UTC), revisions=revisions, tables={})
        for table in stored_tables(db):
            with archive.open(f"{table.name}.tsv", "w", force_zip64=True) as entry:
                manifest.tables[table.name] = _copy_out(db, table, entry)
        archive.writestr(_MANIFEST, manifest.model_dump_json(indent=2))
    return manifest


def restore_backup(engine: Engine, file: IO[bytes]) -> Manifest:
    """All or nothing, and only into a database with no data. An older backup is upgraded on the way."""
    with _refusing_damage(), zipfile.ZipFile(file) as archive, engine.begin() as db:
        manifest = Manifest.model_validate_json(archive.read(_MANIFEST))
        lock_schema(db)
        _make_room(db, manifest.revisions)
        tables = stored_tables(db)
        if strange := manifest.tables.keys() ^ {table.name for table in tables}:
            raise ValueError(f"its tables do not match its schema: {', '.join(sorted(strange))}")
        for table in tables:
            with archive.open(f"{table.name}.tsv") as entry:
                _copy_in(db, table, manifest.tables[table.name], entry)
        upgrade(db)
    return manifest


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InvalidInput(f"the file is damaged or no backup ({cause}); nothing was restored") from None


def _make_room(db: Connection, revisions: list[str]) -> None:
    """Leaves empty tables of the backup's schema."""
    tables = stored_tables(db)
    for table in tables:
        driver_of(db).execute(sql.SQL("LOCK TABLE {}").format(sql.Identifier(table.name)))
        if db.scalar(select(exists().select_from(table))):
            raise InvalidInput(
                f"the database has data already, in table {table.name}; "
                "restore into an empty database or a new --data-dir"
            )
    if revisions_of(db) != revisions:
        for table in (*reversed(tables), Table("alembic_version", MetaData())):
            table.drop(db, checkfirst=True)
        for revision in revisions:
            upgrade(db, revision)


def _names(columns: list[str]) -> sql.Composed:
    return sql.SQL(", ").join(map(sql.Identifier, columns))


def _copy_out(db: Connection, table: Table, entry: IO[bytes]) -> Contents:
    columns = [column.name for column in table.columns if not column.computed]
    # A query, since a partitioned table cannot be copied by name.
    statement = sql.SQL("COPY (SELECT {} FROM {}) TO STDOUT").format(
        _names(columns), sql.Identifier(table.name)
    )
    with driver_of(db).cursor() as cursor:
        with cursor.copy(statement) as copy:
            chunk = bytearray()
            for row in copy:
                chunk += row
                if len(chunk) > _CHUNK_BYTES:
                    entry.write(chunk)
                    chunk.clear()
            entry.write(chunk)
        return Contents(columns=columns, rows=cursor.rowcount)


def _copy_in(db: Connection, table: Table, contents: Contents, entry: IO[bytes]) -> None:
    name = sql.Identifier(table.name)
    with driver_of(db).cursor() as cursor:
        with cursor.copy(sql.SQL("COPY {} ({}) FROM STDIN").format(name, _names(contents.columns))) as copy:
            while chunk := entry.read(_CHUNK_BYTES):
                copy.write(chunk)
        if cursor.rowcount != contents.rows:
            raise ValueError(f"table {table.name} has {cursor.rowcount:,} of {contents.rows:,} rows")
        cursor.execute(sql.SQL("ANALYZE {}").format(name))
    for column in table.columns:
        if column.identity or column.autoincrement is True:
            db.execute(
                select(func.setval(func.pg_get_serial_sequence(table.name, column.name), func.max(column)))
            )
