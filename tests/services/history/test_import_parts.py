import polars as pl

from app.formats import read_log
from app.services.history import imports


def test_a_large_order_table_is_stored_in_parts_of_whole_orders(monkeypatch):
    monkeypatch.setattr(imports, "_ORDERS_AT_ONCE", 2)
    rows = "".join(f"\n{day},2024-03-0{day},2024-03-1{day}" for day in range(1, 6))
    reading = read_log(f"Order,Order Date,Ship Date{rows}".encode())
    parts = list(imports._parts(reading))
    assert [set(part.events["order_id"]) for part in parts] == [{"1", "2"}, {"3", "4"}, {"5"}]
    assert pl.concat(part.events for part in parts).equals(reading.log.events)
    assert pl.concat(part.orders for part in parts).equals(reading.log.orders)
