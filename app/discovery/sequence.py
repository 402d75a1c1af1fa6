"""Puts each order's events in sequence, where times alone do not: ties, and dates among times of day.

An activity is *dated* if its events carry a date alone, which reads as midnight.
"""

from collections.abc import Collection, Mapping

import polars as pl

from app.process.endings import Endings
from app.process.log import FIRST_SEEN, LAST_SEEN

Dated = Mapping[str, tuple[str, ...]]
"""For each dated activity, the activities with a time of day that come before it."""

_MOSTLY, _FEWEST_EVENTS = 0.9, 3
"""Of an activity's events at midnight. A few with a time do not make it a timed one."""
_NEWEST_EVENTS = 50_000


def _day(instant: pl.Expr, timezone: str) -> pl.Expr:
    return instant.dt.convert_time_zone(timezone).dt.date()


def _is_date(timezone: str) -> pl.Expr:
    # The first instant of a day is not 00:00 where the clocks go forward at midnight.
    first, last = (
        _day(time, timezone) != _day(time - pl.duration(microseconds=1), timezone)
        for time in (FIRST_SEEN, LAST_SEEN)
    )
    return first & last


def dated_activities(events: pl.DataFrame, timezone: str, finishing: Collection[str]) -> Dated:
    """Finds the dated activities. What comes before one is learned from the orders where the days differ."""
    counts = events.group_by("activity").agg(pl.len(), share=_is_date(timezone).mean())
    dated = counts.filter(pl.col("share") >= _MOSTLY)
    if len(dated) == len(counts):
        return dict.fromkeys(dated["activity"].sort(), ())
    # A rare activity may fall on midnight by chance.
    names = dated.filter(pl.col("len") >= _FEWEST_EVENTS)["activity"].sort().to_list()
    if not names:
        return {}
    newest = events.filter(FIRST_SEEN.rank("min", descending=True) <= _NEWEST_EVENTS)
    firsts = newest.group_by("order_id", "activity").agg(day=_day(FIRST_SEEN, timezone).min())
    is_dated = pl.col("activity").is_in(names)
    pairs = (
        firsts.filter(is_dated)
        .join(firsts.filter(~is_dated), on="order_id", suffix="_timed")
        .group_by("activity", "activity_timed")
        .agg(lead=(pl.col("day") - pl.col("day_timed")).dt.total_days().sign().sum())
        .filter((pl.col("lead") > 0) | pl.col("activity").is_in(list(finishing)))
    )
    return {name: tuple(pairs.filter(activity=name)["activity_timed"].sort()) for name in names}


def in_sequence(events: pl.DataFrame, dated: Dated, endings: Endings, timezone: str) -> pl.DataFrame:
    """Returns the events as they began, without those after an order's ending. Ties keep their rows' order.

    A dated event moves from midnight to the end of the last event of its day that comes before it.
    """
    moved = _after_timed_events(events, dated, timezone)
    events = moved.sort(FIRST_SEEN, "completed_at", "is_moved", nulls_last=True, maintain_order=True)
    if names := [*endings.finishing, *endings.cancelling]:
        ends = pl.col("activity").is_in(names).cast(pl.Int32)
        events = events.filter(ends.cum_sum().over("order_id") == ends)
    return events.drop("is_moved")


def _after_timed_events(events: pl.DataFrame, dated: Dated, timezone: str) -> pl.DataFrame:
    pairs = [(activity, earlier) for activity, before in dated.items() for earlier in before]
    if not pairs:
        return events.with_columns(is_moved=False)
    events = events.with_row_index("row")
    timed = events.select("order_id", earlier="activity", at=LAST_SEEN, day=_day(LAST_SEEN, timezone))
    times = (
        events.filter(_is_date(timezone))
        .select("row", "order_id", "activity", day=_day(FIRST_SEEN, timezone))
        .join(timed, on=["order_id", "day"])
        .join(pl.DataFrame(pairs, ["activity", "earlier"], orient="row"), on=["activity", "earlier"])
        .group_by("row")
        .agg(pl.max("at"))
    )
    at, times_of_event = pl.col("at"), (pl.col("started_at"), pl.col("completed_at"))
    return (
        events.join(times, on="row", how="left", maintain_order="left")
        .with_columns(
            *(
                pl.when(time < at).then(at).otherwise(time).alias(time.meta.output_name())
                for time in times_of_event
            ),
            is_moved=at.is_not_null(),
        )
        .drop("row", "at")
    )
