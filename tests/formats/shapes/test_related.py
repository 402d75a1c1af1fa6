from io import BytesIO
from types import SimpleNamespace

import openpyxl
import pytest

from app.core.errors import InvalidInput
from app.formats import ReadOptions, read_log
from app.process.log import terms_in

TABLES = {
    "products": "id,Category\nP1,Chairs\nP2,Desks",
    "lines": "Order ID,Product ID,Quantity\n1,P1,2\n1,P2,3\n2,P1,1",
    "orders": "Order ID,Customer ID,Order Date,Ship Date\n1,0077,2024-03-01,2024-03-04\n2,78,2024-03-02,",
    "customers": "Customer ID,Zip,Founded\n77,01067,2001-05-05\n78,80331,2002-06-06",
}
FILES = {name: text.encode() for name, text in TABLES.items()}
FIRST = {
    "attributes": {"Zip": "01067", "Founded": "2001-05-05"},
    "lines": [
        {"product": "P1", "quantity": 2, "attributes": {"Category": "Chairs"}},
        {"product": "P2", "quantity": 3, "attributes": {"Category": "Desks"}},
    ],
}


def first_order(reading):
    terms = terms_in(reading.log.orders.row(0, named=True))
    return {name: terms[name] for name in FIRST if name in terms}


def workbook():
    book, content = openpyxl.Workbook(), BytesIO()
    for name, text in TABLES.items():
        page = book.create_sheet(name)
        for line in text.splitlines():
            page.append(line.split(","))
    book.save(content)
    return content.getvalue()


def test_tables_are_joined_from_files_an_archive_or_a_workbook(zip_of, tmp_path):
    for name, content in FILES.items():
        (tmp_path / f"{name}.csv").write_bytes(content)
    others = [tmp_path / f"{name}.csv" for name in FILES if name != "orders"]
    archive = zip_of({f"export/{name}.csv": content for name, content in FILES.items()})
    for reading in (
        read_log(tmp_path / "orders.csv", related=others),
        read_log(archive),
        read_log(workbook()),
    ):
        assert first_order(reading) == FIRST
        assert (reading.milestones, reading.warnings) == (["Order Date", "Ship Date"], [])


def test_shipments_give_their_dates_to_the_orders():
    orders = b"Order,Order Date\n1,2024-03-01\n2,2024-03-02"
    reading = read_log(orders, related=[b"Order,Shipped At\n1,2024-03-04\n1,2024-03-07"])
    assert [at.day for at in reading.log.events["completed_at"]] == [1, 7, 2]


def test_a_table_of_cases_gives_a_log_its_terms_and_attributes():
    log = b"case,activity,end\n1,A,2024-03-01\n1,B,2024-03-02"
    reading = read_log(log, related=[b"case,Customer,Weight\n1,Acme,2.5"])
    assert terms_in(reading.log.orders.row(0, named=True)) == {
        "customer": "Acme",
        "attributes": {"Weight": 2.5},
    }
    assert reading.log.events["attributes"].count() == 0


def test_a_key_under_another_header_needs_an_option():
    related = [b"Debtor,Zip\n77,01067"]
    with pytest.raises(InvalidInput, match=r"shares no key.*join_on"):
        read_log(FILES["orders"], related=related)
    reading = read_log(FILES["orders"], ReadOptions(join_on="Customer ID=Debtor"), related=related)
    assert first_order(reading) == {"attributes": {"Zip": "01067"}}
    assert "with no row in 'table 1': 1" in reading.warnings[0]


def test_tables_that_are_sent_later_add_to_the_orders():
    orders = read_log(FILES["orders"]).log.orders
    for name in ("customers", "lines", "products"):
        earlier = SimpleNamespace(orders=lambda orders=orders: orders)
        reading = read_log(FILES[name], filename=f"{name}.csv", earlier=earlier)
        assert reading.log.events.is_empty()
        orders = orders.update(reading.log.orders, on="order_id")
    terms = terms_in(orders.row(0, named=True))
    assert terms | FIRST == terms


def test_a_later_table_of_young_orders_ends_where_the_earlier_ones_did():
    earlier = SimpleNamespace(finishing_activities=lambda: ("Invoiced",))
    reading = read_log(b"Order,Ordered,Shipped,Invoiced\n9,2024-03-01,2024-03-02,", earlier=earlier)
    assert reading.milestones == ["Ordered", "Shipped", "Invoiced"]
