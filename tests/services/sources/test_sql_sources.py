"""Sources as such, on SQLite, and what is special to Postgres."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import text

from app.services.encryption import encrypt_stored_secrets
from app.services.health import any_source_fails
from app.services.jobs.recurring import post_due_jobs
from app.services.sources.sources import open_source
from app.store.connections import connection_parameters
from app.store.sources import list_sources
from tests.following import PASSWORD, Follower, order_rows
from tests.proxies import DroppingProxy

ORDERS = "SELECT order_id, ordered_at, shipped_at FROM orders"
TABLES = {"orders": ORDERS, "lines": "SELECT * FROM lines", "stock": "SELECT * FROM stock; "}


class Erp:
    def __init__(self, path, count):
        self.path, self.source = path, {"type": "sql", "url": f"sqlite:///{path}", "tables": TABLES}
        self.do("CREATE TABLE orders (order_id, ordered_at, shipped_at, changed_at)")
        with closing(sqlite3.connect(path)) as db, db:
            db.executemany("INSERT INTO orders VALUES (?, ?, ?, ?)", order_rows(count))
        self.do("CREATE TABLE lines AS SELECT order_id, 'Bolt' AS product, 2.5 AS quantity FROM orders")
        self.do("CREATE TABLE stock AS SELECT 'Bolt' AS product, 70 AS on_hand")

    def do(self, statement):
        with closing(sqlite3.connect(self.path)) as db, db:
            return db.execute(statement).fetchall()


@pytest.fixture
def erp(folder):
    return Erp(folder / "erp #1.db", 60)


def test_a_twin_mirrors_its_source(follower, erp):
    follower.put(**erp.source)
    assert follower.pull(dry_run=True)["orders"]["changes"]["added"] == 60
    assert follower.get("")["newest_data_at"] is None and follower.get("sources/erp")["pulled_at"] is None
    follower.pull()
    assert follower.steps()["00000"] == {
        "ordered_at": "2026-01-05T01:00:00Z",
        "shipped_at": "2026-01-07T01:00:00Z",
    }
    assert (follower.lines("00059"), follower.stock()["Bolt"]["on_hand"]) == ([("Bolt", 2.5)], 70)

    erp.do("UPDATE orders SET shipped_at = NULL WHERE order_id = '00040'")
    erp.do("DELETE FROM orders WHERE order_id = '00007'")
    assert follower.pull(mode="add")["orders"]["changes"]["removed"] == 0
    assert follower.pull()["orders"]["changes"] == {"added": 0, "changed": 1, "removed": 1, "unchanged": 58}
    assert "00007" not in (steps := follower.steps()) and list(steps["00040"]) == ["ordered_at"]

    erp.do("DELETE FROM orders WHERE order_id > '00050'")
    assert "confirm_removals" in follower.failure()
    assert follower.pull(confirm_removals=True)["orders"]["changes"]["removed"] == 9
    assert follower.client.delete(f"{follower.route}/sources/erp").is_success
    assert follower.client.post(f"{follower.route}/sources/erp/pulls").status_code == 404
    assert follower.get("sources") == {"sources": []} and len(follower.steps()) == 50


def test_pulls_of_changes_equal_one_of_everything(follower, folder, api):
    erp = Erp(folder / "erp.db", 1500)
    source = erp.source | {
        "tables": TABLES | {"orders": "SELECT * FROM orders -- all"},
        "changed_column": "changed_at",
    }
    follower.put(**source)
    assert not follower.pull()["only_changes"]
    erp.do("UPDATE orders SET shipped_at = '2026-01-09 08:00', changed_at = '2027' WHERE order_id = '00003'")
    erp.do("UPDATE lines SET quantity = 9 WHERE order_id = '00003'")
    erp.do("INSERT INTO orders VALUES ('new', '2026-09-12 01:00:00', NULL, '2027-01-01')")
    pulled = follower.pull()
    assert pulled["only_changes"]
    assert pulled["orders"]["changes"] == {"added": 1, "changed": 1, "removed": 0, "unchanged": 1000}
    assert follower.lines("00003") == [("Bolt", 9)]

    # One goes and one comes, so the count alone would not tell.
    erp.do("UPDATE orders SET order_id = 'other', changed_at = '2027-01-02' WHERE order_id = '00005'")
    pulled = follower.pull()
    assert not pulled["only_changes"] and pulled["orders"]["changes"]["removed"] == 1
    fresh = Follower(*api)
    fresh.put(**source)
    fresh.pull()
    assert follower.steps() == fresh.steps()


def test_a_failed_pull_changes_nothing_is_retried_and_shows(follower, erp):
    follower.put(**erp.source, every="P1D")
    post_due_jobs(follower.backend)
    follower.run(follower.get("recurring-jobs/source.erp")["last_job"]["id"])
    task = {"id": "shipped_at", "type": "task", "duration": {"type": "fixed", "value": 60}}
    nodes = [{"id": "start", "type": "start"}, task | {"agents": ["ann"]}, {"id": "end", "type": "end"}]
    edges = [{"source": "start", "target": "shipped_at"}, {"source": "shipped_at", "target": "end"}]
    model = {"nodes": nodes, "edges": edges, "agents": [{"id": "ann"}]}
    follower.client.put(f"{follower.route}/model", json=model).raise_for_status()

    def signs():
        metric = f'ordertwin_source_up{{source="erp",twin="{follower.twin}"}} 0.0'
        warned = any("source 'erp' has not been read" in text for text in follower.get("state")["warnings"])
        return (
            warned,
            metric in follower.client.get("/metrics").text,
            bool(follower.get("sources/erp")["error"]),
        )

    before = follower.steps()
    erp.do("DELETE FROM orders WHERE order_id = '00007'")
    erp.do("UPDATE stock SET on_hand = 'plenty'")  # which fails after the orders are written
    follower.failure(dry_run=True)
    assert signs() == (False,) * 3
    assert "plenty" in follower.failure()
    assert follower.steps() == before and signs() == (True,) * 3 and any_source_fails(follower.backend)
    retry = datetime.fromisoformat(follower.get("sources/erp")["next_pull_at"])
    assert retry < datetime.now(UTC) + timedelta(minutes=1)

    erp.do("UPDATE stock SET on_hand = 5")
    follower.pull()
    assert signs() == (False,) * 3
    with follower.backend.engine.begin() as db:  # as if the scheduler had stood still for two days
        db.execute(text("UPDATE sources SET due_at = due_at - interval '2 days'"))
    assert signs() == (True,) * 3
    follower.put(**erp.source)
    assert signs() == (False,) * 3 and follower.get("recurring-jobs")["recurring_jobs"] == []


def test_a_password_is_never_shown_and_follows_a_rotation_of_the_key(follower):
    shown = follower.put(type="sql", url=f"postgresql://ann:{PASSWORD}@127.0.0.1/erp", tables=TABLES)
    assert (shown["url"], shown["user"], shown["has_credentials"]) == (
        "postgresql://127.0.0.1/erp",
        "ann",
        True,
    )
    settings, engine = follower.backend.settings, follower.backend.engine
    status = encrypt_stored_secrets(
        settings.model_copy(update={"secret_key": f"{'n' * 32},{'k' * 32}"}), engine
    )
    assert f"the credentials of source 'erp' of twin {follower.twin!r}" in status.encrypted
    with engine.begin() as db:
        stored = next(source for source in list_sources(db) if "127.0.0.1/erp" in source.document)
    assert "s3cr3t" not in json.dumps([shown, follower.get("sources"), stored.document, stored.secrets])
    assert open_source(settings.model_copy(update={"secret_key": "n" * 32}), stored).password == PASSWORD
    assert "a key that this installation lacks" in follower.failure()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"url": "postgresql://127.0.0.2/erp"}, "ORDERTWIN_ALLOWED_HOSTS"),
        ({"url": "postgresql://127.0.0.1/erp?hostaddr=127.0.0.2"}, "cannot have the option 'hostaddr'"),
        ({"url": "postgresql:///erp"}, "must name the database's host"),
        ({"url": "mysql://127.0.0.1/erp?local_infile=1"}, "cannot have the option"),
        ({"url": "db2://127.0.0.1/erp"}, "must be postgresql://"),
        ({"url": "sqlite://"}, "ORDERTWIN_SOURCE_FOLDERS"),
        ({"tables": {"lines": "SELECT 1"}}, "needs orders"),
        ({"url": "sqlite:////a%00b"}, "cannot be followed"),
        ({"tables": {"orders": [{}]}}, "tables.orders.list[0].path: Field required"),
        ({"recipe": "odo"}, "the nearest are 'odoo'"),
        ({"host_key": "SHA256:x"}, "goes with the type files"),
        ({"cron": "often"}, "send minute, hour"),
    ],
)
def test_a_source_that_cannot_work_is_refused_with_the_cause(follower, erp, change, message):
    assert message in follower.put(422, **erp.source | change)["detail"]


def test_a_file_outside_the_open_folders_is_not_reached(follower, erp, folder, tmp_path):
    outside = Erp(tmp_path / "other.db", 20)
    (folder / "link.db").symlink_to(outside.path)
    for path in (outside.path, folder / "link.db", f"{folder}/../../{tmp_path.name}/other.db"):
        assert "SOURCE_FOLDERS" in follower.put(422, **erp.source | {"url": f"sqlite:///{path}"})["detail"]
    follower.put(**erp.source | {"tables": {"orders": f"ATTACH '{tmp_path}/copy.db' AS copy"}})
    assert "attached" in follower.failure() and not (tmp_path / "copy.db").exists()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("DELETE FROM orders RETURNING *", "readonly"),
        ("SELECT nothing_such FROM orders", "the query for orders failed: no such column"),
        (f"{ORDERS} WHERE 0", "has no rows"),
        ("SELECT order_id, order_id FROM orders", "two columns 'order_id'"),
        (
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n",
            "time_limit",
        ),
    ],
)
def test_a_bad_query_says_what_is_wrong(follower, erp, query, message):
    follower.put(**erp.source | {"tables": {"orders": query}}, time_limit=0.3 if "limit" in message else 60)
    assert message in follower.failure()
    assert erp.do("SELECT count(*) FROM orders") == [(60,)]


def test_a_source_is_tried_with_no_server(cli, erp, folder, monkeypatch):
    (folder / "source.json").write_text(json.dumps(erp.source))
    assert "ORDERTWIN_SOURCE_FOLDERS" in cli("sources", "try", folder / "source.json").err
    monkeypatch.setenv("ORDERTWIN_SOURCE_FOLDERS", str(folder))
    tried = cli("sources", "try", folder / "source.json")
    assert tried.status == 0 and "ordered_at > shipped_at" in tried.out and "Stock" in tried.out


@pytest.fixture
def postgres(spare_settings):
    """A database behind a TCP port, and a connection to it."""
    url = spare_settings().database_url
    with (
        closing(DroppingProxy(url)) as proxy,
        psycopg.connect(**connection_parameters(url), autocommit=True) as db,
    ):
        yield proxy.url, db


def test_postgres_keeps_its_types_and_is_only_read(follower, postgres):
    url, db = postgres
    db.execute(
        "CREATE TABLE orders AS SELECT n AS order_id,"
        " '2026-01-05 09:00+01'::timestamptz + n * interval '1 day' AS ordered_at,"
        " '2026-01-07 10:00'::timestamp + n * interval '1 day' AS shipped_at,"
        " '2026-03-01'::timestamp AS due_at, 1.500::numeric AS weight,"
        " now() AS changed_at FROM generate_series(0, 29) n"
    )
    query = "SELECT *, 'a :b 5%'::text AS note FROM orders"
    source = {"type": "sql", "url": url, "timezone": "Asia/Tokyo"}
    follower.put(**source, tables={"orders": query}, changed_column="changed_at")
    assert [follower.pull()["only_changes"] for _ in range(2)] == [False, True]
    assert follower.steps()["0"] == {
        "ordered_at": "2026-01-05T08:00:00Z",
        "shipped_at": "2026-01-07T01:00:00Z",
    }
    order = follower.get("orders/0")
    assert (order["due_at"], order["attributes"]) == (
        "2026-03-01T14:59:59Z",
        {"weight": 1.5, "note": "a :b 5%"},
    )

    db.execute("CREATE FUNCTION wipe() RETURNS int AS 'DELETE FROM orders RETURNING 1' LANGUAGE sql")
    for query, message in [
        ("SELECT wipe()", "read-only"),
        ("SELECT 1; COMMIT; DELETE FROM orders", "multiple commands"),
        ("SELECT pg_sleep(60)", "time_limit"),
    ]:
        follower.put(**source, tables={"orders": query}, time_limit=1 if "sleep" in query else 60)
        assert message in follower.failure()
    assert db.execute("SELECT count(*) FROM orders").fetchone() == (30,)
    follower.put(**source | {"url": url.rpartition("/")[0] + "/gone"}, tables={"orders": query})
    assert "does not exist" in follower.failure()


def test_postgres_takes_written_dates_by_the_types_of_its_columns(follower, postgres):
    url, db = postgres
    db.execute(
        "CREATE TABLE orders (order_id int, ordered_at timestamp, shipped_at timestamp,"
        " wall timestamp, zoned timestamptz CHECK (order_id <> 2 OR zoned IS NULL), day date);"
        "INSERT INTO orders VALUES (1, '2026-01-02 07:00', '2026-01-04 07:00'),"
        " (2, '2026-01-05 06:00', NULL), (3, '2026-01-05 07:00', NULL)"
    )
    statement = (
        "UPDATE orders SET wall = :p90_at, zoned = :expected_at, day = :p90_on WHERE order_id = :order_id"
    )
    source = {"type": "sql", "url": url, "timezone": "Asia/Tokyo", "write_back": {"statement": statement}}
    follower.put(**source, tables={"orders": "SELECT * FROM orders"})
    follower.draw(48)
    follower.refresh()
    assert "1 of 2 writes failed" in follower.write("failed")["detail"]
    wall, zoned, day = db.execute("SELECT wall, zoned, day FROM orders WHERE order_id = 3").fetchone()
    assert (f"{wall}", zoned, f"{day}") == (
        "2026-01-07 07:00:00",
        datetime(2026, 1, 6, 22, tzinfo=UTC),
        "2026-01-07",
    )


def test_the_odoo_recipe_on_its_tables(follower, postgres):
    url, db = postgres
    db.execute(Path(__file__).with_name("odoo.sql").read_text())
    follower.put(recipe="odoo", url=url)
    follower.pull()
    steps = follower.steps()
    assert {order: list(taken)[1:] for order, taken in steps.items()} == {
        "S1": ["shipped_at"],
        "S2": [],
        "S3": ["Cancelled"],
    }
    assert (steps["S1"]["shipped_at"], follower.lines("S2")) == ("2026-01-07T09:00:00Z", [("Bolt", 24)])
    bolt = follower.stock()["Bolt"]
    assert (bolt["on_hand"], bolt["receipts"][0]["quantity"], bolt["lead_time"]["value"]) == (
        30,
        12,
        5 * 86400,
    )
    assert follower.pull()["only_changes"]
