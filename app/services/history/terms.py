"""Records orders' terms with the time at which they became known, and keeps snapshots up to date."""

from datetime import UTC, datetime
from functools import lru_cache

import polars as pl
from sqlalchemy import Connection

from app.core.fields import EARLIEST_YEAR
from app.core.memo import Same
from app.process.log import FIRST_SEEN, INSTANT, ORDER_SCHEMA, Log, order_table, terms_in
from app.process.orders import MOST_ATTRIBUTES, OrderTerms
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.erasure.aliases import Aliases
from app.store.history import orders, terms
from app.store.history.replacements import replaced_after
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.twins import Twin

_DATES = ("earliest_at", "due_at", "lost_at")


def record_terms(db: Connection, twin: Twin, dated: pl.DataFrame) -> None:
    if changed := terms.add_terms(db, twin.id, Aliases(db, twin).in_terms(dated)):
        orders.mark_changed(db, twin.id, changed)  # a lead time counts from the release


def crowding_warnings(dated: pl.DataFrame) -> list[str]:
    """For orders whose attributes, from several reports together, are more than an order can have."""
    if not (hidden := terms.hidden_attributes(dated)):
        return []
    order = min(hidden)
    return [
        f"Orders with over {MOST_ATTRIBUTES:,} attributes: {len(hidden):,}. The oldest stay stored, but no "
        f"answer shows or uses them: {len(hidden[order]):,} of order {order!r}, such as "
        f"{hidden[order][0]!r}. Clear some, or import the orders with mode replace."
    ]


def dated_by_first_trace(log: Log) -> pl.DataFrame:
    """A file does not say when an order's terms became known; they count from its first trace there."""
    begun = log.events.group_by("order_id").agg(begun_at=FIRST_SEEN.min())
    always = pl.lit(datetime(EARLIEST_YEAR, 1, 1, tzinfo=UTC), INSTANT)
    known_at = pl.min_horizontal("released_at", "begun_at").fill_null(always)
    return log.orders.join(begun, on="order_id", how="left").with_columns(known_at=known_at)


def record_terms_of_log(db: Connection, twin: Twin, log: Log, exported_at: datetime | None) -> None:
    """Other terms for an order's first trace are a correction.

    From a later export they are a change, known when it was `exported_at`.
    """
    dated = dated_by_first_trace(log)
    if twin.newest_data_at:
        stored, key = terms.dated_terms(db, twin.id, dated["order_id"].to_list()), ["order_id", "known_at"]
        again = dated.join(stored, on=key, how="semi")
        if exported_at:
            again = again.with_columns(known_at=pl.max_horizontal("known_at", pl.lit(exported_at, INSTANT)))
        else:
            again = again.join(stored, on=ORDER_SCHEMA.names(), how="anti", nulls_equal=True)
        dated = pl.concat([dated.join(stored, on=key, how="anti"), again])
    record_terms(db, twin, dated)


def current_snapshot(db: Connection, twin_id: int, as_of: datetime) -> Snapshot | None:
    """The snapshot in force, with the terms that its orders have at `as_of`."""
    snapshot = snapshot_in_force(db, twin_id, as_of)
    if snapshot is None:
        return None
    listed = [order.id for order in snapshot.orders]
    ids = {*terms.changed_since(db, twin_id, listed, snapshot.as_of)}
    ids.update({*replaced_after(db, twin_id, as_of)}.intersection(listed))
    return amended(snapshot, terms.dated_terms(db, twin_id, ids, as_of), as_of)


def amended(snapshot: Snapshot, dated: pl.DataFrame, as_of: datetime) -> Snapshot:
    """The snapshot with the changes of terms from its own instant to `as_of`."""
    since = dated.filter(pl.col("known_at").is_between(snapshot.as_of, as_of))
    if since.is_empty():
        return snapshot
    # Most of these rows are the snapshot's own.
    own = _terms_listed(Same(snapshot))
    changed = since.join(own, on=own.columns, how="anti", nulls_equal=True).select("order_id")
    if changed.is_empty():
        return snapshot
    own, dated = (
        rows.join(changed, on="order_id", how="semi", maintain_order="left") for rows in (own, dated)
    )
    # A snapshot that gives any of an order's dates gives them all.
    own = own.with_columns(cleared=pl.when(pl.coalesce(_DATES).is_not_null()).then(pl.lit(" ".join(_DATES))))
    is_earlier = pl.col("known_at") < snapshot.as_of
    rows = terms.terms_at(pl.concat([dated.filter(is_earlier), own, dated.filter(~is_earlier)]), as_of)
    known = {row["order_id"]: row for row in rows.iter_rows(named=True)}

    def current(order: SnapshotOrder) -> SnapshotOrder:
        if order.id not in known:
            return order
        return order.model_copy(update=dict(OrderTerms(id=order.id, **terms_in(known[order.id]))))

    return snapshot.model_copy(update={"orders": tuple(map(current, snapshot.orders))})


@lru_cache(maxsize=8)
def _terms_listed(same: Same[Snapshot]) -> pl.DataFrame:
    return order_table(same.value.orders).with_columns(
        known_at=pl.lit(same.value.as_of, INSTANT), cleared=pl.lit(None, pl.String)
    )
