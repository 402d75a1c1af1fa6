"""A file that is stored in parts, by COPY, must leave what it would in one piece, by upserts."""

from datetime import UTC, datetime

import polars as pl
import pytest

from app.formats import read_log
from app.process.log import Log
from app.services.history import parts
from app.services.history.events import log_until
from app.services.history.imports import store_reading
from app.store import frames
from app.store.history.orders import spans_of
from app.store.history.terms import dated_terms
from app.store.twins.twins import ensure_twin, twin_by_id


def table(orders, shipped=10, region="North"):
    rows = "".join(f"\n{n},2024-03-0{n},2024-03-{shipped + n},{region}" for n in orders)
    return read_log(f"Order,Order Date,Ship Date,Region{rows}".encode())


def log(orders, steps):
    rows = "".join(f"\n{n},{step},2024-03-1{n},P{n}" for step in steps for n in orders)
    return read_log(f"case,activity,end,Plant{rows}".encode())


def test_each_order_is_whole_in_one_part(monkeypatch):
    monkeypatch.setattr(parts, "_ROWS_AT_ONCE", 8)
    whole = Log(log([3, 1, 2], "BA").log.events, table([4, 2, 1]).log.orders)
    found = [(p.events["order_id"].to_list(), p.orders["order_id"].to_list()) for p in parts.parts_of(whole)]
    assert found == [(["3", "1", "3", "1"], ["1"]), (["2", "2"], ["4", "2"])]


@pytest.mark.parametrize(
    ("files", "counts"),
    [
        # The newer export moves four dates, changes their orders' region, and adds three orders.
        (lambda: [table(range(1, 5)), table(range(1, 8), 11, "South")], [(8, 4, 0), (10, 7, 4)]),
        (lambda: [log(range(1, 5), "BAA"), log(range(3, 8), "BAC")], [(8, 4, 4), (11, 5, 4)]),
    ],
)
def test_parts_store_what_one_piece_does(backend, monkeypatch, files, counts):
    def stored():
        with backend.engine.connect() as db:  # never committed
            twin, receipts = ensure_twin(db, "in-parts"), []
            for reading in files():
                receipts.append(store_reading(db, twin, reading))
                twin = twin_by_id(db, twin.id)
            assert [(one.events, one.orders, one.duplicates) for one in receipts] == counts
            events = log_until(db, twin, datetime(2030, 1, 1, tzinfo=UTC)).events
            spans = spans_of(db, twin.id, events["order_id"].to_list()).sort("order_id")
            return (
                receipts,
                twin.newest_data_at,
                *map(pl.DataFrame.rows, (events, spans, dated_terms(db, twin.id))),
            )

    in_one_piece = stored()
    monkeypatch.setattr(parts, "_ROWS_AT_ONCE", 10)
    monkeypatch.setattr(frames, "_FEW_ROWS", 0)
    assert stored() == in_one_piece
