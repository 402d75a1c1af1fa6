"""One row for each order that has events, so that finding the open ones never reads the historian.

Whether an order is closed depends on the model, so a row names the version that classified it (`judged_by`).
"""

from collections.abc import Collection
from datetime import datetime

import polars as pl
from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Connection,
    Double,
    Index,
    Integer,
    Table,
    Text,
    asc,
    cast,
    delete,
    desc,
    exists,
    func,
    literal,
    select,
    union_all,
    update,
)
from sqlalchemy.dialects.postgresql import insert

from app.process.log import FIRST_SEEN, INSTANT, LAST_SEEN
from app.store.database import Timestamp, metadata
from app.store.frames import (
    among,
    not_among,
    read_frame,
    refresh_statistics,
    staged,
    write_frame,
    write_new_orders,
)
from app.store.history.events import events
from app.store.history.replacements import as_known, declare_replaced, replaced
from app.store.twins.twins import twins

_UNCLASSIFIED = 0

orders = Table(
    "orders",
    metadata,
    Column("order_id", Text, primary_key=True),
    Column("twin_id", Integer, primary_key=True),
    Column("first_event_at", Timestamp, nullable=False),
    Column("last_event_at", Timestamp, nullable=False),
    Column("judged_by", Integer, nullable=False, server_default=str(_UNCLASSIFIED)),
    Column("closed_at", Timestamp),  # unless more events come
    Column("lead_time", Double),  # in seconds; null unless it finished
    Column("digest", BigInteger),  # of all that a file said of it; null once anything else is written
    Index(None, "twin_id", "judged_by", "closed_at"),
)
declare_replaced(orders)

DIGEST_SCHEMA = pl.Schema({"order_id": pl.String(), "digest": pl.Int64()})
_CLOSURE_SCHEMA = pl.Schema({"order_id": pl.String(), "closed_at": INSTANT, "lead_time": pl.Float64()})


def _spans(rows: pl.DataFrame) -> pl.DataFrame:
    spans = rows.group_by("order_id").agg(first_event_at=FIRST_SEEN.min(), last_event_at=LAST_SEEN.max())
    return spans.sort("order_id")  # so the index fills faster


def add_spans(db: Connection, twin_id: int, rows: pl.DataFrame, digests: pl.DataFrame) -> None:
    """For the events of orders that the table lacks."""
    spans = _spans(rows).join(digests, on="order_id", how="left", maintain_order="left")
    write_frame(db, orders, spans.with_columns(twin_id=twin_id))


def keep_spans(db: Connection, twin_id: int, number: int, former: pl.DataFrame) -> None:
    """For the events that orders had until the replacement with this number."""
    spans = _spans(former).with_columns(twin_id=twin_id, number=number, judged_by=_UNCLASSIFIED)
    write_frame(db, replaced(orders), spans)


def update_spans(db: Connection, twin_id: int, rows: pl.DataFrame) -> None:
    """Widens each order's span of time to these events, and marks it unclassified."""
    spans = write_new_orders(db, orders, twin_id, _spans(rows))
    if spans.is_empty():
        return
    new = staged(db, orders, spans)
    added = insert(orders).from_select(["twin_id", *spans.columns], select(literal(twin_id), new))
    widened = {
        "first_event_at": func.least(orders.c.first_event_at, added.excluded.first_event_at),
        "last_event_at": func.greatest(orders.c.last_event_at, added.excluded.last_event_at),
        "judged_by": _UNCLASSIFIED,
        "digest": None,
    }
    db.execute(added.on_conflict_do_update(constraint=orders.primary_key, set_=widened))
    refresh_statistics(db, orders, len(spans))


def drop_spans(db: Connection, twin_id: int, order_ids: Collection[str]) -> None:
    db.execute(delete(orders).where(orders.c.twin_id == twin_id, among(orders.c.order_id, order_ids)))


def digests_of(db: Connection, twin_id: int, which: Collection[str] | datetime) -> pl.DataFrame:
    """`order_id` and `digest` of these orders, or of those with an event from this instant on."""
    chosen = (
        orders.c.last_event_at >= which if isinstance(which, datetime) else among(orders.c.order_id, which)
    )
    # As two texts, since making a Python object of each row would take ten times as long.
    lists = (cast(func.json_agg(column), Text) for column in orders.c[*DIGEST_SCHEMA])
    texts = db.execute(select(*lists).where(orders.c.twin_id == twin_id, chosen)).one()
    if texts[0] is None:
        return DIGEST_SCHEMA.to_frame()
    columns = zip(DIGEST_SCHEMA.items(), texts, strict=True)
    return pl.DataFrame(
        [pl.Series(name, [text]).str.json_decode(pl.List(kind)).explode() for (name, kind), text in columns]
    )


def save_digests(db: Connection, twin_id: int, digests: pl.DataFrame) -> None:
    new = staged(db, orders, digests.select(*DIGEST_SCHEMA))
    same = update(orders).where(orders.c.twin_id == twin_id, orders.c.order_id == new.c.order_id)
    db.execute(same.values(digest=new.c.digest))


def without_activities(db: Connection, twin_id: int, activities: Collection[str]) -> list[str]:
    """The orders that have had none of them."""
    has_one = exists().where(
        events.c.twin_id == twin_id,
        events.c.order_id == orders.c.order_id,
        among(events.c.activity, activities),
    )
    return list(db.scalars(select(orders.c.order_id).where(orders.c.twin_id == twin_id, ~has_one)))


def spans_of(
    db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime | None = None
) -> pl.DataFrame:
    """`order_id`, `last_event_at`, and the `closed_at` and `lead_time` that version `judged_by` found."""
    schema = pl.Schema({**_CLOSURE_SCHEMA, "last_event_at": INSTANT, "judged_by": pl.Int64()})
    known = as_known(db, orders, twin_id, as_of).c
    query = select(*known[*schema]).where(known.twin_id == twin_id, among(known.order_id, order_ids))
    return read_frame(db, query, schema)


def first_event_at(db: Connection, twin_id: int) -> datetime | None:
    first: datetime | None = db.scalar(select(func.min(orders.c.first_event_at)).filter_by(twin_id=twin_id))
    return first


def active_between(
    db: Connection, twin_id: int, since: datetime, until: datetime, limit: int
) -> dict[str, datetime]:
    """The newest orders whose events reach into the period, each with the time of its first."""
    known = as_known(db, orders, twin_id, until).c
    query = select(known.order_id, known.first_event_at).where(
        known.twin_id == twin_id, known.last_event_at >= since, known.first_event_at <= until
    )
    return dict(db.execute(query.order_by(known.first_event_at.desc()).limit(limit)).all())


def count_among(db: Connection, twin_id: int, order_ids: Collection[str]) -> int:
    """How many of these orders have events."""
    query = select(func.count()).where(orders.c.twin_id == twin_id, among(orders.c.order_id, order_ids))
    return db.execute(query).scalar_one()


def drop_closures(db: Connection, twin_id: int) -> None:
    classified = update(orders).where(orders.c.twin_id == twin_id, orders.c.judged_by != _UNCLASSIFIED)
    db.execute(classified.values(judged_by=_UNCLASSIFIED))


def mark_changed(db: Connection, twin_id: int, order_ids: Collection[str]) -> None:
    """Forgets their closures and their digests."""
    is_marked = (orders.c.judged_by == _UNCLASSIFIED) & orders.c.digest.is_(None)
    own = update(orders).where(orders.c.twin_id == twin_id, among(orders.c.order_id, order_ids), ~is_marked)
    db.execute(own.values(judged_by=_UNCLASSIFIED, digest=None))


def save_closures(db: Connection, twin_id: int, version: int, closures: pl.DataFrame) -> None:
    new = staged(db, orders, closures.select(*_CLOSURE_SCHEMA))
    db.execute(
        update(orders)
        .where(orders.c.twin_id == twin_id, orders.c.order_id == new.c.order_id)
        .values(judged_by=version, closed_at=new.c.closed_at, lead_time=new.c.lead_time)
    )
    refresh_statistics(db, orders, len(closures))


def _classified_by_other(version: int) -> list[ColumnElement[bool]]:
    """Two conditions, so that each is one range of the index."""
    return [orders.c.judged_by < version, orders.c.judged_by > version]


def _ids(
    db: Connection, twin_id: int, alternatives: list[ColumnElement[bool]], limit: int | None
) -> list[str]:
    of_twin = select(orders.c.order_id).where(orders.c.twin_id == twin_id)
    # The order keeps the planner on the index, whatever its statistics say since the last import.
    in_range = of_twin.order_by(orders.c.judged_by, orders.c.closed_at).limit(limit)
    return list(db.scalars(union_all(*map(in_range.where, alternatives))))


def unclassified(db: Connection, twin_id: int, version: int, limit: int) -> list[str]:
    return _ids(db, twin_id, _classified_by_other(version), limit)[:limit]


def twins_with_unclassified(db: Connection) -> list[tuple[int, int]]:
    """The id and current model version of each."""
    marks = select(orders.c.judged_by).where(orders.c.twin_id == twins.c.id).limit(1)
    lowest, highest = (marks.order_by(way(orders.c.judged_by)).scalar_subquery() for way in (asc, desc))
    behind = (lowest != twins.c.model_version) | (highest != twins.c.model_version)
    return [(row.id, row.model_version) for row in db.execute(select(twins).where(behind))]


def unsettled(
    db: Connection, twin_id: int, version: int, as_of: datetime, since: datetime | None
) -> list[str]:
    """Orders that had begun by `as_of`, and are unclassified or close later.

    With `since`, one that closes later counts only if it has an event after that.
    """
    classified = orders.c.judged_by == version
    if since:
        classified &= orders.c.last_event_at > since
    alternatives = [*_classified_by_other(version), classified & (orders.c.closed_at > as_of)]
    return _ids(db, twin_id, [one & (orders.c.first_event_at <= as_of) for one in alternatives], None)


def newest_finished(
    db: Connection, twin_id: int, version: int, as_of: datetime, limit: int, but: Collection[str]
) -> pl.DataFrame:
    """The `limit` orders that finished last, and any that tie with the oldest of them."""
    query = (
        select(*orders.c[*_CLOSURE_SCHEMA])
        .where(orders.c.twin_id == twin_id, orders.c.judged_by == version, orders.c.closed_at <= as_of)
        .where(orders.c.lead_time.is_not(None), not_among(orders.c.order_id, but))
        .order_by(orders.c.closed_at.desc())
        .fetch(limit, with_ties=True)
    )
    return read_frame(db, query, _CLOSURE_SCHEMA)


def finished_between(
    db: Connection,
    twin_id: int,
    version: int,
    since: datetime,
    until: datetime,
    limit: int,
    but: Collection[str],
) -> pl.DataFrame:
    """`order_id` and `end`, in seconds since 1970, of the `limit` orders that finished last in the period."""
    ended_at = func.least(orders.c.last_event_at, orders.c.closed_at)
    query = (
        select(orders.c.order_id, ended_at.label("end"))
        .where(orders.c.twin_id == twin_id, orders.c.judged_by == version, orders.c.closed_at > since)
        .where(ended_at > since, ended_at <= until)
        .where(orders.c.lead_time.is_not(None), not_among(orders.c.order_id, but))
        .order_by(ended_at.desc())
        .fetch(limit, with_ties=True)
    )
    found = read_frame(db, query, pl.Schema({"order_id": pl.String(), "end": INSTANT}))
    return found.with_columns(pl.col("end").dt.epoch("us") / 1e6)
