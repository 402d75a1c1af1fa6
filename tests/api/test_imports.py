import gzip

import pytest

from app.formats import read_log
from app.process.log import terms_in

LOG = (
    b"Case ID,Activity,Resource,Start Timestamp,Complete Timestamp,Note\n"
    b"007,Check,10913.0,2024-01-05 09:00,2024-01-05 09:30,=1+1\n"
    b"007,Ship,10913,2024-01-15 13:00,,\n"
    b"8,Check,Bo,2024-01-16 09:00,2024-01-16 09:10,\n"
)
BAD_ROW = b"9,Check,Bo,never,2024-01-16 09:10,\n"


def stored(client, twin):
    return client.get(f"/v1/twins/{twin}/events").json()["events"]


@pytest.mark.parametrize(
    "body",
    [{"content": LOG}, {"content": gzip.compress(LOG)}, {"files": {"file": ("log.csv", LOG)}}],
    ids=["raw", "gzip", "multipart"],
)
def test_a_file_reaches_the_historian(client, twin, run_job, body):
    result = run_job(twin, "imports", **body)
    assert [result[name] for name in ("events", "orders", "duplicates", "rejected")] == [3, 2, 0, 0]
    events = stored(client, twin)
    assert [(e["order_id"], e["agent"]) for e in events] == [("007", "10913"), ("007", "10913"), ("8", "Bo")]
    assert events[0]["attributes"] == {"Note": "=1+1"}


def test_a_second_import_adds_nothing(client, twin, run_job):
    run_job(twin, "imports", content=LOG)
    again = run_job(twin, "imports", content=LOG)
    assert (again["events"], again["duplicates"], len(stored(client, twin))) == (0, 3, 3)


def test_a_failed_import_names_the_row_and_stores_nothing(client, twin, run_job):
    error = run_job(twin, "imports", files={"file": ("week.csv", LOG + BAD_ROW)}, expect="failed")
    assert error["status"] == 422
    assert all(word in error["detail"] for word in ("week.csv", "line 5", "never"))
    assert stored(client, twin) == []


def test_options_are_query_parameters(client, twin, run_job):
    options = {"skip_bad_rows": True, "agent_column": "none"}
    result = run_job(twin, "imports", content=LOG + BAD_ROW, params=options)
    assert [row["line"] for row in result["first_rejected"]] == [5]
    assert [event["agent"] for event in stored(client, twin)] == [None] * 3


def test_an_unknown_option_is_refused_by_name(client, twin):
    response = client.post(f"/v1/twins/{twin}/imports?agent_colum=x", content=LOG)
    assert response.status_code == 422
    assert response.json()["errors"][0]["field"] == "agent_colum"


def test_times_without_a_zone_are_in_the_twins(client, twin, run_job):
    client.put(f"/v1/twins/{twin}", json={"timezone": "Asia/Tokyo"})
    run_job(twin, "imports", content=LOG)
    assert stored(client, twin)[0]["started_at"] == "2024-01-05T00:00:00Z"


def test_a_dry_run_stores_nothing(client, twin, run_job):
    result = run_job(twin, "imports", content=LOG + BAD_ROW, params={"dry_run": True})
    assert (result["events"], result["rejected"], len(result["first_events"])) == (3, 1, 3)
    assert result["columns"]["order_id"] == "Case ID"
    assert stored(client, twin) == []


def test_open_orders_become_a_snapshot(client, twin, run_job):
    orders = b"order_id,released_at,due_at\n7,2026-01-05 08:00,2026-01-09 17:00\n"
    options = {"as_of": "2026-01-06T00:00:00Z"}
    assert (
        run_job(twin, "snapshots/imports", content=orders, params=options | {"dry_run": True})["orders"] == 1
    )
    assert client.get(f"/v1/twins/{twin}").json()["newest_data_at"] is None
    run_job(twin, "snapshots/imports", content=orders, params=options)
    assert client.get(f"/v1/twins/{twin}").json()["newest_data_at"] == options["as_of"]


ORDERS = (
    b"Order,Customer,Order Date,Ship Date,Status\n1,C1,2024-03-01,2024-03-04,Shipped\n2,C2,2024-03-02,,Open"
)
LINES, CUSTOMERS = b"Order,SKU,Qty\n1,P1,2\n1,P2,3\n2,P1,1", b"Customer,Zip\nC1,01067\nC2,80331"


def exported_orders(client, twin):
    log = read_log(client.get(f"/v1/twins/{twin}/events/export").content).log
    return {row["order_id"]: terms_in(row) for row in log.orders.to_dicts()}


@pytest.mark.parametrize("together", [True, False])
def test_related_tables_come_with_their_orders_or_later(client, twin, run_job, together):
    files = [("file", table) for table in (("o.csv", ORDERS), ("l.csv", LINES), ("c.csv", CUSTOMERS))]
    results = [
        run_job(twin, "imports", files=part) for part in ([files] if together else ([f] for f in files))
    ]
    assert (results[0]["milestones"], results[-1]["orders"]) == (["Order Date", "Ship Date"], 2)
    assert list(results[0]["later_columns"]) == ["Status"]
    first = exported_orders(client, twin)["1"]
    assert first["attributes"] == {"Zip": "01067"}
    assert [(line["product"], line["quantity"]) for line in first["lines"]] == [("P1", 2), ("P2", 3)]


def test_a_newer_export_of_an_order_table_adds_only_what_has_happened_since(client, twin, run_job):
    run_job(twin, "imports", content=ORDERS)
    run_job(twin, "imports", content=ORDERS.replace(b",,Open", b",2024-03-06,Shipped"))
    assert sorted((e["order_id"], e["activity"]) for e in stored(client, twin)) == [
        (order, step) for order in "12" for step in ("Order Date", "Ship Date")
    ]


def test_a_newer_export_corrects_a_mistyped_date(client, twin, run_job):
    run_job(twin, "imports", content=ORDERS.replace(b"2024-03-04", b"2024-08-04"))
    receipt = run_job(twin, "imports", content=ORDERS)
    assert [e["completed_at"][:10] for e in stored(client, twin) if e["activity"] == "Ship Date"] == [
        "2024-03-04"
    ]
    assert any(
        "1 stored milestones" in warning and "2024-08-04" in warning for warning in receipt["warnings"]
    )
    assert client.get(f"/v1/twins/{twin}").json()["newest_data_at"].startswith("2024-03-04")


def test_a_file_that_moves_the_present_by_decades_says_so(twin, run_job):
    run_job(twin, "imports", content=LOG)
    result = run_job(twin, "imports", content=b"case,activity,user,end\n9,Check,Bo,2042-01-16 09:00")
    assert "from 2024-01-16 to 2042-01-16" in result["warnings"][0]
