from datetime import UTC, datetime

import pytest

from app.core.errors import InvalidInput
from app.formats import read_log
from app.process.log import terms_in


def read(*lines):
    return read_log("\n".join(lines).encode())


def steps(reading):
    rows = reading.log.events.drop("order_id", "attributes").rows()
    return [(activity, agent, start and start.day, end and end.day) for activity, agent, start, end in rows]


@pytest.mark.parametrize(
    "header", ["Order,Old Status,New Status,Changed At,Changed By", "Order,Was,Status,Wann,By"]
)
def test_a_status_history_is_a_log(header):
    reading = read(header, "1,,Entered,2024-03-01 09:00,Ann", "1,Entered,Shipped,2024-03-05 09:00,Cy")
    assert steps(reading) == [("Entered", "Ann", None, 1), ("Shipped", "Cy", None, 5)]


def test_start_and_complete_are_found_under_any_header():
    in_rows = read("case,activity,kind,time", "1,A,START,2024-03-01", "1,A,COMPLETE,2024-03-02")
    in_columns = read("case,activity,bis,von", "1,A,2024-03-02,2024-03-01")
    assert steps(in_rows) == steps(in_columns) == [("A", None, 1, 2)]


def test_a_time_or_an_agent_that_is_constant_for_an_order_loses_to_one_that_varies():
    reading = read(
        "Order,Date,Created By,Activity,Posted At,Done By",
        "1,2024-03-01,ANN,Release,2024-03-04 09:00,BO",
        "1,2024-03-01,ANN,Ship,2024-03-06 09:00,CY",
    )
    assert steps(reading) == [("Release", "BO", None, 4), ("Ship", "CY", None, 6)]


@pytest.mark.parametrize(
    "placeholder",
    ["1753-01-01 00:00:00.000", "30.12.1899", "1/1/1900", "1970-01-01T00:00:00Z", "99991231", "00000000"],
)
def test_a_placeholder_date_is_empty_and_counted(placeholder):
    reading = read(
        "case,activity,user,start,end",
        f"1,A,Ann,{placeholder},2024-03-02",
        f"1,B,Ann,2024-03-03,{placeholder}",
    )
    assert steps(reading) == [("A", "Ann", None, 2), ("B", "Ann", 3, None)]
    assert ["count as empty: 1" in warning for warning in reading.warnings] == [True, True]


def test_a_simulated_log_may_begin_in_1970():
    rows = (f"1,A,1970-01-01 0{hour}:00:00" for hour in range(4))
    assert read("case,activity,end", *rows).log.events.height == 4


def test_an_event_decades_from_the_others_is_named():
    reading = read("case,activity,user,end", "1,A,Ann,2024-03-01", "1,B,Ann,2024-03-02", "2,A,Ann,2042-03-01")
    assert "after the others: 1, such as 'A' of order '2'" in reading.warnings[0]


def test_spellings_of_one_name_are_one():
    names = ["CHECK CREDIT", "Check\N{NO-BREAK SPACE}credit", "Check credit"]
    reading = read("case,activity,user,end", *(f"{n},{name},Ann,2024-03-01" for n, name in enumerate(names)))
    assert set(reading.log.events["activity"]) == {"Check credit"}
    assert all(repr(name) in reading.warnings[0] for name in names)


def test_ids_that_a_spreadsheet_has_rounded_are_refused():
    with pytest.raises(InvalidInput, match="spreadsheet has rounded"):
        read("Order,Activity,Timestamp", "4.50001E+11,Cut,2024-03-01 08:00")


def test_a_time_may_follow_a_colon():
    reading = read("Case ID;dd-MM-yyyy:HH.mm;Activity", "1;28-02-2024:11.02;Pick", "1;01-03-2024:10.06;Pack")
    assert reading.log.events["completed_at"].to_list() == [
        datetime(2024, 2, 28, 11, 2, tzinfo=UTC),
        datetime(2024, 3, 1, 10, 6, tzinfo=UTC),
    ]


def test_a_row_for_each_line_of_a_step_is_one_event_and_same_day_steps_keep_their_order():
    rows = [f"1,{line},W1,{step},2024-03-01" for step in ("Pick", "Pack") for line in ("10,P9,2", "20,P8,50")]
    reading = read("Order,Line,Product,Quantity,Plant,Activity,Date", *rows)
    assert reading.log.events["activity"].to_list() == ["Pick", "Pack"]
    terms = terms_in(reading.log.orders.row(0, named=True))
    assert [(line["product"], line["quantity"]) for line in terms["lines"]] == [("P9", 2), ("P8", 50)]
    assert terms["attributes"] == {"Plant": "W1"}


def test_a_constant_column_is_the_orders_unless_it_is_filled_in_later():
    reading = read(
        "case,activity,end,Weight,Carrier,Outcome,case:Channel",
        "1,A,2024-03-01,2.5,,delivered,web",
        "1,B,2024-03-02,2.5,DHL,delivered,web",
    )
    assert terms_in(reading.log.orders.row(0, named=True)) == {
        "attributes": {"Weight": 2.5, "Channel": "web"}
    }
    assert set(reading.later_columns) == {"Carrier", "Outcome"}
