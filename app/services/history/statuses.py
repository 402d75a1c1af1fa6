"""Which orders are on hold or cancelled: because a user said so, or as a snapshot dropped them mid-route."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta

import polars as pl
from sqlalchemy import Connection

from app.core.fields import EARLIEST_YEAR
from app.process.log import FIRST_SEEN, INSTANT, LAST_SEEN
from app.process.snapshot import Snapshot
from app.store.history import commits, orders, statuses
from app.store.history.events import stored_events
from app.store.history.search import expected_between
from app.store.history.snapshots import snapshot_after, snapshot_in_force

_ORDERS_SAMPLED = 500
"""The newest closed ones: enough to know a share within a few points, without reading the history."""
_RARE_ENDING, _UNUSUAL_ENDING = 0.1, 0.5
"""Shares of an activity's occurrences that end an order."""


def statuses_at(
    db: Connection, twin_id: int, as_of: datetime, snapshot: Snapshot | None, ahead: Collection[str] = ()
) -> pl.DataFrame:
    """`order_id`, `status` and `since`, where more than events tell it. `snapshot` is the one in force.

    A cancellation stands until it is revoked. Any other status ends when a snapshot drops the order.
    """
    given = statuses.given_statuses(db, twin_id, as_of, ahead)
    ids = {*given["order_id"], *statuses.dropped_unfinished(db, twin_id, as_of)}
    if not ids:
        return given
    dropped = last_drops(db, twin_id, ids - _listed(snapshot), as_of)
    is_superseded = (pl.col("status") != "cancelled") & (pl.col("dropped_at") > pl.col("since"))
    standing = given.join(dropped, on="order_id", how="left").filter(~is_superseded.fill_null(False))
    implied = dropped.filter("unfinished").join(standing, on="order_id", how="anti")
    cancelled = implied.select("order_id", status=pl.lit("cancelled"), since="dropped_at")
    return pl.concat([standing.select(given.columns), cancelled]).sort("order_id")


def stopped_among(known: pl.DataFrame) -> pl.DataFrame:
    """Statuses as `Log.stopped`."""
    return known.filter(pl.col("status") != "open")


def last_drops(db: Connection, twin_id: int, order_ids: Collection[str], as_of: datetime) -> pl.DataFrame:
    dropped = statuses.drops_of(db, twin_id, order_ids).filter(pl.col("dropped_at") <= as_of)
    return dropped.unique("order_id", keep="last")


def record_drops(db: Connection, twin_id: int, snapshot: Snapshot) -> None:
    """Notes the orders that the snapshot no longer lists; and those of the next, if that came first."""
    before = snapshot_in_force(db, twin_id, snapshot.as_of - timedelta(microseconds=1))
    _record_drops(db, twin_id, before, snapshot)
    if following := snapshot_after(db, twin_id, snapshot.as_of):
        _record_drops(db, twin_id, snapshot, following)


def review_drops(db: Connection, twin_id: int, order_ids: Collection[str]) -> None:
    """For orders whose events have changed: one that comes late may show that its order did finish."""
    if not (dropped := statuses.drops_of(db, twin_id, order_ids)).is_empty():
        _judge(db, twin_id, dropped)


def _listed(snapshot: Snapshot | None) -> set[str]:
    return {order.id for order in snapshot.orders} if snapshot else set()


def _record_drops(db: Connection, twin_id: int, before: Snapshot | None, snapshot: Snapshot) -> None:
    since, listed, now = before.as_of if before else None, _listed(before), snapshot.as_of
    given = statuses.given_statuses(db, twin_id, now)
    named = given.filter(pl.col("since") >= since) if since else given
    expected = listed | expected_between(db, twin_id, since, now) | set(named["order_id"])
    expected -= commits.unreported(db, twin_id, now, listed).keys()  # the ERP does not know of them yet
    statuses.forget_drops(db, twin_id, now)
    if gone := expected - _listed(snapshot):
        rows = [(name, now, since if name in listed else None, False) for name in gone]
        _judge(db, twin_id, pl.DataFrame(rows, statuses.DROP_SCHEMA, orient="row"))


def _judge(db: Connection, twin_id: int, dropped: pl.DataFrame) -> None:
    """An order is unfinished if others rarely end where it stood.

    Less is asked of one with no event since a snapshot listed it, for the ERP had it open at that very place.
    No model is asked, since one that was learned from cancelled orders would let orders end there.
    """
    events = stored_events(db, twin_id, dropped["order_id"].unique().to_list())
    last = (
        events.join(dropped, on="order_id", maintain_order="left")
        .filter(FIRST_SEEN.le(pl.col("dropped_at")))
        .sort(LAST_SEEN, "id")
        .group_by("order_id", "dropped_at")
        .agg(pl.last("activity"), last_at=LAST_SEEN.last().cast(INSTANT))
    )
    shares = _ending_shares(db, twin_id, dropped["dropped_at"].sort()[-1])
    least = pl.when(pl.col("last_at") <= pl.col("listed_at")).then(_UNUSUAL_ENDING).otherwise(_RARE_ENDING)
    # Where a twin gets no events at all, their lack says nothing.
    never_begun = pl.col("activity").is_null() & (not shares.is_empty())
    judged = dropped.join(last, on=["order_id", "dropped_at"], how="left").join(
        shares, on="activity", how="left"
    )
    unfinished = never_begun | (pl.col("share") < least).fill_null(False)
    statuses.save_drops(db, twin_id, judged.with_columns(unfinished=unfinished))


def _ending_shares(db: Connection, twin_id: int, as_of: datetime) -> pl.DataFrame:
    """For each activity, the `share` of its occurrences after which a recent order closed."""
    still_open = _listed(snapshot_in_force(db, twin_id, as_of))
    ever = datetime(EARLIEST_YEAR, 1, 1, tzinfo=UTC)
    recent = orders.active_between(db, twin_id, ever, as_of, _ORDERS_SAMPLED + len(still_open))
    closed = [name for name in recent if name not in still_open][:_ORDERS_SAMPLED]
    events = stored_events(db, twin_id, closed).filter(FIRST_SEEN.le(as_of)).sort(LAST_SEEN, "id")
    ends = events.with_columns(share=pl.col("order_id").is_last_distinct())
    return ends.group_by("activity").agg(pl.mean("share"))
