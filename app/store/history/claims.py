"""The claims table: the places in the queues for stock that commits have fixed."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Connection,
    Double,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    bindparam,
    insert,
    select,
    text,
    update,
)

from app.process.stock.position import Claim
from app.store.database import Timestamp, metadata
from app.store.frames import among

claims = Table(
    "stock_claims",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("twin_id", Integer, nullable=False),
    Column("order_id", Text, nullable=False),
    Column("product", Text, nullable=False),
    Column("quantity", Double, nullable=False),
    Column("place", BigInteger, nullable=False),
    Column("is_committed", Boolean, nullable=False),
    # These two only serve questions about the past.
    Column("since", Timestamp, nullable=False),
    Column("until", Timestamp),
    Index(None, "twin_id", "order_id"),
    Index(None, "twin_id", "product", postgresql_where=text("until IS NULL")),
)

_STANDS = claims.c.until.is_(None)
_CLAIMS = select(*claims.c[*Claim._fields]).order_by(claims.c.place, claims.c.id)


def claims_of(db: Connection, twin_id: int, order_ids: Collection[str], at: datetime | None) -> list[Claim]:
    """Those that stood `at` an instant, or else those that stand."""
    stood = (claims.c.since <= at) & (_STANDS | (claims.c.until > at)) if at else _STANDS
    query = _CLAIMS.where(claims.c.twin_id == twin_id, among(claims.c.order_id, order_ids), stood)
    return [Claim(*row) for row in db.execute(query)]


def claims_on(db: Connection, twin_id: int, products: Collection[str]) -> list[Claim]:
    """Those that stand, even if their orders have ended."""
    query = _CLAIMS.where(claims.c.twin_id == twin_id, among(claims.c.product, products), _STANDS)
    return [Claim(*row) for row in db.execute(query)]


def replace_claims(
    db: Connection, twin_id: int, old: Collection[Claim], new: Collection[Claim], at: datetime
) -> None:
    """Writes only the difference."""
    if ended := set(old).difference(new):
        same = (claims.c[name] == bindparam(f"old_{name}") for name in Claim._fields)
        ending = update(claims).where(claims.c.twin_id == twin_id, _STANDS, *same).values(until=at)
        db.execute(ending, [{f"old_{name}": value for name, value in c._asdict().items()} for c in ended])
    if added := sorted(set(new).difference(old)):
        db.execute(insert(claims).values(twin_id=twin_id, since=at), [claim._asdict() for claim in added])
