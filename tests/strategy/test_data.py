from datetime import datetime
from io import BytesIO

import numpy as np
import openpyxl
import pytest

from app.core.errors import InvalidInput
from app.strategy.columns import PlanningOptions
from app.strategy.data import PlanningData
from app.strategy.decision import DecisionRequest, decide
from app.strategy.history import history_of
from app.strategy.merging import merge
from app.strategy.periods import Timeline, infer_unit
from app.strategy.rules import GROSS_STRATEGIES
from app.strategy.tables import read_planning_data

MASTER = PlanningData(
    products=[{"product": "007", "price": 10}, {"product": "Bolt", "price": 2}],
    plants=[{"plant": "X", "capacity": 5000, "lead_time": 1}],
)
CLEAN = """product,period,demand
007,2023-12,1200.5
007,2024-01,30
Bolt,2023-12,5
Bolt,2024-01,0
"""


def imported(table, stored=MASTER, **options):
    content = table.encode() if isinstance(table, str) else table
    return merge(stored, read_planning_data(content, PlanningOptions(**options)).data).data


def demands(*rows):
    return PlanningData(snapshots=[{"product": p, "period": t, "demand": n} for p, t, n in rows])


@pytest.mark.parametrize(
    ("labels", "unit", "following"),
    [
        ([8, "P9", "10.0"], "number", 11),
        (["2020-W52", "KW 53/2020"], "week", "2021-W01"),
        (["2024-12-23", "2024-12-30T00:00:00"], "week", "2025-W02"),
        (["Nov 2023", "12/2023"], "month", "2024-01"),
        (["2024-01-31", "2024-02-29"], "month", "2024-03"),
        (["2023-Q3", "Q4 2023"], "quarter", "2024-Q1"),
        (["2024-02-27", "2024-02-28"], "day", "2024-02-29"),
    ],
)
def test_labels_follow_one_another(labels, unit, following):
    assert infer_unit(labels) == unit
    numbers = [Timeline(unit).number(label) for label in labels]
    assert np.diff(numbers).tolist() == [1] * (len(labels) - 1)
    assert Timeline(unit).label(numbers[-1] + 1) == following


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (
            "Plan\n\nSKU;Monat;Actual demand\n007;Dez 2023;1.200,5\n007;Jan 2024;30\n"
            "Bolt;Dez 2023;5\nBolt;Jan 2024;0",
            {},
        ),
        ("Item,Dec-23,Jan-24,Total\n007,1200.5,30,1230.5\nBolt,5,0,5", {"measure": "demand"}),
        ("Item,31/12/2023,31/01/2024\n007,1200.5,30\nBolt,5,0", {"measure": "demand"}),
        (
            "product,year,month,qty\n007,2023,12,1200.5\n007,2024,1,30\nBolt,2023,12,5\nBolt,2024,1,0",
            {"measure": "demand"},
        ),
        (CLEAN.replace("-", ""), {"period_unit": "month"}),
        (CLEAN.replace("demand", "Sold"), {"demand_column": "Sold"}),
    ],
)
def test_tables_as_planners_keep_them_read_like_a_clean_one(table, options):
    assert imported(table, **options) == imported(CLEAN)
    assert history_of(imported(CLEAN)).demand.tolist() == [[1200.5, 30], [5, 0]]


def test_a_workbook_is_read_whole():
    months = [datetime(2024, month, 1) for month in (1, 2, 3)]  # noqa: DTZ001
    book = openpyxl.Workbook()
    for title, rows in {
        "Products": [["SKU", "Unit price", "Unit cost", "Lead time"], ["A", 10, 7, 9]],
        "Plants": [["Factory", "Capacity", "Lead time"], ["X", 100, 2]],
        "Demand": [["SKU", *months[:2]], ["A", 5, 6]],
        "Forecast": [["SKU", *months], ["A", 4, None, 8]],
        "Stock": [["SKU", "Month", "Qty"], ["A", "2024-02", 3]],
        "WIP": [["SKU", "Month", "Due", "Qty"], *(["A", months[1], "2024-04", n] for n in (2, 9))],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := BytesIO())
    assert "Sheet 'Sheet' was not read." in read_planning_data(content.getvalue()).warnings
    history = history_of(imported(content.getvalue(), PlanningData()))
    assert history.demand.tolist() == [[5, 6]]
    assert np.array_equal(history.estimate[0, :3], [4, np.nan, 8], equal_nan=True)
    assert history.rates[0, 0] == pytest.approx([10, 7, 2 / 12, 10 / 12, 1 / 12])
    assert (history.stocks[1].inventory.tolist(), history.stocks[1].arrivals.tolist()) == ([3], [[0, 11]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN.replace("2024-01", "2024-02"), "period 2024-01 is missing"),
        (CLEAN.replace("Bolt,2024-01,0\n", ""), "demand is missing for 'Bolt' in period 2024-01"),
        (CLEAN.replace(",30", ",-30"), r"line 3: demand of '007' in period 2024-01 is negative \(-30\)"),
        (CLEAN.replace("Bolt", "Blot"), "unknown product 'Blot'; the nearest are 'Bolt'"),
        (CLEAN + "Bolt,Jan 2024,4", "'Bolt' has two rows for demand in period 2024-01"),
        (CLEAN + "Bolt,2024-13,4", "line 6: '2024-13' is no period"),
        (CLEAN + "Bolt,7,4", "period '7' is no month"),
        (CLEAN + ",2024-02,4", "line 6: it has no product"),
        (CLEAN + "Bolt,2024-02,many", "line 6: column 'demand' holds 'many'"),
        (CLEAN.replace("-", ""), "set period_unit"),
        ("product,period,demand\nBolt,1,1\nBolt,90000,1", "over 2,000 periods"),
        ("product,1,2\nBolt,3,4", "set option measure"),
        ("product,date,demand\nBolt,01/02/2024,1\nBolt,01/03/2024,1", "set option day_order"),
        ("product,colour\nBolt,red", "no column holds"),
        ("product,price\nNut,", "price is missing for 'Nut'"),
        ("plant,capacity\nY,5", "lead_time is missing for 'Y'"),
        ("product,period,due,qty\nBolt,1,2,-1", "line 2: a lot needs"),
    ],
)
def test_a_fault_is_named(table, message):
    with pytest.raises(InvalidInput, match=message):
        imported(table)


def test_rows_add_to_what_is_stored_and_sending_them_again_changes_nothing():
    stored = imported(CLEAN)
    sent = read_planning_data(b"product,period,inventory\nBolt,2024-01-15,8").data
    data, changes, _ = merge(stored, sent)
    assert [(row.period, row.demand, row.inventory) for row in changes.snapshots] == [("2024-01", 0, 8)]
    assert merge(data, sent).changes == PlanningData(period_unit="month")


def test_gaps_are_filled_on_request_and_a_retired_product_leaves_none():
    sent = demands(("007", 1, 4), ("007", 2, 5), ("Bolt", 1, 6))
    assert history_of(merge(MASTER, sent, missing_is_zero=True).data).demand.tolist() == [[4, 5], [6, 0]]
    retired = merge(MASTER, PlanningData(products=[{"product": "Bolt", "retired": True}])).data
    assert history_of(merge(retired, sent).data).products == ("007",)


@pytest.mark.parametrize("basis", ["past", "future"])
@pytest.mark.parametrize("strategies", [GROSS_STRATEGIES, ["net_average"]])
def test_a_product_is_decided_from_its_launch_on(basis, strategies):
    sent = demands(*(("007", t, 10) for t in range(1, 6)), ("Bolt", 5, 3))
    history = history_of(merge(MASTER, sent).data)
    orders = [
        {
            row.product: row.order_quantity
            for row in decide(history, DecisionRequest(basis=basis, period=t, strategies=strategies)).products
        }
        for t in (5, 6)
    ]
    assert orders == [pytest.approx({"007": 10}), pytest.approx({"007": 10, "Bolt": 3})]


@pytest.mark.parametrize(("retired_from", "decided"), [(3, ("B",)), (4, ("A", "B"))])
def test_a_planned_retirement_waits_for_its_period(make_history, retired_from, decided):
    history = make_history(
        products=[
            *({"product": name, "price": 1} for name in "AB"),
            {"product": "A", "period": retired_from, "retired": True},
        ],
        plants=[{"plant": "X", "capacity": 9, "lead_time": 1}],
        snapshots=[{"product": name, "period": period, "demand": 1} for name in "AB" for period in (1, 2)],
    )
    assert history.products == decided


def test_a_row_of_totals_is_no_product_and_no_plant():
    demand = read_planning_data(b"SKU,2024-01,2024-02\nA,1,2\nB,3,4\nTotal,4,6\n", filename="Demand.csv")
    assert [row.demand for row in demand.data.snapshots] == [1, 2, 3, 4]
    assert demand.warnings == ["Lines left out as totals: 4."]
    plants = read_planning_data(b"plant,capacity,lead_time\nX,5,1\nY,7,2\nSum,12,3\n").data.plants
    assert [row.plant for row in plants] == ["X", "Y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"products": [{"product": "A"},\n]}', "line [12]"),
        (b'{"plants": [{"name": "X"}]}', "plants.0.plant"),
    ],
)
def test_a_fault_in_json_is_named(content, message):
    with pytest.raises(InvalidInput, match=message):
        read_planning_data(content)
