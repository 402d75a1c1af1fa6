"""A state never depends on those that were built before it."""

from datetime import timedelta

import polars as pl

from app.analysis import sample_history
from app.discovery import live_state
from app.discovery.state.placement import StateBuilder
from app.process.log import Log
from app.process.snapshot import Snapshot, SnapshotOrder
from tests.building import OFFICE, at, delay, exponential, model, task


def test_reused_orders_are_placed_as_new_ones_are():
    process = model(
        [
            task("check", exponential(0.3), "ann", persistence=0.4, usual_wait=600),
            delay("wait", exponential(9), calendar="office", persistence=0.4),
            task("pack", exponential(0.3), "ann", persistence=0.4, usual_wait=600),
        ],
        agents=[{"id": "ann", "count": 3, "calendar": "office"}],
        calendars={"office": OFFICE},
        arrivals={"interarrival": exponential(1)},
    )
    log, _ = sample_history(process, until=at(96), days=4)
    due = Log(log.events, log.orders.with_columns(due_at=pl.lit(at(200))))
    corrected = Log(log.events.filter(pl.col("activity") != "pack"), log.orders)
    listed = Snapshot(as_of=at(30), orders=[SnapshotOrder(id="SO-9", released_at=at(1), done=["check"])])
    bare = [SnapshotOrder(id=f"SO-{number}", released_at=at(0)) for number in range(5, 25)]
    before, after = (Snapshot(as_of=at(hours), orders=bare) for hours in (30, 59))
    builder = StateBuilder(process)
    for hours, events, snapshot in [
        *[(58, log, None), (58.01, log, None), (83, log, None), (60, log, None)],
        *[(60, due, None), (60, corrected, None), (60, log, listed), (61, log, listed), (61, log, None)],
        *[(60, log, before), (60, log, after), (60, log, before)],
    ]:
        as_of = at(hours) + timedelta(microseconds=hours * 7919)
        fresh = live_state(process, events, as_of=as_of, snapshot=snapshot)
        assert len(fresh.orders) > 5
        assert builder.state(events, as_of, snapshot, "UTC") == fresh
