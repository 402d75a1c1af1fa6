from datetime import UTC, datetime

import pytest

from app.core.errors import InvalidInput
from app.formats import Column, OrderOptions, TableOptions, read_orders, read_table
from app.process.snapshot import SnapshotOrder

COLUMNS = [
    Column("item", headers=("sku part_number",), required=True),
    Column("quantity", "integer"),
    Column("price", "number"),
    Column("setup", "duration"),
    Column("bought", "boolean"),
    Column("from", "instant"),
]


def test_a_table_comes_back_typed_with_its_lines():
    reading = read_table(
        b"Parts\nPart Number;Quantity;Price;Setup;Bought;Note\n007;1.200;1.234,5;1:30;yes;x\n"
        b"NA;3;12,50-;PT2M;;\nB;;;90;NO;",
        COLUMNS,
    )
    assert reading.rows.rows() == [
        (3, "007", 1200, 1234.5, 5400, True, None),
        (4, "NA", 3, -12.5, 120, None, None),
        (5, "B", None, None, 90, False, None),
    ]
    assert reading.unused == ["Note"]


def test_a_number_that_reads_two_ways_needs_an_option():
    content = b"item;price\nA;1.234"
    with pytest.raises(InvalidInput, match=r"may be 1\.234 or 1234"):
        read_table(content, COLUMNS)
    assert read_table(content, COLUMNS, TableOptions(decimal="comma")).rows["price"][0] == 1234


def test_a_cell_of_the_wrong_kind_makes_a_bad_row():
    content = b"item,quantity,setup,bought\nA,1.5,,\nB,,-1,\nC,,,maybe\nD,2,,"
    reading = read_table(content, COLUMNS, TableOptions(skip_bad_rows=True))
    assert [row.line for row in reading.rejected] == [2, 3, 4]
    assert reading.rows["item"].to_list() == ["D"]


ORDER = SnapshotOrder.model_validate_json(
    """{"id": "007", "released_at": "2024-01-05T08:00:00Z", "customer": "Acme",
    "due_at": "2024-01-20T11:00:00Z",
    "profit": {"due": 100.5, "late": 50}, "done": ["check", "pick"],
    "active": {"task": "pack", "agent": "Ann", "started_at": "2024-01-06T08:00:00Z"}}"""
)


def test_open_orders_come_from_a_table_or_from_json():
    table = (
        b"Order No.;Order Date;Customer;Due;Profit;Profit late;Done;Current task;Resource;Start\n"
        b"007;05.01.2024 09:00;Acme;20.01.2024 12:00;100,5;50;check|pick;pack;Ann;06.01.2024 09:00"
    )
    assert read_orders(table, timezone="Europe/Berlin").orders == (ORDER,)
    assert read_orders(ORDER.model_dump_json().encode()).orders == (ORDER,)


def test_an_order_may_take_a_row_for_each_task_under_way_but_not_change_its_terms():
    content = b"order,released,task\n1,2024-01-05,pack\n1,2024-01-05,bill\n1,2024-01-06,ship\n2,,"
    with pytest.raises(InvalidInput, match=r"line 4: its order has other terms on line 2; line 5.*empty"):
        read_orders(content)
    (order,) = read_orders(content, OrderOptions(skip_bad_rows=True)).orders
    assert [task.task for task in order.active_tasks] == ["pack", "bill"]
    assert order.released_at == datetime(2024, 1, 5, tzinfo=UTC)


def test_a_header_alone_means_that_no_order_is_open():
    assert read_orders(b"order,released_at\n").orders == ()
