"""Reads the events and terms of the same orders again and again, and transfers only what has changed.

Postgres stamps each version of a row with the transaction that wrote it (`xmin`), and whatever changes an
order's events also writes its row of the orders table. The stamps are read in the same snapshot as the rows,
so the result never depends on what was read before.
"""

from collections.abc import Callable, Collection
from datetime import datetime
from functools import lru_cache

import polars as pl
from sqlalchemy import BigInteger, Connection, Engine, Select, Table, Text, cast, column, func, select

from app.store.frames import among_indexed, read_frame
from app.store.history.events import stored_events
from app.store.history.orders import orders
from app.store.history.replacements import replaced_after
from app.store.history.terms import dated_terms, terms
from app.store.twins.twins import Twin, twin_by_id

EventsAndTerms = tuple[pl.DataFrame, pl.DataFrame]

_STAMP_SCHEMA = pl.Schema({"order_id": pl.String(), "stamp": pl.Int64()})
_XMIN = cast(cast(column("xmin"), Text), BigInteger)


class _Copy:
    """The rows that were read last, with the stamps that they had in the table `stamped`."""

    def __init__(
        self,
        read: Callable[[Connection, int, Collection[str]], pl.DataFrame],
        stamped: Table,
        sequence: list[str],
    ) -> None:
        self._read, self._stamped, self._sequence = read, stamped, sequence
        self._last: tuple[pl.DataFrame, pl.DataFrame] | None = None

    def rows(self, db: Connection, twin_id: int, order_ids: Collection[str]) -> pl.DataFrame:
        stamps = read_frame(db, self._stamps(twin_id, order_ids), _STAMP_SCHEMA)
        if (last := self._last) is None:
            rows = self._read(db, twin_id, order_ids).sort(self._sequence)
        else:
            before, rows = last
            same = stamps.join(before, on=_STAMP_SCHEMA.names(), how="semi")["order_id"]
            if len(same) < len(before):
                rows = rows.filter(rows["order_id"].is_in(same.implode()))
            if len(same) < len(stamps):
                changed = stamps["order_id"].filter(~stamps["order_id"].is_in(same.implode()))
                rows = pl.concat([rows, self._read(db, twin_id, changed.to_list())]).sort(self._sequence)
        self._last = stamps, rows
        return rows

    def _stamps(self, twin_id: int, order_ids: Collection[str]) -> Select[str, int]:
        own = self._stamped.c
        query = select(own.order_id, cast(func.sum(_XMIN), BigInteger)).group_by(own.order_id)
        return query.where(own.twin_id == twin_id, among_indexed(own.order_id, order_ids))


class _Copies:
    def __init__(self) -> None:
        self._events = _Copy(stored_events, orders, ["id"])
        self._terms = _Copy(dated_terms, terms, ["known_at", "order_id"])
        self._last: tuple[object, EventsAndTerms] | None = None

    def rows(self, db: Connection, twin: Twin, order_ids: Collection[str]) -> EventsAndTerms:
        key, last = (twin.revision, frozenset(order_ids)), self._last
        if last is None or last[0] != key:
            rows = self._events.rows(db, twin.id, order_ids), self._terms.rows(db, twin.id, order_ids)
            last = self._last = key, rows
        return last[1]


def events_and_terms(
    db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime | None = None
) -> EventsAndTerms:
    """As from `stored_events` and `dated_terms`. The transaction must be a `repeatable_read`."""
    if as_of and replaced_after(db, twin_id, as_of):
        return stored_events(db, twin_id, order_ids, as_of), dated_terms(db, twin_id, order_ids, as_of)
    twin = twin_by_id(db, twin_id)
    return _copies(db.engine, twin.timeline).rows(db, twin, order_ids)


@lru_cache(maxsize=8)
def _copies(_engine: Engine, _timeline: object) -> _Copies:
    return _Copies()
