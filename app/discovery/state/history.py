"""The part of a log that a model's predictor reads beside the live state."""

from collections.abc import Callable, Collection

import polars as pl

from app.discovery.sequence import in_sequence
from app.process.log import LAST_SEEN, Log
from app.process.model import Model
from app.process.state import NEWEST_FINISHED, StateHistory


def history_of(
    model: Model,
    log: Log,
    open_ids: Collection[str],
    unlogged: Collection[str],
    finished_among: Callable[[pl.DataFrame], Collection[str]],
    timezone: str,
) -> StateHistory:
    """The events of the open orders, and of those that finished since the predictor was learned.

    `finished_among` tells which of the orders of some events have reached the end.
    """
    if model.predictor is None:
        return StateHistory(model)
    is_open = pl.col("order_id").is_in(pl.Series(list(open_ids), dtype=pl.String).implode())
    own = Log(log.events.filter(is_open), log.orders.filter(is_open))
    found = StateHistory(model, own, recent=own, unlogged=frozenset(unlogged))
    moved = log.events.filter(LAST_SEEN.gt(model.predictor.learned_at), ~is_open)
    if moved.is_empty():
        return found
    newest = (
        moved.group_by("order_id")
        .agg(last=LAST_SEEN.max())
        .join(log.stopped, on="order_id", how="anti")
        .top_k(2 * NEWEST_FINISHED, by=("last", "order_id"))
    )
    events = log.events.join(newest, on="order_id", how="semi", maintain_order="left")
    ends = (
        in_sequence(events, model.dated_activities, model.endings, timezone)
        .group_by("order_id")
        .agg(end=LAST_SEEN.max().dt.epoch("us") / 1e6)
        .filter(pl.col("order_id").is_in(list(finished_among(events))))
    )
    return found.with_finished(ends, log)
