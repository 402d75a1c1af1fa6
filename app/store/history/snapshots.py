"""The table of open-order snapshots, one for each instant."""

from datetime import datetime
from functools import lru_cache

from sqlalchemy import Column, Connection, ForeignKey, Table, Text, func, select
from sqlalchemy.dialects.postgresql import insert

from app.process.snapshot import Snapshot
from app.store.database import Timestamp, metadata

snapshots = Table(
    "snapshots",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("as_of", Timestamp, primary_key=True),
    Column("document", Text, nullable=False),
)


def save_snapshot(db: Connection, twin_id: int, snapshot: Snapshot) -> None:
    document = snapshot.model_dump_json(exclude_none=True)
    added = insert(snapshots).values(twin_id=twin_id, as_of=snapshot.as_of, document=document)
    db.execute(added.on_conflict_do_update(constraint=snapshots.primary_key, set_={"document": document}))


def snapshot_in_force(db: Connection, twin_id: int, as_of: datetime) -> Snapshot | None:
    query = select(snapshots.c.document).where(snapshots.c.twin_id == twin_id, snapshots.c.as_of <= as_of)
    document = db.scalar(query.order_by(snapshots.c.as_of.desc()).limit(1))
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
