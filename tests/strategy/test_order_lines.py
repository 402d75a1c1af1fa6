from datetime import date

import pytest

from app.core.errors import InvalidInput
from app.strategy.columns import PlanningOptions
from app.strategy.data import PlanningData
from app.strategy.history import history_of
from app.strategy.merging import merge
from app.strategy.order_lines import demand_before
from app.strategy.periods import Timeline
from app.strategy.tables import read_planning_files

MASTER = {"products.csv": "product,price\nBolt,2\nNut,1", "plants.csv": "plant,capacity,lead_time\nX,99,1"}
LINES = """Order,Order Date,SKU,Qty,Unit price,Due date
1,2024-01-02 09:15,Bolt,5,2.1,2024-02-01
1,2024-01-02 09:15,Nut,1,1,2024-02-01
2,2024-01-02 16:40,Bolt,5,1.9,2024-02-01
3,2024-01-31 23:59,Bolt,7,2,2024-03-01
4,2024-03-29 08:00,Bolt,4,2,2024-04-01
"""


def merged(files, stored=PlanningData(), **options):  # noqa: B008
    named = [(name, text.encode()) for name, text in (MASTER | files).items()]
    return merge(stored, read_planning_files(named, PlanningOptions(**options)).data)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (LINES, {"period_unit": "month"}),
        (LINES.replace("2024-01-31 23:59", "45322.999"), {"period_unit": "month"}),
        (
            LINES.replace("Order,Order Date", "Customer,Date").replace("Due date", "Note"),
            {"period_unit": "month", "measure": "demand"},
        ),
        (LINES.replace("Qty", "Sold"), {"period_unit": "month", "demand_column": "Sold"}),
        ("product,period,demand\nBolt,2024-01,10\nNut,2024-01,1\nBolt,2024-01,7\nBolt,2024-03,4", {}),
    ],
)
def test_order_lines_are_added_up_and_a_period_without_any_had_no_demand(table, options):
    data, _, warnings = merged({"sales.csv": table}, **options)
    history = history_of(data)
    assert (history.demand.tolist(), warnings) == ([[17, 0, 4], [1, 0, 0]], [])
    assert history.rates[:, 0, 0].tolist() == [2, 1]
    assert merged({"sales.csv": table}, data, **options).changes == PlanningData(period_unit="month")


def test_a_line_without_a_quantity_is_named():
    reading = read_planning_files([(None, LINES.replace(",7,", ",n/a,").encode())], PlanningOptions())
    assert "Lines left out for want of a quantity: 5." in reading.warnings


def test_two_exports_may_share_a_period_but_not_a_day():
    header, *lines = LINES.splitlines()

    def split(at):
        files = {"a.csv": "\n".join([header, *lines[:at]]), "b.csv": "\n".join([header, *lines[at:]])}
        return history_of(merged(files, period_unit="month").data).demand[0].tolist()

    assert split(3) == [17, 0, 4]
    with pytest.raises(InvalidInput, match="'Bolt' has two rows for demand in period 2024-01"):
        split(2)


def test_an_export_that_ends_inside_a_period_is_doubted():
    [warning] = merged(
        {"sales.csv": LINES.replace("03-29", "03-12") + "5,2024-02-05,Nut,1,1,"}, period_unit="month"
    ).warnings
    assert "end on 2024-03-12, inside period 2024-03" in warning


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LINES, {}, "set period_unit"),
        ("Order,Purchased,SKU,Qty\n1,2024-01-02,Bolt,5", {}, "name it with option period_column"),
        (LINES.replace(",5,1.9", ",-1,1.9"), {}, "line 4: demand of 'Bolt' in period 2024-01-02 is negative"),
        (
            LINES,
            {"product_column": "SKO"},
            "option product_column: unknown column 'SKO'; the nearest are 'SKU'",
        ),
    ],
)
def test_a_fault_is_named(table, options, message):
    with pytest.raises(InvalidInput, match=message):
        merged({"sales.csv": table}, **options)


def test_a_named_column_holds_for_the_files_that_have_it():
    files = {
        "sales.csv": LINES.replace("SKU", "Art"),
        "stock.csv": "Stock list\n\nCode,Month,On hand\nNut,2024-03,8",
    }
    history = history_of(merged(files, product_column="Art, Code", period_unit="month").data)
    assert (history.demand.sum(), history.stocks[2].inventory.tolist()) == (22, [0, 8])


def test_a_twins_lines_count_in_whole_periods_only():
    lines = [
        (date(2024, 1, 20), "A", 9),
        (date(2024, 3, 1), "A", 2),
        (date(2024, 3, 31), "B", 3),
        (date(2024, 5, 1), "C", 1),
    ]
    rows = demand_before(date(2024, 5, 9), lines, Timeline("month"))
    assert [(row.product, row.period[-1], row.demand) for row in rows] == [
        ("A", "2", 0),
        ("A", "3", 2),
        ("A", "4", 0),
        ("B", "3", 3),
        ("B", "4", 0),
    ]
    with pytest.raises(InvalidInput, match="0 whole periods"):
        demand_before(date(2024, 5, 9), lines, Timeline("quarter"))
