"""Tables of shop versions, snapshots and floor reports, and of the orders sent back to the floor."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Connection,
    ForeignKey,
    Identity,
    LargeBinary,
    Table,
    Text,
    any_,
    delete,
    func,
    literal,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.twins.twins import lock_twin
from app.store.versions import VersionStore, version_table

shops = version_table(
    "shops",
    Column("document", Text, nullable=False),
)

shop_snapshots = Table(
    "shop_snapshots",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("as_of", Timestamp, primary_key=True),
    Column("document", Text, nullable=False),
)

shop_reports = Table(
    "shop_reports",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("at", Timestamp, primary_key=True),
    Column("digest", LargeBinary, primary_key=True),
    Column("number", BigInteger, Identity(), nullable=False),
    Column("kind", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("is_final", Boolean, nullable=False),
    Column("document", Text, nullable=False),
)

shop_transports = Table(
    "shop_transports",
    metadata,
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), primary_key=True),
    Column("document", Text, nullable=False),  # the transport orders in force
)

shop_outbox = Table(
    "shop_outbox",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), nullable=False),
    Column("topic", Text, nullable=False),
    Column("payload", Text, nullable=False),
    Column("created_at", Timestamp, nullable=False, server_default=func.now()),
)


class ShopSummary(NamedTuple):
    version: int
    created_at: datetime


class StoredShop(NamedTuple):
    version: int
    created_at: datetime
    document: str


class StoredReport(NamedTuple):
    at: datetime
    kind: str
    subject: str
    """The name of the machine, the vehicle or the job."""
    is_final: bool
    """A job has left the shop, so its earlier reports no longer matter."""
    document: str
    """Without its instant, so that a heartbeat equals the report before it."""


_SHOPS = VersionStore(shops, StoredShop)
_SUMMARIES = VersionStore(shops, ShopSummary)


def add_shop(db: Connection, twin_id: int, document: str) -> StoredShop:
    """Appends a version, unless the document equals the current one."""
    lock_twin(db, twin_id)
    current = find_shop(db, twin_id)
    if current and current.document == document:
        return current
    return _SHOPS.add(db, twin_id, document=document)


def find_shop(db: Connection, twin_id: int, version: int | None = None) -> StoredShop | None:
    """The given version, by default the current one."""
    return _SHOPS.find(db, twin_id, version)


def list_shops(db: Connection, twin_id: int, after: int, limit: int) -> list[ShopSummary]:
    return _SUMMARIES.page(db, twin_id, min(after, 2**31 - 1), limit)


def save_snapshot(db: Connection, twin_id: int, as_of: datetime, document: str) -> None:
    added = insert(shop_snapshots).values(twin_id=twin_id, as_of=as_of, document=document)
    db.execute(
        added.on_conflict_do_update(constraint=shop_snapshots.primary_key, set_={"document": document})
    )


def snapshot_in_force(db: Connection, twin_id: int, as_of: datetime) -> str | None:
    columns = shop_snapshots.c
    query = select(columns.document).where(columns.twin_id == twin_id, columns.as_of <= as_of)
    document: str | None = db.scalar(query.order_by(columns.as_of.desc()).limit(1))
    return document


def add_reports(db: Connection, twin_id: int, reports: Sequence[StoredReport]) -> int:
    """Returns how many were new."""
    rows = [
        {"twin_id": twin_id, "digest": sha256(report.document.encode()).digest(), **report._asdict()}
        for report in reports
    ]
    added = insert(shop_reports).on_conflict_do_nothing().returning(shop_reports.c.number)
    return len(db.execute(added, rows).all()) if rows else 0


def significant_reports(
    db: Connection, twin_id: int, after: datetime | None, until: datetime, open_jobs: Collection[str]
) -> list[StoredReport]:
    """In the order of time, without heartbeats and without the jobs that have come and gone.

    `open_jobs` were open at `after`, so the reports that end them are needed.
    """
    columns = shop_reports.c
    about, in_order = (columns.kind, columns.subject), (columns.at, columns.is_final, columns.number)
    period = select(
        shop_reports,
        func.lag(columns.document).over(partition_by=about, order_by=in_order).label("previous"),
        func.max(columns.at).filter(columns.is_final).over(partition_by=about).label("ended_at"),
    ).where(columns.twin_id == twin_id, columns.at <= until)
    seen = (period.where(columns.at > after) if after else period).subquery().c
    was_open = seen.subject == any_(literal(list(open_jobs), ARRAY(Text)))
    query = select(*(seen[name] for name in StoredReport._fields)).where(
        seen.previous.is_distinct_from(seen.document),
        seen.ended_at.is_(None) | (seen.at > seen.ended_at) | (seen.is_final & was_open),
    )
    return [StoredReport(*row) for row in db.execute(query.order_by(seen.at, seen.is_final, seen.number))]


def newest_report_at(db: Connection, twin_id: int) -> datetime | None:
    """Snapshots count too."""
    newest = (
        select(func.max(column)).where(column.table.c.twin_id == twin_id).scalar_subquery()
        for column in (shop_reports.c.at, shop_snapshots.c.as_of)
    )
    at: datetime | None = db.scalar(select(func.greatest(*newest)))
    return at


def lock_transports(db: Connection, twin_id: int) -> str:
    """The orders in force, as JSON. Waits to be the twin's only dispatcher until the transaction ends."""
    added = insert(shop_transports).values(twin_id=twin_id, document="[]")
    locked = added.on_conflict_do_update(index_elements=["twin_id"], set_={"twin_id": twin_id})
    document: str = db.execute(locked.returning(shop_transports.c.document)).scalar_one()
    return document


def save_transports(db: Connection, twin_id: int, document: str) -> None:
    db.execute(shop_transports.update().filter_by(twin_id=twin_id).values(document=document))


def add_to_outbox(db: Connection, twin_id: int, messages: Sequence[tuple[str, str]], keep: timedelta) -> None:
    """Queues topics and payloads for MQTT, and drops those that no bridge has taken within `keep`."""
    db.execute(
        delete(shop_outbox).filter_by(twin_id=twin_id).where(shop_outbox.c.created_at < func.now() - keep)
    )
    rows = [{"twin_id": twin_id, "topic": topic, "payload": payload} for topic, payload in messages]
    db.execute(insert(shop_outbox), rows)


def read_outbox(db: Connection, limit: int) -> dict[int, tuple[str, str]]:
    """The oldest topics and payloads, by their ids."""
    query = select(*shop_outbox.c["id", "topic", "payload"]).order_by(shop_outbox.c.id).limit(limit)
    return {number: (topic, payload) for number, topic, payload in db.execute(query)}


def drop_from_outbox(db: Connection, ids: Collection[int]) -> None:
    db.execute(delete(shop_outbox).where(shop_outbox.c.id.in_(ids)))
