"""Order terms with the time at which each became known, so that a moved due date keeps its past."""

import json
from collections.abc import Collection
from datetime import datetime

import polars as pl
from sqlalchemy import Column, Connection, Integer, Table, Text, case, cast, func, literal, select, tuple_
from sqlalchemy.dialects.postgresql import JSONB, insert

from app.process.log import INSTANT, ORDER_SCHEMA
from app.process.orders import MOST_ATTRIBUTES
from app.store.database import Timestamp, metadata
from app.store.frames import among, read_frame, refresh_statistics, staged, write_frame, write_new_orders
from app.store.history.replacements import as_known, declare_replaced

terms = Table(
    "order_terms",
    metadata,
    Column("order_id", Text, primary_key=True),
    Column("twin_id", Integer, primary_key=True),
    Column("known_at", Timestamp, primary_key=True),
    Column("released_at", Timestamp),
    Column("class", Text),
    Column("customer", Text),
    Column("segment", Text),
    Column("earliest_at", Timestamp),
    Column("due_at", Timestamp),
    Column("lost_at", Timestamp),
    Column("profit", Text),
    Column("attributes", Text),
    Column("lines", Text),
    Column("promised_at", Timestamp),
    # A null field keeps its earlier value, unless it is named here. A null attribute is removed.
    Column("cleared", Text),
)
declare_replaced(terms)

_FIELDS = ORDER_SCHEMA.names()[1:]
_DATED_SCHEMA = pl.Schema({**ORDER_SCHEMA, "known_at": INSTANT, "cleared": pl.String()})
_CROWDED_BYTES = len('"a":1,') * MOST_ATTRIBUTES
_BYTES = pl.col("attributes").str.len_bytes()
_MAY_BE_CROWDED = _BYTES.sum() > _CROWDED_BYTES


def add_terms(db: Connection, twin_id: int, dated: pl.DataFrame) -> list[str]:
    """Stores order rows with their `known_at`, unless they say nothing new. Returns the orders that did."""
    if dated.is_empty():
        return []
    if "cleared" not in dated.columns:
        dated = dated.with_columns(cleared=pl.lit(None, pl.String))
    others = write_new_orders(db, terms, twin_id, dated.select(*_DATED_SCHEMA))
    if len(others) == len(dated):
        return _upsert(db, twin_id, others)
    written = dated.join(others, on="order_id", how="anti")["order_id"].to_list()
    return written if others.is_empty() else written + _upsert(db, twin_id, others)


def add_first_terms(db: Connection, twin_id: int, dated: pl.DataFrame) -> None:
    """For orders that the table lacks."""
    write_frame(db, terms, dated.select(*ORDER_SCHEMA, "known_at", twin_id=twin_id))


def _upsert(db: Connection, twin_id: int, dated: pl.DataFrame) -> list[str]:
    new, said = staged(db, terms, dated), [*_FIELDS, "cleared"]
    is_repeated = (
        select(tuple_(*terms.c[*said]).is_not_distinct_from(tuple_(*new.c[*said])))
        .where(terms.c.twin_id == twin_id, terms.c.order_id == new.c.order_id)
        .where(terms.c.known_at <= new.c.known_at)
        .order_by(terms.c.known_at.desc())
        .limit(1)
        .scalar_subquery()
    )
    fresh = select(literal(twin_id), new).where(is_repeated.is_not(True))
    added = insert(terms).from_select(["twin_id", *_DATED_SCHEMA], fresh)
    cleared = added.excluded.cleared
    kept = {name: case((func.strpos(cleared, name) > 0, None), else_=terms.c[name]) for name in _FIELDS}
    corrected = {name: func.coalesce(added.excluded[name], kept[name]) for name in _FIELDS}
    corrected["cleared"] = func.coalesce(terms.c.cleared + " " + cleared, cleared, terms.c.cleared)
    before, after = terms.c.attributes, added.excluded.attributes
    merged = cast(cast(before, JSONB).concat(cast(after, JSONB)), Text)
    corrected["attributes"] = func.coalesce(case((before != after, merged)), after, before)
    upsert = added.on_conflict_do_update(constraint=terms.primary_key, set_=corrected)
    changed = list(db.scalars(upsert.returning(terms.c.order_id)))
    refresh_statistics(db, terms, len(changed))
    return changed


def dated_terms(
    db: Connection, twin_id: int, order_ids: Collection[str] | None = None, as_of: datetime | None = None
) -> pl.DataFrame:
    """Order rows with their `known_at`, oldest first. With `as_of`, without the replacements since then."""
    known = as_known(db, terms, twin_id, as_of).c
    query = select(*known[*_DATED_SCHEMA]).where(known.twin_id == twin_id)
    if order_ids is not None:
        query = query.where(among(known.order_id, order_ids))
    return read_frame(db, query.order_by(known.known_at, known.order_id), _DATED_SCHEMA)


def known_terms(
    db: Connection, twin_id: int, order_ids: Collection[str] | None, as_of: datetime
) -> pl.DataFrame:
    """One row for each of these orders, or of all, as it was known at `as_of`."""
    return terms_at(dated_terms(db, twin_id, order_ids, as_of), as_of)


def terms_at(dated: pl.DataFrame, as_of: datetime) -> pl.DataFrame:
    """One row an order, with the newest value of each field and each attribute that was known at `as_of`."""
    known = dated.filter(pl.col("known_at") <= as_of)
    if known["cleared"].count():
        values = [
            pl.col(n).filter(pl.col(n).is_not_null() | pl.col("cleared").str.contains(n)) for n in _FIELDS
        ]
    elif known["order_id"].n_unique() < len(known) or known.select((_BYTES > _CROWDED_BYTES).any()).item():
        values = [pl.col(_FIELDS).drop_nulls()]
    else:
        return known.select(*ORDER_SCHEMA)
    newest = known.group_by("order_id", maintain_order=True).agg(value.last() for value in values)
    newest = newest.update(_merged_attributes(known), on="order_id", include_nulls=True)
    # A date that was left out later may contradict one that was moved.
    earliest, due, lost = pl.col("earliest_at"), pl.col("due_at"), pl.col("lost_at")
    return newest.with_columns(
        earliest_at=pl.when(earliest > due).then(None).otherwise(earliest),
        lost_at=pl.when(lost < pl.max_horizontal("released_at", earliest, due)).then(None).otherwise(lost),
    )


def hidden_attributes(dated: pl.DataFrame) -> dict[str, list[str]]:
    """By order, the oldest attributes, which `terms_at` leaves out as an order can have only so many."""
    crowded = _attributes_in(dated.filter(_MAY_BE_CROWDED.over("order_id")))
    return {order: names for order, own in crowded.items() if (names := list(own)[:-MOST_ATTRIBUTES])}


def _attributes_in(versions: pl.DataFrame) -> dict[str, dict[str, object]]:
    merged: dict[str, dict[str, object]] = {}
    for order, text in versions["order_id", "attributes"].drop_nulls().iter_rows():
        merged.setdefault(order, {}).update(json.loads(text))
    return {order: {k: v for k, v in own.items() if v is not None} for order, own in merged.items()}


def _merged_attributes(known: pl.DataFrame) -> pl.DataFrame:
    """The attributes of the orders that have several versions of them, a removed one, or too many."""
    is_edited = (pl.col("attributes").n_unique() > 1) | pl.col("cleared").is_not_null().any()
    merged = _attributes_in(
        known.drop_nulls("attributes").filter((is_edited | _MAY_BE_CROWDED).over("order_id"))
    )
    left = (dict([*own.items()][-MOST_ATTRIBUTES:]) for own in merged.values())
    texts = [json.dumps(one, ensure_ascii=False, separators=(",", ":")) if one else None for one in left]
    return pl.DataFrame([list(merged), texts], {"order_id": pl.String, "attributes": pl.String}, orient="col")


def changed_since(db: Connection, twin_id: int, order_ids: Collection[str], since: datetime) -> list[str]:
    """Those of the orders of which terms became known at or after `since`."""
    query = select(terms.c.order_id).distinct().where(terms.c.twin_id == twin_id, terms.c.known_at >= since)
    return list(db.scalars(query.where(among(terms.c.order_id, order_ids))))
