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
    [
        ("lead_time", "10", 10 * DAY),
        ("Lead time (weeks)", "2", 14 * DAY),
        ("lead_time", "PT36H", 36 * HOUR),
        ("Supplier lead time in months", "12", 365 * DAY),
        ("Lead time (working days)", "10", 14 * DAY),
        ("Lieferzeit Werktage", "5", 7 * DAY),
        ("LEADTIMEWEEKS", "1", 7 * DAY),
        ("Lead time (days)", "2-3 weeks", 21 * DAY),
        ("Lead time,Lead time unit", "5,Business days", 7 * DAY),
    ],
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
        (["product,stock,lead time", "Bolt,1,2 moons"], "holds '2 moons'"),
        (["product,date,qty", "Bolt,2026-01-01,9", "Bolt,2026-01-02,-4"], "counts, receipts or movements"),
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


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("SKU,Status,Qty|Rod,Available,2|Rod,Reserved,3|Rod,On hold,9|Rod,Not released,9", "'On hold'"),
        ("SKU,Status,QC status,Stock|Rod,Active,Passed,5|Rod,Active,QUARANTINE,9", "'QUARANTINE'"),
        ("SKU,Stock type,Stock|Rod,Unrestricted,5|Rod,Restricted,9|Rod,In transit,9", "'Restricted'"),
        ("SKU,QC,Stock|Rod,Passed,5|Rod,Failed,9", "'Failed'"),
        ("SKU,Status,Stock|Rod,B7,5", "not known what 'B7'"),
        ("SKU,Lot,Best before,Stock|Rod,1,2026-01-05,2|Rod,2,,3|Rod,3,2026-01-04,9", "expired: 1"),
        ("SKU,On hand,Blocked,Damaged qty|Rod,45,39,1", "reduced by 'Blocked', 'Damaged qty'"),
        ("SKU,On hand,On hold|Rod,5,no|Rod,9,yes", "left out for column 'On hold'"),
        ("SKU,On hand,Blocked,Available|Rod,5,40,5", ""),
        ("MATNR,LABST,SPEME,INSME|Rod,5,40,3", ""),
        ("SKU,On hand,Available|Rod,5,1", "less in 'Available'"),
        ("SKU,Available,Reserved|Rod,2,3", ""),
        ("SKU,Date,On hand|Rod,2026-01-04,5|Rod,2026-01-02,9|Rod,2026-01-09,9", "another count"),
        ("SKU,Site,Bin,Date,Qty|Rod,A,1,2026-01-01,9|Rod,a,1,2026-01-02,2|Rod,B,1,2026-01-01,3", "another"),
        ("SKU,Lot,Date,Stock|Rod,1,2026-01-01,9|Rod,2,2026-01-01,9|Rod,2,2026-01-02,5", "another count"),
        ("SKU,Lot,Date,Stock|Rod,1,2026-01-01,2|Rod,2,2026-01-02,3", ""),
        ("SKU,Stock,Colour|Rod,2,red|\u200bRod\xa0,3,red", "not read: 'Colour'"),
    ],
)
def test_only_usable_stock_of_the_newest_count_is_on_hand(rows, warning):
    reading = read(*rows.split("|"))
    assert figures(reading) == {"Rod": (5, [])}
    assert warning in " ".join(reading.warnings) if warning else not reading.warnings


def test_options_say_what_the_words_do_not():
    rows = "SKU,Code,Stock,Kept back", "Rod,A,7,2", "Rod,B,9,0", "Nut,B,9,0"
    reading = read(*rows, status_column="Code", usable_statuses="a", blocked_columns="Kept back")
    assert figures(reading) == {"Rod": (5, []), "Nut": (0, [])}


def test_the_status_of_a_receipt_bars_no_stock():
    receipts = (f"Rod,5,{n},2026-01-09,{status}" for n, status in enumerate(["Cancelled", "In transit"], 1))
    assert figures(read("SKU,On hand,Incoming,ETA,Status", *receipts)) == {"Rod": (5, [2])}


def test_stock_that_is_not_known_is_not_zero():
    rows = "SKU,On hand", "Rod,n/a", "Nut,"
    with pytest.raises(InvalidInput, match=r"line 2: .* not known"):
        read(*rows)
    reading = read(*rows, skip_bad_rows=True)
    assert figures(reading) == {"Nut": (0, [])}
    assert "count as 0: 1, such as 'Nut'" in reading.warnings[0]
