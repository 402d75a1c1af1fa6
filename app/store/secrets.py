"""Reads and replaces the values of every column that holds secrets."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Column, Connection, inspect, literal, select, update

from app.store.schema import all_tables
from app.store.twins.twins import twins


@dataclass(frozen=True)
class StoredSecret:
    column: Column[str]
    row: dict[str, Any]
    """The primary key."""
    label: str
    value: str = field(repr=False)


def stored_secrets(db: Connection) -> Iterator[StoredSecret]:
    """A column declares itself with `info={"secret": label}`, where `{name}` stands for its row's name."""
    columns = (c for table in all_tables().sorted_tables for c in table.c if "secret" in c.info)
    for column in columns:
        table = column.table
        if not inspect(db).has_table(table.name):  # a backup is made before the migration
            continue
        query = select(column, twins.c.name, table.c.get("name", literal("")), *table.primary_key)
        rows = db.execute(
            query.join_from(table, twins).where(column.is_not(None)).order_by(*table.primary_key)
        ).all()
        for value, twin, name, *key in rows:
            row = {part.name: found for part, found in zip(table.primary_key, key, strict=True)}
            label = f"{column.info['secret'].format(name=name)} of twin {twin!r}"
            yield StoredSecret(column, row, label, value)


def replace_secret(db: Connection, secret: StoredSecret, value: str) -> None:
    """Does nothing if the secret has been changed since it was read."""
    same = update(secret.column.table).filter_by(**secret.row).where(secret.column == secret.value)
    db.execute(same.values({secret.column: value}))
