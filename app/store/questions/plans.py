"""Adopted plans, and their withdrawals. Rows never change, so past answers stay as they were."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    ForeignKey,
    Identity,
    Index,
    Table,
    Text,
    Uuid,
    delete,
    exists,
    func,
    insert,
    select,
)

from app.store.database import Timestamp, metadata

plans = Table(
    "plans",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", ForeignKey("twins.id", ondelete="CASCADE"), nullable=False),
    Column("as_of", Timestamp, nullable=False),
    Column("adopted_at", Timestamp, nullable=False, server_default=func.now()),
    Column("job_id", Uuid),
    Column("schedule", Text),  # null for a withdrawal
    Index(None, "twin_id", "id"),
)


@dataclass(frozen=True)
class Adoption:
    id: int
    adopted_at: datetime
    job_id: UUID | None


def adopt(db: Connection, twin_id: int, as_of: datetime, schedule: str, job_id: UUID | None) -> None:
    db.execute(insert(plans).values(twin_id=twin_id, as_of=as_of, schedule=schedule, job_id=job_id))


def withdraw(db: Connection, twin_id: int, as_of: datetime) -> None:
    db.execute(insert(plans).values(twin_id=twin_id, as_of=as_of))


def adoption_in_force(db: Connection, twin_id: int, as_of: datetime) -> Adoption | None:
    """The latest decision among those about `as_of` or an earlier instant."""
    query = select(plans.c.id, plans.c.adopted_at, plans.c.job_id, plans.c.schedule.is_not(None))
    query = query.where(plans.c.twin_id == twin_id, plans.c.as_of <= as_of)
    row = db.execute(query.order_by(plans.c.id.desc()).limit(1)).first()
    return Adoption(*row[:-1]) if row and row[-1] else None


def schedule_document(db: Connection, adoption_id: int) -> str:
    return str(db.execute(select(plans.c.schedule).where(plans.c.id == adoption_id)).scalar_one())


def has_plans(db: Connection, twin_id: int) -> bool:
    return db.execute(select(plans.c.id).where(plans.c.twin_id == twin_id).limit(1)).first() is not None


def prune_plans(db: Connection, age: timedelta) -> None:
    """Deletes what was superseded at least this long ago."""
    later = plans.alias()
    superseded = exists().where(
        later.c.twin_id == plans.c.twin_id, later.c.id > plans.c.id, later.c.adopted_at < func.now() - age
    )
    db.execute(delete(plans).where(superseded))
