"""Made-up order tables under the headers of common systems."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from app.core.errors import InvalidInput
from app.formats import ReadOptions, preview_log, read_log, read_orders
from app.process.endings import endings_in
from app.process.log import terms_in
from app.process.orders import OrderTerms

WIDE = """Order Number,Customer,Order Date,Release Date,Ship Date,Invoice Date
1001,Acme,2024-03-01,2024-03-04,2024-03-08,2024-03-11
1002,Bolt,2024-03-02,2024-03-05,,
"""


def read(text, **options):
    return read_log(text.encode(), ReadOptions(**options))


def days(reading, order):
    events = reading.log.events.filter(order_id=order)
    return [(activity, at.day) for activity, at in events.select("activity", "completed_at").rows()]


def terms(reading, order):
    return OrderTerms(**terms_in(reading.log.orders.filter(order_id=order).row(0, named=True)))


def company(header, row, orders=60):
    """An order a day. `row` gets its number, and `on(days)`: a date, blank if it is still to come."""
    start, lines = datetime(2024, 1, 1, 9, 30, tzinfo=UTC), [header]
    for number in range(orders):

        def on(days, spelling="%Y-%m-%d", planned=False, number=number):
            has_come = planned or number + days < orders
            return (start + timedelta(number + days)).strftime(spelling) if has_come else ""

        lines.append(row(number, on))
    return "\n".join(lines)


def test_each_date_is_an_event_and_the_last_milestone_finishes_an_order():
    reading = read(WIDE)
    assert reading.log.events.height == 6
    assert days(reading, "1002") == [("Order Date", 2), ("Release Date", 5)]
    assert endings_in(reading.log.events).finishing == ("Invoice Date",)
    assert terms(reading, "1002").released_at == datetime(2024, 3, 2, tzinfo=UTC)


US, GERMAN, SAP, STAMP = "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%Y-%m-%d %H:%M:%S"
SYSTEMS = {
    "Northwind": (
        "OrderID,CustomerID,EmployeeID,OrderDate,RequiredDate,ShippedDate,ShipVia,Freight,ShipPostalCode",
        lambda n, on: f"{10248 + n},VINET,5,{on(0)},{on(28, planned=True)},{on(9) or 'NULL'},3,32.38,51100",
        ["OrderDate", "ShippedDate"],
        {"due_at": "RequiredDate"},
    ),
    "SAP": (
        "VBELN;ERDAT;ERZET;KUNNR;VDATU;WADAT;WADAT_IST;FKDAT;AEDAT;NETWR",
        lambda n, on: (
            f"{n:010};{on(0, SAP)};093000;77;{on(9, SAP, True)};{on(6, SAP, True)};"
            f"{on(7, SAP) or '00000000'};{on(8, SAP) or '00000000'};{on(1, SAP)};1.200,50"
        ),
        ["ERDAT", "WADAT_IST", "FKDAT"],
        {"due_at": "VDATU", "promised_at": "WADAT"},
    ),
    "Dynamics": (
        "Sales order,Customer account,Created date and time,Requested ship date,Requested receipt date,"
        "Confirmed receipt date,Packing slip date,Invoice date,Modified date and time,Status",
        lambda n, on: (
            f"SO-{n},US-1,{on(0, STAMP)},{on(5, US, True)},{on(8, US, True)},{on(9, US, True)},"
            f"{on(6, US) or '1/1/1900'},{on(7, US) or '1/1/1900'},{on(0)},"
            f"{'Invoiced' if on(7) else 'Open order'}"
        ),
        ["Created date and time", "Packing slip date", "Invoice date"],
        {"due_at": "Requested receipt date", "promised_at": "Confirmed receipt date"},
    ),
    "Odoo, whose delivery date is a plan": (
        "Order Reference,Creation Date,Order Date,Delivery Date,Effective Date,Customer,Order Lines/Product",
        lambda n, on: (
            f"S{n:05},{on(-2, STAMP)},{on(0, STAMP)},{on(12, planned=True)},{on(9, STAMP)},Azure,Desk"
            "\n,,,,,,Chair"
        ),
        ["Order Date", "Effective Date"],
        {"promised_at": "Delivery Date"},
    ),
    "Shopify": (
        "Name,Email,Financial Status,Paid at,Fulfilled at,Created at,Lineitem quantity,Lineitem name,"
        "Lineitem sku,Cancelled at,Id",
        lambda n, on: (
            f"#{n},a@example.org,paid,{on(0, STAMP)},{on(3, STAMP)},{on(0, STAMP)},1,Mug,M1,,{n}7\n"
            f"#{n},a@example.org,,,,{on(0, STAMP)},2,Cap,C1,,"
        ),
        ["Created at", "Paid at", "Fulfilled at"],
        {"order_id": "Name"},
    ),
    "NetSuite": (
        "Internal ID,Date,Document Number,PO Number,Name,Actual Ship Date,Date Closed,Last Modified",
        lambda n, on: f"{n},{on(0, US)},SO{n},{n if n % 2 else ''},Acme,{on(4, US)},{on(6, US)},{on(0, US)}",
        ["Date", "Actual Ship Date", "Date Closed"],
        {"order_id": "Document Number"},
    ),
    "SCMS": (
        "ID,PO / SO #,Country,PQ First Sent to Client Date,PO Sent to Vendor Date,Scheduled Delivery Date,"
        "Delivered to Client Date,Line Item Quantity",
        lambda n, on: (
            f"{n},SCMS-{n},Haiti,{on(0, '%m/%d/%y') if n % 9 else 'Date Not Captured'},"
            f"{on(2, '%m/%d/%y') if n % 3 == 0 else 'N/A - From RDC'},{on(20, '%d-%b-%y', True)},"
            f"{on(21, '%d-%b-%y')},19"
        ),
        ["PQ First Sent to Client Date", "PO Sent to Vendor Date", "Delivered to Client Date"],
        {"order_id": "PO / SO #", "promised_at": "Scheduled Delivery Date"},
    ),
    "a city's service requests": (
        "WARD_ID,ENQUIRY_ID,OPEN_DT,TARGET_DT,CLOSED_DT",
        lambda n, on: f"{n % 7},{101000 + n},{on(0, STAMP)},{on(9, STAMP, True)},{on(4, STAMP)}",
        ["OPEN_DT", "CLOSED_DT"],
        {"order_id": "ENQUIRY_ID", "promised_at": "TARGET_DT"},
    ),
    "German, with the columns out of order": (
        "Auftragsnummer;Geliefert am;Wunschtermin;Auftragsdatum;Retoure am;Versanddatum;Kunde seit",
        lambda n, on: (
            f"{n};{on(5, GERMAN)};{on(7, GERMAN, True)};{on(0, GERMAN)};"
            f"{'' if n % 10 else on(20, GERMAN)};{on(3, GERMAN)};{on(-400, GERMAN)}"
        ),
        ["Auftragsdatum", "Versanddatum", "Geliefert am"],
        {"due_at": "Wunschtermin"},
    ),
    "Spanish, with a spelling for each column": (
        "Pedido,Fecha de pedido,Fecha de entrega prevista,Fecha de envío,Fecha de entrega",
        lambda n, on: f"{n},{on(0, '%d/%m/%Y')},{on(6, planned=True)},{on(2, US)},{on(5, '%d %b %Y')}",
        ["Fecha de pedido", "Fecha de envío", "Fecha de entrega"],
        {"promised_at": "Fecha de entrega prevista"},
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_milestones_and_plans_are_told_apart_with_no_option(system):
    header, row, milestones, columns = SYSTEMS[system]
    reading = read(company(header, row))
    assert reading.milestones == milestones
    assert reading.columns | columns == reading.columns
    assert reading.log.newest < datetime(2024, 3, 1, tzinfo=UTC)
    finished = reading.log.events.filter(activity=milestones[-1]).height
    assert 30 <= finished < reading.log.orders.height
    assert terms(reading, reading.log.orders["order_id"][0]).released_at.year == 2024


def test_an_option_names_the_milestones_and_other_later_dates_stay_out_of_the_attributes():
    reading = read(WIDE, milestone_columns="order date, Ship Date")
    assert days(reading, "1001") == [("Order Date", 1), ("Ship Date", 8)]
    assert set(reading.later_columns) == {"Release Date", "Invoice Date"}
    with pytest.raises(InvalidInput, match="milestone_columns: unknown column 'Shipped'"):
        read(WIDE, milestone_columns="Order Date,Shipped")


def test_a_log_with_an_unknown_header_for_its_activity_is_no_order_table():
    with pytest.raises(InvalidInput, match=r"activity_column.*milestone_columns"):
        read("case,what,start,end\n1,A,2024-01-05,2024-01-06\n1,B,2024-01-07,2024-01-08")


def test_orders_that_have_all_yet_to_ship_are_open():
    reading = read("Order,Order Date,Approved At,Ship Date\n1,2024-03-01,2024-03-02,")
    assert endings_in(reading.log.events).finishing == ("Ship Date",)


def test_a_date_that_runs_backwards_is_counted_and_leaves_the_lead_time_alone():
    reading = read(
        WIDE + "1003,Acme,2024-03-03,2024-03-29,2024-03-09,2024-03-12\n"
        "1004,Acme,2024-03-03,2024-03-04,2024-03-09,2024-03-12"
    )
    assert [day for _, day in days(reading, "1003")] == [3, 12, 12, 12]
    assert "backwards: 1, such as '1003' on line 4" in reading.warnings[0]


def test_a_date_with_no_time_is_not_before_a_time_of_the_same_day():
    reading = read("Order,Ship Date,Ordered At\n1,2024-03-01,2024-03-01 14:00\n2,2024-03-02,2024-03-02 09:00")
    assert (reading.milestones, reading.warnings) == (["Ordered At", "Ship Date"], [])
    assert reading.log.events["completed_at"].is_sorted()


LINES = """Order ID,Order Date,Ship Date,Ship Mode,Postal Code,Rush,Product ID,Quantity,Discount,Profit
A,2024-03-01,2024-03-04,First,01040,yes,P1,2,0.2,10.5
A,2024-03-01,2024-03-06,First,01040,yes,P2,3,0,-4
B,2024-03-02,2024-03-05,Second,90036,no,P1,1,0,1
B,2024-03-02,,Second,90036,no,P3,1,0,2
"""


def test_an_order_ships_with_its_last_line_and_keeps_all_of_them():
    reading = read(LINES)
    assert days(reading, "A") == [("Order Date", 1), ("Ship Date", 6)]
    assert days(reading, "B") == [("Order Date", 2)]
    order = terms(reading, "A")
    assert order.attributes == {"Ship Mode": "First", "Postal Code": "01040", "Rush": True}
    assert [(line.product, line.quantity, line.attributes) for line in order.lines] == [
        ("P1", 2, {"Discount": 0.2}),
        ("P2", 3, {"Discount": 0}),
    ]
    assert (order.profit, terms(reading, "B").attributes["Postal Code"]) == (6.5, "90036")


def test_one_mistyped_cell_or_a_row_of_totals_changes_nothing_for_the_other_orders():
    text = company(
        "Order,Received,Shipment created,Delivered,Region,Operating unit,SKU",
        lambda n, on: f"{n},{on(0)},{on(2)},{on(3)},North,1,A\n{n},{on(0)},{on(2)},{on(3)},North,1,B",
    )
    reading = read(text.replace("North", "Nroth", 1) + "\n,,,,,120,")
    assert reading.milestones == ["Received", "Shipment created", "Delivered"]
    assert terms(reading, "7").attributes == {"Region": "North", "Operating unit": 1}
    assert [line.attributes["Region"] for line in terms(reading, "0").lines] == ["Nroth", "North"]
    assert "such as totals, were left out: 1" in reading.warnings[0]


def test_a_cancelled_order_is_closed_without_finishing():
    reading = read(
        "Order,Order Date,Ship Date,Status\n1,2024-03-01,2024-03-04,Shipped\n2,2024-03-02,,Cancelled\n"
        "3,2024-03-03,,Open"
    )
    assert days(reading, "2") == [("Order Date", 2), ("Cancelled", 2)]
    assert endings_in(reading.log.events).cancelling == ("Cancelled",)


def test_columns_that_are_filled_in_later_reach_no_order():
    draw = random.Random(1)

    def row(number, on):
        took, weight = draw.randint(8, 16), draw.randint(1, 90)
        later = f"DHL,Z,{took}" if on(took) else f",Q,{took}"
        return f"{number},{on(0)},{on(took)},{later},{weight},{draw.choice('NS')},12,{draw.choice('01')}"

    header = "Order,Order Date,Ship Date,Carrier,Flag,Span,Weight,State,Days (scheduled),Late_delivery_risk"
    text = company(header, row)
    assert set(preview_log(text.encode()).later_columns) == {"Carrier", "Flag", "Span", "Late_delivery_risk"}
    reading = read(text, exclude_columns="State", keep_columns="Flag")
    assert set(terms(reading, "0").attributes) == {"Flag", "Weight", "Days (scheduled)"}
    assert json.loads(reading.log.events["attributes"][1])["Carrier"] == "DHL"


def test_a_list_of_open_orders_has_attributes_lines_and_due_days():
    (order, other) = read_orders(
        b"Order,Order Date,Due Date,Region,SKU,Qty\n1,2024-03-01,2024-03-08,NA,P1,2\n"
        b"1,2024-03-01,2024-03-08,NA,P2,5\n2,2024-03-01,1900-01-01,EU,P1,1"
    ).orders
    assert (order.attributes, [line.quantity for line in order.lines]) == ({"Region": "NA"}, [2, 5])
    assert (order.due_at, other.due_at) == (datetime(2024, 3, 8, 23, 59, 59, tzinfo=UTC), None)
    assert read_orders(order.model_dump_json().encode()).orders == (order,)


def unnamed(third):
    """Orders that were all finished long ago. `third(release, end)` fills the column `C`."""
    draw, lines = random.Random(1), ["order_id,A,B,C"]
    for number in range(200):
        release = datetime.fromisoformat("2024-01-01") + timedelta(hours=number, seconds=draw.randrange(3600))
        end = release + timedelta(seconds=round(draw.expovariate(1 / 5) * 86_400))
        lines.append(f"{number},{release},{end},{third(release, end)}")
    return read("\n".join(lines))


@pytest.mark.parametrize(
    "target",
    [
        lambda release, _: release + timedelta(days=7 + release.second % 9),
        lambda release, _: release + timedelta(hours=108),
        lambda release, _: release + timedelta(days=2),
        lambda release, _: (release + timedelta(days=7 + release.second % 9)).date(),
    ],
    ids=["whole days", "a fixed span", "mostly missed", "dates alone"],
)
def test_a_target_under_a_meaningless_header_is_no_step(target):
    reading = unnamed(target)
    assert (reading.milestones, reading.columns["promised_at"]) == (["A", "B"], "C")
    assert any("'C' was taken for a planned date" in warning for warning in reading.warnings)


@pytest.mark.parametrize(
    ("step", "is_unsure"),
    [
        (lambda _, end: (end + timedelta(days=1)).replace(hour=17, minute=0, second=0), True),
        (lambda release, end: end + timedelta(hours=release.second), False),
        (lambda release, _: release + timedelta(hours=5 * release.second, minutes=release.minute), False),
    ],
    ids=["a daily lorry", "a step in turn", "a parallel step"],
)
def test_a_last_step_under_a_meaningless_header_stays_one(step, is_unsure):
    reading = unnamed(step)
    assert reading.milestones == ["A", "B", "C"]
    assert any("may be a target" in warning for warning in reading.warnings) == is_unsure
