"""Lets a newer export of an order table correct a milestone's date, instead of adding a second event."""

import polars as pl
from sqlalchemy import Connection

from app.store.history import events, orders
from app.store.twins.twins import Twin

_STEP = ["order_id", "activity"]


def remove_redated(
    db: Connection, twin: Twin, stored: pl.DataFrame, milestones: pl.DataFrame
) -> pl.DataFrame:
    """Deletes the `stored` events to which `milestones` give another date, and returns them.

    A step that is stored several times, or with a start, came from a richer source than a table, and stays.
    """
    redated = (
        stored.filter(pl.len().over(_STEP) == 1, pl.col("started_at").is_null())
        .join(milestones, on=_STEP, how="semi", maintain_order="left")
        .join(milestones, on=[*_STEP, "completed_at"], how="anti", maintain_order="left")
    )
    if not redated.is_empty():
        ids = redated["order_id"].unique().to_list()
        events.replace_events(db, twin.id, redated["id"].to_list(), redated.clear())
        orders.drop_spans(db, twin.id, ids)
        orders.update_spans(db, twin.id, events.stored_events(db, twin.id, ids))
    return redated
