"""Tables of webhooks, their deliveries, and the at-risk alerts sent to each.

This is a transactional outbox: a delivery commits with its event, so neither exists without the other.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal
from uuid import UUID

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Column,
    Connection,
    Double,
    ForeignKey,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    UniqueConstraint,
    Uuid,
    delete,
    func,
    literal,
    select,
    text,
    true,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Timestamp, metadata
from app.store.frames import among
from app.store.twins.twins import twins

EventType = Literal["job.ended", "promise.at_risk", "shop.dispatch", "order.date_changed"]
DeliveryStatus = Literal["pending", "delivered", "failed"]

webhooks = Table(
    "webhooks",
    metadata,
    Column("id", Integer, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id"), nullable=False),
    Column("name", Text, nullable=False),
    Column("url", Text, nullable=False),
    Column("secret", Text, nullable=False, info={"secret": "the secret of webhook {name!r}"}),
    Column("events", ARRAY(Text), nullable=False),
    Column("job_kinds", ARRAY(Text)),
    Column("risk_below", Double, nullable=False),
    Column("disabled_at", Timestamp),
    Column("throttled_until", Timestamp),
    UniqueConstraint("twin_id", "name"),
)

deliveries = Table(
    "webhook_deliveries",
    metadata,
    Column("id", Uuid, primary_key=True, server_default=func.gen_random_uuid()),
    Column("number", BigInteger, Identity(), nullable=False),
    Column("webhook_id", ForeignKey("webhooks.id", ondelete="CASCADE"), nullable=False),
    Column("type", Text, nullable=False),
    Column("data", Text, nullable=False),
    Column("status", Text, nullable=False, server_default="pending"),
    Column("attempts", Integer, nullable=False, server_default="0"),
    Column("error", Text),
    Column("created_at", Timestamp, nullable=False, server_default=func.clock_timestamp()),
    Column("next_attempt_at", Timestamp, server_default=func.now()),
    Index(None, "webhook_id", "number"),
    Index(None, "webhook_id", "next_attempt_at", postgresql_where=text("next_attempt_at IS NOT NULL")),
)

alerts = Table(
    "promise_alarms",
    metadata,
    Column("webhook_id", ForeignKey("webhooks.id", ondelete="CASCADE"), primary_key=True),
    Column("order_id", Text, primary_key=True),
    Column("date", Timestamp, nullable=False),
)

_ENABLED = {"disabled_at": None, "throttled_until": None}


@dataclass(frozen=True)
class StoredWebhook:
    id: int
    twin_id: int
    name: str
    url: str
    secret: str
    """As `Keyring.encrypt` gave it."""
    events: list[EventType]
    job_kinds: list[str] | None
    risk_below: float
    disabled_at: datetime | None
    throttled_until: datetime | None


@dataclass(frozen=True)
class StoredDelivery:
    id: UUID
    number: int
    webhook_id: int
    type: EventType
    data: str
    status: DeliveryStatus
    attempts: int
    error: str | None
    created_at: datetime
    next_attempt_at: datetime | None


@dataclass(frozen=True)
class DueDelivery:
    delivery: StoredDelivery
    twin: str
    url: str
    secret: str
    disabled_at: datetime | None


def save_webhook(db: Connection, twin_id: int, name: str, **values: object) -> StoredWebhook:
    values |= _ENABLED
    added = insert(webhooks).values(twin_id=twin_id, name=name, **values)
    saved = added.on_conflict_do_update(index_elements=["twin_id", "name"], set_=values)
    return StoredWebhook(*db.execute(saved.returning(*webhooks.c)).one())


def webhooks_of(db: Connection, twin_id: int, *, lock: bool = False) -> list[StoredWebhook]:
    query = select(webhooks).where(webhooks.c.twin_id == twin_id).order_by(webhooks.c.id)
    return [
        StoredWebhook(*row) for row in db.execute(query.with_for_update(key_share=True) if lock else query)
    ]


def delete_webhook(db: Connection, webhook_id: int) -> None:
    db.execute(delete(webhooks).where(webhooks.c.id == webhook_id))


def enable_webhook(db: Connection, webhook_id: int) -> None:
    db.execute(update(webhooks).where(webhooks.c.id == webhook_id).values(_ENABLED))


def disable_webhook(db: Connection, webhook_id: int, url: str) -> None:
    """Does nothing if it has been given another URL since the call."""
    db.execute(update(webhooks).filter_by(id=webhook_id, url=url).values(disabled_at=func.now()))


def throttle_webhook(db: Connection, webhook_id: int, url: str, pause: timedelta) -> None:
    """Holds back all of its deliveries, unless it has been given another URL since the call."""
    until = func.greatest(webhooks.c.throttled_until, func.now() + pause)
    db.execute(update(webhooks).filter_by(id=webhook_id, url=url).values(throttled_until=until))


def announce_job(db: Connection, twin_id: int, kind: str, data: Mapping[str, object]) -> None:
    wanted = webhooks.c.job_kinds.is_(None) | (literal(kind) == func.any(webhooks.c.job_kinds))
    listeners = (
        select(webhooks.c.id, literal("job.ended"), literal(json.dumps(data)))
        .where(webhooks.c.twin_id == twin_id, literal("job.ended") == func.any(webhooks.c.events), wanted)
        .with_for_update(read=True, key_share=True)  # a webhook that is being deleted must not fail the job
    )
    db.execute(insert(deliveries).from_select(["webhook_id", "type", "data"], listeners))


def add_deliveries(db: Connection, webhook_id: int, event: EventType, data: Sequence[str]) -> None:
    if data:
        db.execute(
            insert(deliveries), [{"webhook_id": webhook_id, "type": event, "data": one} for one in data]
        )


def list_deliveries(db: Connection, webhook_id: int, before: int | None, limit: int) -> list[StoredDelivery]:
    query = select(deliveries).where(deliveries.c.webhook_id == webhook_id)
    query = query.where(deliveries.c.number < before) if before else query
    return [
        StoredDelivery(*row) for row in db.execute(query.order_by(deliveries.c.number.desc()).limit(limit))
    ]


def take_due(db: Connection, each: int, lease: timedelta, busy: Collection[int]) -> list[DueDelivery]:
    """Up to `each` for every webhook that is not `busy`. With no outcome, they are due after `lease`."""
    due = (
        select(deliveries.c.id)
        .where(deliveries.c.webhook_id == webhooks.c.id, deliveries.c.next_attempt_at <= func.now())
        .order_by(deliveries.c.next_attempt_at)
        .limit(each)
        .with_for_update(skip_locked=True)
        .lateral()
    )
    is_free = webhooks.c.throttled_until.is_(None) | (webhooks.c.throttled_until <= func.now())
    ids = db.scalars(
        select(due.c.id).select_from(webhooks.join(due, true())).where(webhooks.c.id.not_in(busy), is_free)
    ).all()
    if not ids:
        return []
    taken = (
        update(deliveries)
        .where(
            deliveries.c.id.in_(ids),
            deliveries.c.webhook_id == webhooks.c.id,
            webhooks.c.twin_id == twins.c.id,
        )
        .values(attempts=deliveries.c.attempts + 1, next_attempt_at=func.now() + lease)
        .returning(*deliveries.c, twins.c.name, *webhooks.c["url", "secret", "disabled_at"])
    )
    return [DueDelivery(StoredDelivery(*row[:-4]), *row[-4:]) for row in db.execute(taken)]


def record_attempt(
    db: Connection, delivery: StoredDelivery, error: str | None, again_in: timedelta | None
) -> None:
    status = "delivered" if error is None else "failed" if again_in is None else "pending"
    db.execute(
        update(deliveries)
        .where(deliveries.c.id == delivery.id, deliveries.c.attempts == delivery.attempts)
        .values(
            status=status, error=error, next_attempt_at=None if again_in is None else func.now() + again_in
        )
    )


def retry_failed(db: Connection, webhook_id: int) -> int:
    failed = update(deliveries).where(deliveries.c.webhook_id == webhook_id, deliveries.c.status == "failed")
    return db.execute(failed.values(status="pending", attempts=0, next_attempt_at=func.now())).rowcount


def prune_deliveries(db: Connection, age: timedelta) -> None:
    db.execute(
        delete(deliveries).where(deliveries.c.status != "pending", deliveries.c.created_at < func.now() - age)
    )


def alerts_of(db: Connection, webhook_id: int) -> dict[str, datetime]:
    return dict(db.execute(select(alerts.c.order_id, alerts.c.date).filter_by(webhook_id=webhook_id)).all())


def change_alerts(
    db: Connection, webhook_id: int, ended: Collection[str], raised: Mapping[str, datetime]
) -> None:
    db.execute(delete(alerts).where(alerts.c.webhook_id == webhook_id, among(alerts.c.order_id, ended)))
    if raised:
        db.execute(
            insert(alerts), [{"webhook_id": webhook_id, "order_id": o, "date": d} for o, d in raised.items()]
        )
