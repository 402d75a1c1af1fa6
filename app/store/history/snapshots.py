"""The table of open-order snapshots, one for each instant."""

from datetime import datetime
from functools import lru_cache

from sqlalchemy import Column, Connection, ForeignKey, Table, Text, func, select

from app.process.snapshot import Snapshot
from app.store.database import Timestamp, metadata
from app.store.history.dated_documents import document_in_force, save_document

snapshots = Table(
    "snapshots",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("as_of", Timestamp, primary_key=True),
    Column("document", Text, nullable=False),
)


def save_snapshot(db: Connection, twin_id: int, snapshot: Snapshot) -> None:
    save_document(db, snapshots, twin_id, snapshot.as_of, snapshot)


def snapshot_in_force(db: Connection, twin_id: int, as_of: datetime) -> Snapshot | None:
    document = document_in_force(db, snapshots, twin_id, as_of)
    return _parsed(document) if document else None


@lru_cache(maxsize=8)
def _parsed(document: str) -> Snapshot:
    """One snapshot stays in force for many quotes, and may list thousands of orders."""
    return Snapshot.model_validate_json(document)


def snapshot_after(db: Connection, twin_id: int, instant: datetime) -> Snapshot | None:
    later = select(func.min(snapshots.c.as_of)).where(
        snapshots.c.twin_id == twin_id, snapshots.c.as_of > instant
    )
    as_of = db.scalar(later)
    return snapshot_in_force(db, twin_id, as_of) if as_of else None
