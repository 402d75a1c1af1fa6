import pytest

from app.core.errors import InvalidInput
from app.formats.stock import StockOptions, read_stock
from tests.building import DAY, HOUR, MONDAY, at


def read(*rows, **options):
    return read_stock("\n".join(rows).encode(), MONDAY, StockOptions(**options))


def figures(reading):
    return {p.product: (p.on_hand, [r.quantity for r in p.receipts]) for p in reading.position.products}


@pytest.mark.parametrize(
    "rows",
    [
        ["SKU,On hand,Incoming,ETA", "007,10,20,2026-01-08", "007,10,5,2026-01-09", "Nut,0,,"],
        ["SKU,On hand,Incoming,ETA", "007,10,,", "007,0,20,2026-01-08", "007,,5,2026-01-09", "Nut,0,,"],
        [
            "Item,Qty,Expected",
            "007,4,",
            "007,6,",
            "007,20,2026-01-08",
            "007,5,2026-01-09",
            "Nut,0,",
            "Total:,35,",
        ],
        ["MATNR;LGORT;LABST;MENGE;EINDT", "007;A;5,0;20;18.01.2026", "007;B;5,0;5;19.01.2026", "Nut;A;0;;"],
    ],
    ids=["joined", "listed", "one column", "SAP"],
)
def test_the_usual_layouts_give_the_same_stock(rows):
    assert figures(read(*rows)) == {"007": (10, [20, 5]), "Nut": (0, [])}


@pytest.mark.parametrize(
    ("header", "cell", "seconds"),
    [("lead_time", "10", 10 * DAY), ("Lead time (weeks)", "2", 14 * DAY), ("lead_time", "PT36H", 36 * HOUR)],
)
def test_a_lead_time_is_in_days_unless_it_says_otherwise(header, cell, seconds):
    [bolt] = read(f"product,stock,{header}", f"Bolt,1,{cell}").position.products
    assert bolt.lead_time.mean == seconds


def test_a_receipt_has_its_name_and_the_end_of_its_day():
    reading = read("product,on_hand,qty,eta,PO,lead_time,lead_time_std", "Bolt,1,2,2026-01-05,PO-1,10,2")
    [bolt] = reading.position.products
    assert (bolt.receipts[0].id, bolt.receipts[0].expected_at) == ("PO-1", at(24 - 1 / HOUR))
    assert (bolt.lead_time.type, bolt.lead_time.std) == ("lognormal", 2 * DAY)


def test_what_is_on_order_with_no_date_is_not_promised():
    reading = read("ProductID,UnitsInStock,UnitsOnOrder", "1,17,40")
    assert figures(reading) == {"1": (17, [])}
    assert "Receipts with no date are left out: 1" in reading.warnings[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["product,colour", "Bolt,red"], "no column for on_hand"),
        (["product,on_hand", "Bolt,many"], "line 2: column 'on_hand' holds 'many'"),
        (
            ["product,on_hand,qty,eta", "Bolt,1,-2,2026-01-08"],
            "line 2: the quantity of its receipt is negative",
        ),
        (
            ["product,on_hand,qty,eta", "Bolt,1,2,2026-01-08", "Bolt,3,2,2026-01-09"],
            "1 on hand on line 2, and 3",
        ),
    ],
)
def test_a_fault_is_named(rows, message):
    with pytest.raises(InvalidInput, match=message):
        read(*rows)
