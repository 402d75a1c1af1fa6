"""Tables of the MQTT bridge: topic rules, deduplication digests, dead letters and bridge status."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Connection,
    ForeignKey,
    Identity,
    Index,
    Integer,
    LargeBinary,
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

_BRIDGE_LOCKS = 0x6D717474  # "mqtt": the first key of each bridge's advisory lock
BRIDGE_LEASE = timedelta(seconds=30)

topic_rules = Table(
    "topic_rules",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("document", Text, nullable=False),
)

last_heard = Table(
    "mqtt_last_heard",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("topic_digest", Text, primary_key=True),  # a topic may be too long for an index
    Column("digest", Text, nullable=False),
)
"""The last message on each topic, to tell a replayed retained message from a new one."""

receipts = Table(
    "mqtt_receipts",
    metadata,
    Column("client_id", Text, primary_key=True),
    Column("packet_id", Integer, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("received_at", Timestamp, nullable=False, server_default=func.now(), index=True),
)
"""Messages that are stored, but whose acknowledgement the broker may have missed."""

dead_letters = Table(
    "dead_letters",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id"), nullable=False),
    Column("topic", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
    Column("reason", Text, nullable=False),
    Column("received_at", Timestamp, nullable=False),
    Column("as_of", Timestamp, nullable=False),
    Index(None, "twin_id", "id"),
)

bridges = Table(
    "mqtt_bridges",
    metadata,
    Column("client_id", Text, primary_key=True),
    Column("connected", Boolean, nullable=False),
    Column("subscriptions", ARRAY(Text), nullable=False),
    Column("error", Text),
    Column("seen_at", Timestamp, nullable=False),
)


@dataclass(frozen=True)
class StoredDeadLetter:
    id: int
    twin_id: int
    topic: str
    payload: bytes
    reason: str
    received_at: datetime
    as_of: datetime
    """The twin's present when it came."""


@dataclass(frozen=True)
class StoredBridge:
    client_id: str
    connected: bool
    subscriptions: list[str]
    error: str | None
    seen_at: datetime


def _upsert(db: Connection, table: Table, rows: Sequence[Mapping[str, object]]) -> None:
    if rows:
        added = insert(table)
        values = {column.name: added.excluded[column.name] for column in table.c if not column.primary_key}
        db.execute(added.on_conflict_do_update(table.primary_key, set_=values), rows)


def save_rules(db: Connection, twin_id: int, document: str) -> None:
    _upsert(db, topic_rules, [{"twin_id": twin_id, "document": document}])


def rules_of(db: Connection, twin_id: int) -> str | None:
    document: str | None = db.scalar(select(topic_rules.c.document).where(topic_rules.c.twin_id == twin_id))
    return document


def all_rules(db: Connection) -> dict[int, str]:
    """By twin, in the order in which twins are locked."""
    return dict(db.execute(select(topic_rules).order_by(topic_rules.c.twin_id)).all())


def last_digests(db: Connection, twin_id: int, topic_digests: Collection[str]) -> dict[str, str]:
    query = select(last_heard.c.topic_digest, last_heard.c.digest).where(last_heard.c.twin_id == twin_id)
    return dict(db.execute(query.where(among(last_heard.c.topic_digest, topic_digests))).all())


def save_last_digests(db: Connection, twin_id: int, digests: Mapping[str, str]) -> None:
    _upsert(
        db, last_heard, [{"twin_id": twin_id, "topic_digest": t, "digest": d} for t, d in digests.items()]
    )


def receipts_for(db: Connection, client_id: str, packet_ids: Collection[int]) -> dict[int, str]:
    query = select(receipts.c.packet_id, receipts.c.digest).where(receipts.c.client_id == client_id)
    return dict(db.execute(query.where(receipts.c.packet_id.in_(packet_ids))).all())


def add_receipts(db: Connection, client_id: str, digests: Mapping[int, str]) -> None:
    _upsert(db, receipts, [{"client_id": client_id, "packet_id": p, "digest": d} for p, d in digests.items()])


def drop_receipts(db: Connection, client_id: str, older_than: timedelta) -> None:
    old = receipts.c.received_at < func.now() - older_than
    db.execute(delete(receipts).where(receipts.c.client_id == client_id, old))


def add_dead_letter(db: Connection, twin_id: int, **values: object) -> None:
    db.execute(insert(dead_letters).values(twin_id=twin_id, **values))


def list_dead_letters(db: Connection, twin_id: int, after_id: int, limit: int) -> list[StoredDeadLetter]:
    query = select(dead_letters).where(dead_letters.c.twin_id == twin_id, dead_letters.c.id > after_id)
    return [StoredDeadLetter(*row) for row in db.execute(query.order_by(dead_letters.c.id).limit(limit))]


def change_reason(db: Connection, letter_id: int, reason: str) -> None:
    db.execute(update(dead_letters).where(dead_letters.c.id == letter_id).values(reason=reason))


def drop_dead_letters(db: Connection, twin_id: int, ids: Collection[int] | None = None) -> int:
    dropped = delete(dead_letters).where(dead_letters.c.twin_id == twin_id)
    return db.execute(dropped if ids is None else dropped.where(dead_letters.c.id.in_(ids))).rowcount


def prune_dead_letters(db: Connection, twin_id: int, age: timedelta, most: int) -> int:
    own = dead_letters.c.twin_id == twin_id
    newest_first = select(dead_letters.c.id).where(own).order_by(dead_letters.c.id.desc())
    surplus = dead_letters.c.id <= (db.scalar(newest_first.offset(most).limit(1)) or 0)
    old = dead_letters.c.received_at < func.now() - age
    return db.execute(delete(dead_letters).where(own, old | surplus)).rowcount


def claim_bridge(db: Connection, client_id: str) -> bool:
    """Makes this connection the only bridge of its name, until it closes."""
    return bool(db.scalar(select(func.pg_try_advisory_lock(_BRIDGE_LOCKS, func.hashtext(client_id)))))


def save_bridge_status(db: Connection, client_id: str, **values: object) -> None:
    known = {**values, "seen_at": func.now()}
    added = insert(bridges).values({"client_id": client_id, "subscriptions": [], **known})
    db.execute(added.on_conflict_do_update(bridges.primary_key, set_=known))


def list_bridges(db: Connection) -> list[StoredBridge]:
    """A bridge that has fallen silent does not count as connected."""
    connected = bridges.c.connected & (bridges.c.seen_at > func.now() - BRIDGE_LEASE)
    query = select(bridges.c.client_id, connected, *bridges.c["subscriptions", "error", "seen_at"])
    return [StoredBridge(*row) for row in db.execute(query.order_by(bridges.c.client_id))]
