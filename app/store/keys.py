"""API keys. A revoked key keeps its row, so that revoking the last one never opens the service."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Literal

from sqlalchemy import ARRAY, Column, Connection, Table, Text, exists, func, insert, select, update

from app.store.database import Timestamp, metadata

Role = Literal["read", "ask", "quote", "ingest", "admin"]

keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    # By name, so that a key can be bound to a twin that it is yet to create.
    Column("twins", ARRAY(Text)),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
    Column("revoked_at", Timestamp),
)


@dataclass(frozen=True)
class Key:
    id: str
    name: str
    role: Role
    twins: list[str] | None
    """None for every twin."""
    created_at: datetime
    revoked_at: datetime | None


_COLUMNS = [keys.c[field.name] for field in fields(Key)]


def add_key(db: Connection, key_id: str, digest: str, name: str, role: Role, twins: list[str] | None) -> Key:
    added = insert(keys).values(id=key_id, digest=digest, name=name, role=role, twins=twins)
    return Key(*db.execute(added.returning(*_COLUMNS)).one())


def valid_key(db: Connection, digest: str) -> Key | None:
    row = db.execute(select(*_COLUMNS).where(keys.c.digest == digest, keys.c.revoked_at.is_(None))).first()
    return Key(*row) if row else None


def any_key_made(db: Connection) -> bool:
    return bool(db.scalar(select(exists().select_from(keys))))


def list_keys(db: Connection) -> list[Key]:
    return [Key(*row) for row in db.execute(select(*_COLUMNS).order_by(keys.c.created_at))]


def revoke_key(db: Connection, key_id: str) -> Key | None:
    revoked = update(keys).values(revoked_at=func.coalesce(keys.c.revoked_at, func.now()))
    row = db.execute(revoked.where(keys.c.id == key_id).returning(*_COLUMNS)).first()
    return Key(*row) if row else None
