"""What an order cannot hold is cut, and every reader says so."""

import pytest

from app.formats import read_log, read_orders

SHAPES = {
    "open orders": (read_orders, "order_id,released_at", "1,2024-03-01"),
    "order table": (read_log, "Order,Order Date,Ship Date", "1,2024-03-01,2024-03-08"),
    "event log": (read_log, "Order,Activity,Timestamp", "1,Pack,2024-03-01"),
}


def warnings_for(shape, headers, *rows):
    read, head, start = SHAPES[shape]
    if shape == "event log":  # two events show that a value is the order's
        rows = (*rows, rows[-1])
    return " ".join(read("\n".join([f"{head},{headers}", *(f"{start},{r}" for r in rows)]).encode()).warnings)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_long_attribute_is_cut_with_a_warning(shape):
    assert "cut" not in warnings_for(shape, "Terms", "é" * 10_000)
    assert "'Terms' that are cut to 10,000 characters: 1" in warnings_for(shape, "Terms", "é" * 10_001)


def test_the_1001st_attribute_is_named():
    headers = ",".join(f"a{number}" for number in range(1, 1002))
    assert "attributes: 1, from 'a1001' on" in warnings_for("open orders", headers, ",".join("x" * 1001))


def test_an_order_with_too_many_lines_is_named():
    assert "10,000 lines: 1, such as '1'" in warnings_for("order table", "Product", *map(str, range(10_001)))
