"""The versions of each twin's model. A version never changes."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Column, Connection, Text, select

from app.store.database import Timestamp
from app.store.twins.twins import change_twin, lock_twin, new_mark
from app.store.versions import VersionStore, version_table

Origin = Literal["put", "discovered", "refreshed", "sample"]

models = version_table(
    "models",
    Column("origin", Text, nullable=False),
    Column("learned_until", Timestamp),
    # Text, because jsonb sorts keys and the order of classes and segments decides the random draws.
    Column("document", Text, nullable=False),
)


@dataclass(frozen=True)
class ModelVersion:
    version: int
    origin: Origin
    learned_until: datetime | None
    created_at: datetime


_VERSIONS = VersionStore(models, ModelVersion)


def add_version(
    db: Connection, twin_id: int, document: str, origin: Origin, learned_until: datetime | None = None
) -> ModelVersion:
    """Appends a version and makes it current, unless it repeats the current one."""
    lock_twin(db, twin_id)
    current = newest_version(db, twin_id)
    is_same = current and model_document(db, twin_id, current.version) == document
    if current and is_same and (origin == "put" or current.learned_until == learned_until):
        return current
    added = _VERSIONS.add(db, twin_id, origin=origin, learned_until=learned_until, document=document)
    change_twin(db, twin_id, model_version=added.version, edition=new_mark())
    return added


def newest_version(db: Connection, twin_id: int, known_by: datetime | None = None) -> ModelVersion | None:
    """With `known_by`, the newest that was not learned from later data."""
    if known_by is None:
        return _VERSIONS.newest(db, twin_id)
    learned_until = models.c.learned_until
    return _VERSIONS.newest(db, twin_id, learned_until.is_(None) | (learned_until <= known_by))


def find_version(db: Connection, twin_id: int, version: int) -> ModelVersion | None:
    return _VERSIONS.find(db, twin_id, version)


def list_versions(db: Connection, twin_id: int, after: int, limit: int) -> list[ModelVersion]:
    return _VERSIONS.page(db, twin_id, after, limit)


def model_document(db: Connection, twin_id: int, version: int) -> str | None:
    query = select(models.c.document).where(models.c.twin_id == twin_id, models.c.version == version)
    document: str | None = db.scalar(query)
    return document
