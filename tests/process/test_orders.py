import polars as pl
import pytest
from pydantic import ValidationError

from app.process.log import ORDER_SCHEMA, Log, order_table, terms_in
from app.process.orders import Order, OrderTerms


def test_attributes_keep_their_types_and_lose_their_gaps_through_the_order_table():
    known = {"kg": 2.0, "items": 3, "zip": "01067", "code": "7", "rush": False, "zero": 0}
    order = Order(
        id="7",
        released_at="2026-01-05T08:00Z",
        promised_at="2026-01-09T08:00Z",
        attributes=known | {"a": None, "b": "", "c": " ", "d": float("nan")},
        lines=[{"product": 4711, "quantity": 2, "attributes": {"colour": ""}}],
    )
    [row] = order_table([order]).to_dicts()
    for again in (Order(id="7", **terms_in(row)), Order.model_validate_json(order.model_dump_json())):
        assert again == order and repr(again.attributes) == repr(known)
    assert (order.lines[0].product, order.lines[0].attributes) == ("4711", None)


@pytest.mark.parametrize("attributes", [{"a": [1]}, {"a": "x" * 10_001}, {str(n): n for n in range(1001)}])
def test_attributes_are_flat_and_bounded(attributes):
    with pytest.raises(ValidationError):
        OrderTerms(attributes=attributes)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_log_takes_an_order_table_without_the_newer_columns(rows):
    older = order_table(OrderTerms(id=n) for n in range(rows)).drop("attributes", "lines", "promised_at")
    orders = Log(orders=older).orders
    assert (orders.schema, len(orders)) == (ORDER_SCHEMA, rows)
    assert orders.select(pl.col("attributes").count()).item() == 0


def test_a_due_date_with_no_time_waits_for_its_time_zone():
    terms = OrderTerms(earliest_at="2026-01-10T03:00Z", due_at="2026-01-09")
    stored = OrderTerms.model_validate_json(terms.model_dump_json())
    assert stored.in_zone("America/Los_Angeles").due_at.isoformat() == "2026-01-10T07:59:59+00:00"
    with pytest.raises(ValueError, match="due_at lies before earliest_at"):
        stored.in_zone("Asia/Tokyo")
