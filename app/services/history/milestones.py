"""Lets a newer export of an order table correct a milestone's date, instead of adding a second event."""

import polars as pl
from sqlalchemy import Connection

from app.process.log import Log
from app.services.history.newest_data import find_newest_data
from app.services.history.parts import parts_of
from app.store.frames import bulk_load
from app.store.history import events, orders
from app.store.twins.twins import Twin, lock_twin

_STEP = ["order_id", "activity"]


def remove_redated(db: Connection, twin_id: int, milestones: pl.DataFrame) -> pl.DataFrame:
    """Deletes the stored events to which `milestones` give another date, and returns them.

    A step that is stored several times, or with a start, came from a richer source than a table, and stays.
    """
    twin = lock_twin(db, twin_id)
    if twin.newest_data_at is None:
        return milestones.clear()
    with bulk_load(db):
        redated = pl.concat(_remove(db, twin, part.events) for part in parts_of(Log(milestones)))
    if (newest := Log(redated).newest) and newest >= twin.newest_data_at:
        find_newest_data(db, twin)
    return redated


def _remove(db: Connection, twin: Twin, milestones: pl.DataFrame) -> pl.DataFrame:
    stored = events.stored_events(db, twin.id, milestones["order_id"].unique().to_list())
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
