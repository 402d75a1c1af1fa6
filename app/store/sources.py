"""The table of sources, each with how its pulls have gone."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Connection,
    ForeignKey,
    Integer,
    Table,
    Text,
    delete,
    func,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.twins.twins import new_mark

sources = Table(
    "sources",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("document", Text, nullable=False),
    Column("secrets", Text, info={"secret": "the credentials of source {name!r}"}),
    Column("bookmark", JSON(none_as_null=True)),
    Column("pulled_at", Timestamp),
    Column("due_at", Timestamp),
    Column("reviewed_until", Timestamp),
    Column("failures", Integer, nullable=False, server_default="0"),
    Column("error", Text),
)


@dataclass(frozen=True)
class StoredSource:
    twin_id: int
    name: str
    revision: int
    """A `new_mark` each time that the source is stored."""
    document: str
    secrets: str | None = field(repr=False)
    bookmark: Any
    """What the last pull has read, so that the next can read less."""
    pulled_at: datetime | None
    """When the last pull that succeeded began."""
    due_at: datetime | None
    """When the schedule calls for the pull after that."""
    reviewed_until: datetime | None
    """The twin's newest data when a pull last had its model reviewed."""
    failures: int
    """Of pulls in a row."""
    error: str | None


def save_source(
    db: Connection, twin_id: int, name: str, document: str, secrets: str | None, due_at: datetime | None
) -> None:
    """The next pull reads everything. A failure stands until a pull succeeds."""
    values = {"revision": new_mark(), "document": document, "secrets": secrets, "bookmark": None}
    added = insert(sources).values(twin_id=twin_id, name=name, due_at=due_at, **values)
    db.execute(added.on_conflict_do_update(sources.primary_key, set_=values | {"due_at": due_at}))


def find_source(db: Connection, twin_id: int, name: str) -> StoredSource | None:
    row = db.execute(select(sources).filter_by(twin_id=twin_id, name=name)).first()
    return StoredSource(*row) if row else None


def list_sources(db: Connection, twin_id: int | None = None) -> list[StoredSource]:
    """By name. Without a twin, those of all."""
    query = select(sources) if twin_id is None else select(sources).filter_by(twin_id=twin_id)
    return [StoredSource(*row) for row in db.execute(query.order_by(*sources.primary_key))]


def change_source(db: Connection, source: StoredSource, **values: object) -> bool:
    """Does nothing, and returns False, if the source has been replaced or deleted since it was read."""
    same = update(sources).filter_by(twin_id=source.twin_id, name=source.name, revision=source.revision)
    return bool(db.execute(same.values(values)).rowcount)


def delete_source(db: Connection, twin_id: int, name: str) -> None:
    db.execute(delete(sources).filter_by(twin_id=twin_id, name=name))


def try_lock_source(db: Connection, twin_id: int, name: str) -> bool:
    """Until the transaction ends, it is the only one that pulls this source."""
    return bool(db.scalar(select(func.pg_try_advisory_xact_lock(func.hashtext(f"source {name}"), twin_id))))
