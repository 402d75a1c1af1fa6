import getpass
import subprocess
from pathlib import Path

import pymysql
import pytest
from pymysql.constants import CLIENT

from tests.brokers import free_port
from tests.following import PASSWORD, order_rows


@pytest.fixture(scope="module")
def server(tmp_path_factory, program, listening):
    """Its URL, and a cursor of its administrator. The user `twin` may write, so that only we forbid it."""
    folder, port = tmp_path_factory.mktemp("maria"), free_port()
    options = [
        "--no-defaults",
        f"--datadir={folder}/data",
        f"--user={getpass.getuser()}",
        "--innodb-log-file-size=4M",
    ]
    install = [
        program("mariadb-install-db", "mariadb-server"),
        *options,
        "--auth-root-authentication-method=normal",
    ]
    subprocess.run([*install, "--skip-test-db"], check=True, capture_output=True)
    where = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/s", f"--pid-file={folder}/pid"]
    with (
        listening([program("mariadbd", "mariadb-server"), *options, *where], port),
        pymysql.connect(
            host="127.0.0.1", port=port, user="root", autocommit=True, client_flag=CLIENT.MULTI_STATEMENTS
        ) as db,
    ):
        cursor = db.cursor()
        cursor.execute("CREATE DATABASE erp CHARACTER SET utf8mb4; USE erp")
        cursor.execute("GRANT ALL ON erp.* TO twin@'127.0.0.1' IDENTIFIED BY %s", [PASSWORD])
        cursor.execute(
            "CREATE TABLE orders (`Order No` char(5), ordered_at datetime, shipped_at datetime,"
            " changed datetime(6))"
        )
        cursor.executemany("INSERT INTO orders VALUES (%s, %s, %s, %s)", order_rows(12_000))
        yield {"type": "sql", "url": f"mariadb://twin@127.0.0.1:{port}/erp", "password": PASSWORD}, cursor


def test_it_is_streamed_and_then_read_by_its_changes(follower, server):
    source, db = server
    query = "SELECT *, 'Zoë 😀' AS customer FROM orders WHERE `Order No` LIKE '%'"
    follower.put(**source, tables={"orders": query}, changed_column="changed")
    assert follower.pull()["orders"]["changes"]["added"] == 12_000
    db.execute(
        "UPDATE orders SET shipped_at = '0000-00-00', changed = '2040-01-01' WHERE `Order No` = '00004'"
    )
    pulled = follower.pull()
    assert pulled["only_changes"] and pulled["orders"]["changes"]["changed"] == 1
    order = follower.get("orders/00004")
    assert (order["customer"], [event["activity"] for event in order["timeline"]]) == (
        "Zoë 😀",
        ["ordered_at"],
    )


@pytest.mark.parametrize(
    ("query", "change", "message"),
    [
        ("DELETE FROM orders RETURNING *", {}, "READ ONLY"),
        ("DROP TABLE orders", {}, "READ ONLY"),
        ("SELECT 1; DELETE FROM orders", {}, "SQL syntax"),
        ("SELECT SLEEP(60)", {"time_limit": 1}, "time_limit"),
        ("SELECT 1", {"password": "wrong"}, "Access denied"),
    ],
)
def test_it_is_only_read_and_not_for_long(follower, server, query, change, message):
    source, db = server
    follower.put(**source | change, tables={"orders": query})
    assert message in follower.failure()
    db.execute("SELECT count(*) FROM orders")
    assert db.fetchone() == (12_000,)


def test_the_erpnext_recipe_on_its_tables(follower, server):
    source, db = server
    db.execute(Path(__file__).with_name("erpnext.sql").read_text())
    while db.nextset():
        pass
    follower.put(**source, recipe="erpnext")
    follower.pull()
    shipped = {"shipped_at": "2026-01-08T00:00:00Z"}
    later = {order: dict(list(steps.items())[1:]) for order, steps in follower.steps().items()}
    closed = {"Cancelled": "2026-01-05T00:00:00Z"}
    assert later == {"noted": shipped, "invoiced": shipped, "partly": {}, "held": {}, "closed": closed}
    assert (follower.get("orders/held")["status"], follower.lines("partly")) == ("on_hold", [("Bolt", 4)])
    bolt = follower.stock()["Bolt"]
    assert (bolt["on_hand"], bolt["receipts"][0]["quantity"]) == (11, 24)
    assert follower.pull()["only_changes"]


def test_dates_are_written_back_in_the_source_s_time(follower, server):
    source, db = server
    db.execute(
        "CREATE TABLE sales (order_id int, ordered_at datetime, shipped_at datetime, `Twin Time` datetime)"
    )
    db.execute(
        "INSERT INTO sales VALUES (1, '2026-01-02 09:00', '2026-01-04 09:00', NULL),"
        " (2, '2026-01-05 09:00', NULL, NULL), (3, '2026-01-05 10:00', NULL, '2026-01-07 10:00')"
    )
    back = {"statement": "UPDATE sales SET `Twin Time` = :p90_at WHERE order_id = :order_id AND 'a' LIKE '%'"}
    follower.put(**source, tables={"orders": "SELECT * FROM sales"}, write_back=back, timezone="Asia/Tokyo")
    follower.draw(48)
    follower.refresh()
    assert follower.write()["written"] == 2  # also the one whose row is found but not changed
    db.execute("SELECT CAST(`Twin Time` AS char) FROM sales ORDER BY order_id")
    assert db.fetchall() == ((None,), ("2026-01-07 09:00:00",), ("2026-01-07 10:00:00",))
