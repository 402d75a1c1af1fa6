"""Dates that go back to an SQLite ERP, in which every order takes two days."""

from datetime import UTC, datetime, timedelta

import pytest

from app.services.jobs.recurring import post_due_jobs
from app.store.source_databases import assigned_columns
from tests.services.erasure.test_erasures import tables_holding
from tests.services.sources.test_sql_sources import Erp

STATEMENT = "UPDATE orders SET due_date = :p90_on, changed_at = '2030-01-01' WHERE order_id = :order_id"


@pytest.fixture
def erp(folder, follower):
    """Twelve orders are open. It logs each write, in a column that the importer would take for a due date."""
    erp = Erp(folder / "erp.db", 60)
    erp.do("ALTER TABLE orders ADD due_date")
    erp.do("CREATE TABLE log (order_id)")
    erp.do(
        "CREATE TRIGGER t AFTER UPDATE OF due_date ON orders BEGIN INSERT INTO log VALUES (new.order_id); END"
    )
    erp.source |= {"tables": {"orders": "SELECT * FROM orders"}, "changed_column": "changed_at"}
    follower.put(**erp.source, write_back={"statement": STATEMENT})
    follower.draw(48)
    return erp


def scheduled(follower):
    """The id of the write-back that the scheduler has posted last."""
    post_due_jobs(follower.backend)
    return follower.get("recurring-jobs/write-back.erp")["last_job"]["id"]


def test_each_change_is_written_once_and_does_not_come_back(follower, erp):
    assert follower.run(scheduled(follower))["written"] == 0
    assert follower.refresh()["changes"] == 12
    assert follower.run(job := scheduled(follower)) == {"written": 12, "waiting": 0}
    is_right = "SELECT count(*) FROM orders WHERE due_date = date(ordered_at, '+2 days')"
    assert erp.do(is_right) == erp.do("SELECT count(due_date) FROM orders") == [(12,)]

    again = follower.refresh()
    assert (again["pulled"]["orders"]["changes"]["changed"], again["changes"]) == (0, 0)
    assert "'due_date' was left out" in again["pulled"]["warnings"][0]
    assert follower.get("orders/00059")["due_at"] is None
    assert (scheduled(follower), follower.write()["written"]) == (job, 0)

    follower.draw(52)  # which takes the two orders of 21:00 past midnight
    assert follower.refresh()["changes"] == 12
    assert follower.run(scheduled(follower))["written"] == 2
    follower.client.patch(f"{follower.route}/orders/00050", json={"status": "on_hold"}).raise_for_status()
    follower.post(
        "quotes",
        json={"order": {"id": "unknown to the ERP"}, "commit": True, "replications": 2},
        params={"wait": 0},
    )
    assert follower.post("date-refreshes")["changes"] == 2 and follower.write()["written"] == 1
    assert erp.do("SELECT * FROM log")[12:] == [("00053",), ("00059",), ("00050",)]
    assert erp.do("SELECT due_date FROM orders WHERE order_id = '00050'") == [(None,)]


def test_pulls_share_a_queued_refresh_and_a_dry_run_has_none(follower, erp):
    assert follower.pull(dry_run=True)["refresh_job_id"] is None
    assert follower.pull()["refresh_job_id"] == (job := follower.pull()["refresh_job_id"])
    assert follower.run(job)["orders"] == 12 and follower.pull()["refresh_job_id"] != job


def test_a_refused_order_shows_waits_its_turn_and_holds_up_no_other(follower, erp):
    follower.refresh()
    erp.do(
        "CREATE TRIGGER locked BEFORE UPDATE ON orders WHEN new.order_id = '00048'"
        " BEGIN SELECT raise(ABORT, 'it is locked'); END"
    )
    erp.do("DELETE FROM orders WHERE order_id = '00049'")
    assert "2 of 12 writes failed" in follower.run(scheduled(follower), "failed")["detail"]
    locked, gone = follower.get("sources/erp")["failed_writes"]
    assert (locked["order_id"], "it is locked" in locked["error"], "no row" in gone["error"]) == (
        "00048",
        True,
        True,
    )
    gauge = f'ordertwin_source_unwritten_orders{{source="erp",twin="{follower.twin}"}} 2.0'
    assert gauge in follower.client.get("/metrics").text
    next_run = datetime.fromisoformat(follower.get("recurring-jobs/write-back.erp")["next_run_at"])
    assert abs(next_run - datetime.fromisoformat(locked["retry_at"])) < timedelta(seconds=5)
    for _ in range(3):
        follower.write("failed")
    retry_at = datetime.fromisoformat(follower.get("sources/erp")["failed_writes"][0]["retry_at"])
    assert retry_at > datetime.now(UTC) + timedelta(seconds=60)  # the fourth pause is 120
    assert follower.write(retry_now=False) == {"written": 0, "waiting": 2}

    erp.do("DROP TRIGGER locked")
    follower.refresh()
    assert follower.write() == {"written": 1, "waiting": 0}
    assert (follower.get("sources/erp")["unwritten_orders"], len(erp.do("SELECT * FROM log"))) == (0, 11)


def test_an_outage_loses_nothing_and_erasure_and_opting_out_leave_nothing(follower, erp):
    erp.do("UPDATE orders SET order_id = 'Zq81x' WHERE order_id = '00059'")
    follower.refresh()
    away = erp.path.rename(erp.path.with_suffix(".away"))
    assert "12 of 12" in follower.write("failed")["detail"]
    assert "write_backs" in tables_holding(follower.backend, "Zq81x")
    follower.client.delete(f"{follower.route}/orders/Zq81x").raise_for_status()
    assert tables_holding(follower.backend, "Zq81x") == set()
    away.rename(erp.path)
    assert follower.write()["written"] == 11
    follower.put(**erp.source, write_back={"statement": STATEMENT}, every="P1D")
    assert follower.write()["written"] == 0
    follower.put(**erp.source, write_back={"statement": STATEMENT.replace("p90_on", "p90_at")})
    assert follower.write()["written"] == 11
    follower.put(**erp.source)
    assert "no write_back" in follower.write("failed")["detail"]
    assert follower.get("recurring-jobs")["recurring_jobs"] == []


@pytest.mark.parametrize(
    ("back", "message"),
    [
        ({"statement": "UPDATE orders SET eta = :p90_on"}, "every order's date"),
        ({"statement": "UPDATE orders SET eta = :p90 WHERE id = :order_id"}, "unknown parameter 'p90'"),
        ({"statement": "CALL set_date(:order_id, :p90_on)"}, "also_changes"),
        ({"statement": "UPDATE orders SET Wanted = :p90_on WHERE id = :order_id"}, "its own dates"),
        ({"path": "Orders('{order_id}')", "fields": {"Eta": "p90_on"}}, "a statement for the type sql"),
        ({"path": "Orders", "fields": {"Eta": "p90_on"}}, "{order_id}"),
    ],
)
def test_a_write_back_that_cannot_be_right_is_refused(follower, folder, back, message):
    source = {"type": "sql", "url": f"sqlite:///{folder}/erp.db", "write_back": back}
    assert (
        message in follower.put(422, **source, tables={"orders": "SELECT id, wanted AS due FROM o"})["detail"]
    )


@pytest.mark.parametrize(
    ("statement", "columns"),
    [
        ("update t set \"A b\"=coalesce(:x, y), t.[c] = 'e, f = g' -- , h = 1\n where i = 1", ["A b", "c"]),
        ("UPDATE t SET a = (SELECT b FROM u WHERE c = 1), d = CASE WHEN e = 1 THEN 2 END", ["a", "d"]),
        ("INSERT INTO t (k, a) VALUES (1, 2) ON CONFLICT (k) DO UPDATE SET a = excluded.a", ["a"]),
        ("INSERT INTO t VALUES (1, 2) ON DUPLICATE KEY UPDATE `a` = 2", ["a"]),
    ],
)
def test_the_columns_that_a_statement_sets(statement, columns):
    assert assigned_columns(statement) == columns
