"""The versions of each twin's model. A version never changes."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Column, Connection, ForeignKey, Integer, Table, Text, func, insert, select

from app.store.database import Timestamp, metadata
from app.store.twins.twins import change_twin, lock_twin

Origin = Literal["put", "discovered", "refreshed", "sample"]

models = Table(
    "models",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("origin", Text, nullable=False),
    Column("learned_until", Timestamp),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
    # Text, because jsonb sorts keys and the order of classes and segments decides the random draws.
    Column("document", Text, nullable=False),
)


@dataclass(frozen=True)
class ModelVersion:
    version: int
    origin: Origin
    learned_until: datetime | None
    created_at: datetime


_VERSIONS = select(models.c.version, models.c.origin, models.c.learned_until, models.c.created_at)


def add_version(
    db: Connection, twin_id: int, document: str, origin: Origin, learned_until: datetime | None = None
) -> ModelVersion:
    """Makes the document current. One that is current already stays the version that it is."""
    twin = lock_twin(db, twin_id)
    current = newest_version(db, twin_id)
    is_same = current and model_document(db, twin_id, current.version) == document
    if current and is_same and (origin == "put" or current.learned_until == learned_until):
        return current
    version = (twin.model_version or 0) + 1
    values = {"origin": origin, "learned_until": learned_until, "document": document}
    added = insert(models).values(twin_id=twin_id, version=version, **values)
    change_twin(db, twin_id, model_version=version)
    return ModelVersion(*db.execute(added.returning(*_VERSIONS.selected_columns)).one())


def newest_version(db: Connection, twin_id: int, known_by: datetime | None = None) -> ModelVersion | None:
    """With `known_by`, the newest that was not learned from later data."""
    query = _VERSIONS.where(models.c.twin_id == twin_id).order_by(models.c.version.desc()).limit(1)
    if known_by:
        query = query.where(models.c.learned_until.is_(None) | (models.c.learned_until <= known_by))
    row = db.execute(query).first()
    return ModelVersion(*row) if row else None


def find_version(db: Connection, twin_id: int, version: int) -> ModelVersion | None:
    row = db.execute(_VERSIONS.where(models.c.twin_id == twin_id, models.c.version == version)).first()
    return ModelVersion(*row) if row else None


def list_versions(db: Connection, twin_id: int, after: int, limit: int) -> list[ModelVersion]:
    query = _VERSIONS.where(models.c.twin_id == twin_id, models.c.version > after)
    return [ModelVersion(*row) for row in db.execute(query.order_by(models.c.version).limit(limit))]


def model_document(db: Connection, twin_id: int, version: int) -> str | None:
    query = select(models.c.document).where(models.c.twin_id == twin_id, models.c.version == version)
    document: str | None = db.scalar(query)
    return document
