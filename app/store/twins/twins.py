"""The twins table, and each twin's write lock."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from secrets import randbits
from typing import Literal

from sqlalchemy import BigInteger, Column, Connection, Identity, Integer, Table, Text, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.core.errors import InvalidInput
from app.store.database import Timestamp, metadata

Clock = Literal["live", "replay"]

twins = Table(
    "twins",
    metadata,
    Column("id", Integer, Identity(), primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("timezone", Text, nullable=False, server_default="UTC"),
    Column("clock", Text, nullable=False, server_default="live"),
    Column("model_version", Integer),
    Column("newest_data_at", Timestamp),
    Column("revision", BigInteger, nullable=False, server_default="0"),
    Column("erasures", Integer, nullable=False, server_default="0"),
    Column("edition", BigInteger, nullable=False, server_default="0"),
    Column("stray_order_id", Text),
    Column("stray_event_at", Timestamp),
)

_WRITE_LOCKS = 0x7477696E  # "twin": the first key of each twin's advisory lock
_COLUMNS = (*twins.c, func.pg_postmaster_start_time(type_=Timestamp))


@dataclass(frozen=True)
class Twin:
    id: int
    name: str
    timezone: str
    clock: Clock
    model_version: int | None
    newest_data_at: datetime | None
    """The latest instant in any event or snapshot, except in a stray event."""
    revision: int
    """A `new_mark` with every write that may change an answer."""
    erasures: int
    edition: int
    """A `new_mark` with every model version, and with every erasure, which rewrites rows in place."""
    stray_order_id: str | None
    stray_event_at: datetime | None
    """An event that lies years after the others."""
    server_started_at: datetime

    @property
    def timeline(self) -> tuple[int, int, datetime]:
        """The key for any cache by a number of the database's, such as a version or a transaction id.

        While it stays the same, so does what such a number stands for. A restore or a failover reuses them.
        """
        return self.id, self.edition, self.server_started_at


def new_mark() -> int:
    """Random, since after a restore a counter would give an old value to other data."""
    return randbits(63)


def find_twin(db: Connection, name: str) -> Twin | None:
    row = db.execute(select(*_COLUMNS).where(twins.c.name == name)).first()
    return Twin(*row) if row else None


def twin_by_id(db: Connection, twin_id: int) -> Twin:
    return Twin(*db.execute(select(*_COLUMNS).where(twins.c.id == twin_id)).one())


def list_twins(
    db: Connection, after_id: int = 0, limit: int | None = None, among: Collection[str] | None = None
) -> list[Twin]:
    query = select(*_COLUMNS).where(twins.c.id > after_id).order_by(twins.c.id).limit(limit)
    if among is not None:
        query = query.where(twins.c.name.in_(among))
    return [Twin(*row) for row in db.execute(query)]


def ensure_twin(db: Connection, name: str) -> Twin:
    db.execute(insert(twins).values(name=name).on_conflict_do_nothing())
    return Twin(*db.execute(select(*_COLUMNS).where(twins.c.name == name)).one())


def change_twin(db: Connection, twin_id: int, **values: object) -> Twin:
    row = db.execute(update(twins).where(twins.c.id == twin_id).values(values).returning(*_COLUMNS)).first()
    if row is None:
        raise InvalidInput("the twin has just been deleted")
    return Twin(*row)


def advance_newest_data(db: Connection, twin_id: int, at: datetime) -> None:
    change_twin(db, twin_id, newest_data_at=func.greatest(twins.c.newest_data_at, at))


def lock_twin(db: Connection, twin_id: int) -> Twin:
    """Waits to be the twin's only writer until the transaction ends. Readers are never held up."""
    db.execute(select(func.pg_advisory_xact_lock(_WRITE_LOCKS, twin_id)))
    return change_twin(db, twin_id, revision=new_mark())


def try_lock_twin(db: Connection, twin_id: int) -> Twin | None:
    """For housekeeping, which changes no answer."""
    is_ours = db.scalar(select(func.pg_try_advisory_xact_lock(_WRITE_LOCKS, twin_id)))
    return twin_by_id(db, twin_id) if is_ours else None


def keep_from_erasure(db: Connection, twin_id: int) -> None:
    """An erasure comes wholly before or after this transaction. Call it first, or the two could deadlock."""
    db.execute(select(twins.c.id).filter_by(id=twin_id).with_for_update(read=True, key_share=True))
