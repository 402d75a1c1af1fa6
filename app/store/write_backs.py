"""For each source and open order, what was last written back, or why that failed."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

from sqlalchemy import (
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
from app.store.frames import among
from app.store.order_dates import entries
from app.store.sources import StoredSource, sources
from app.store.twins.twins import keep_from_erasure

write_backs = Table(
    "write_backs",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("source", Text, primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("digest", BigInteger),
    Column("failures", Integer, nullable=False),
    Column("error", Text),
    Column("retry_at", Timestamp),
)


@dataclass(frozen=True)
class StoredWrite:
    order_id: str
    digest: int | None = None
    """Of what was written, and where. None after a failure, which may or may not have changed the ERP."""
    failures: int = 0
    """In a row."""
    error: str | None = None
    retry_at: datetime | None = None


def writes_of(db: Connection, source: StoredSource, *, failed: bool = False) -> dict[str, StoredWrite]:
    """By order. With `failed`, only those whose last write has."""
    columns = write_backs.c["order_id", "digest", "failures", "error", "retry_at"]
    query = select(*columns).filter_by(twin_id=source.twin_id, source=source.name).order_by("order_id")
    rows = db.execute(query.where(write_backs.c.failures > 0) if failed else query)
    return {row.order_id: StoredWrite(*row) for row in rows}


def count_failed(db: Connection, source: StoredSource) -> int:
    """The orders whose last write has failed."""
    own = select(func.count()).select_from(write_backs).filter_by(twin_id=source.twin_id, source=source.name)
    return db.execute(own.where(write_backs.c.failures > 0)).scalar_one()


def save_writes(db: Connection, source: StoredSource, writes: Sequence[StoredWrite]) -> bool:
    """Leaves out orders that were erased meanwhile. False if the source has been replaced or deleted."""
    keep_from_erasure(db, source.twin_id)
    same = select(sources.c.name).filter_by(
        twin_id=source.twin_id, name=source.name, revision=source.revision
    )
    if not db.scalar(same.with_for_update(read=True, key_share=True)):
        return False
    known = select(entries.c.order_id).where(
        entries.c.twin_id == source.twin_id, entries.c.basis.is_not(None)
    )
    ids = set(db.scalars(known.where(among(entries.c.order_id, [write.order_id for write in writes]))))
    key = {"twin_id": source.twin_id, "source": source.name}
    if rows := [key | asdict(write) for write in writes if write.order_id in ids]:
        added = insert(write_backs)
        db.execute(added.on_conflict_do_update(write_backs.primary_key, set_=dict(added.excluded)), rows)
    return True


def delete_writes(
    db: Connection, twin_id: int, source: str, order_ids: Collection[str] | None = None
) -> None:
    """Of these orders, or of all."""
    own = delete(write_backs).filter_by(twin_id=twin_id, source=source)
    db.execute(own if order_ids is None else own.where(among(write_backs.c.order_id, order_ids)))


def retry_now(db: Connection, twin_id: int, source: str) -> None:
    """Ends the pause of every failed write."""
    failed = update(write_backs).filter_by(twin_id=twin_id, source=source).where(write_backs.c.failures > 0)
    db.execute(failed.values(retry_at=None))
