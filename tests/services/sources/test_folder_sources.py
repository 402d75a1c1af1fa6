import gzip
import os
import time

from app.services.sources.tables import Budget
from tests.following import order_rows


def export(path, count, age):
    rows = ["Order;Order Date;Ship Date", *(f"{a};{b};{c or ''}" for a, b, c, _ in order_rows(count))]
    content = "\r\n".join(rows).encode("utf-16")
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    os.utime(path, (time.time() - age,) * 2)
    return path


def test_the_newest_complete_file_is_read_once(follower, folder):
    follower.put(type="files", url=str(folder), tables={"orders": "orders*"})
    assert "no file" in follower.failure()
    export(folder / "orders_z.csv", 20, age=900)
    newest = export(folder / "ORDERS a.csv.gz", 30, age=600)
    export(folder / "orders_b.csv.filepart", 40, age=300)
    pulled = follower.pull()
    assert (pulled["files"], len(follower.steps())) == ({"orders": "ORDERS a.csv.gz"}, 30)
    assert (
        follower.pull()["orders"] is None and follower.pull(full=True)["orders"]["changes"]["unchanged"] == 30
    )
    newest.unlink()
    assert "is older" in follower.failure() and len(follower.steps()) == 30


def test_a_file_that_still_grows_is_left_for_later(follower, folder, monkeypatch):
    follower.put(type="files", url=folder.as_uri(), tables={"orders": "*.csv"})
    file = export(folder / "orders.csv", 20, age=0)
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "wait", lambda *_: export(file, 30, age=60))  # its writer goes on meanwhile
        assert "still being written" in follower.failure() and follower.steps() == {}
    follower.pull()
    assert len(follower.steps()) == 30


def test_stock_is_as_old_as_its_file(follower, folder):
    follower.client.put(follower.route, json={"clock": "live"})
    (folder / "stock.csv").write_text("Teil,Zahl\nBolt,7\n")
    os.utime(folder / "stock.csv", (1_700_000_000,) * 2)
    options = {"product_column": "Teil", "on_hand_column": "Zahl"}
    follower.put(type="files", url=str(folder), tables={"stock": "stock.csv"}, stock_options=options)
    assert follower.pull()["stock"]["as_of"] == "2023-11-14T22:13:20Z"
    assert follower.stock()["Bolt"]["on_hand"] == 7


def test_no_path_or_link_leads_out_of_the_open_folders(follower, folder, tmp_path):
    source = {"type": "files", "url": str(folder), "tables": {"orders": "*.csv"}}
    assert "SOURCE_FOLDERS" in follower.put(422, **source | {"url": str(tmp_path)})["detail"]
    assert "a pattern" in follower.put(422, **source | {"tables": {"orders": "../*.csv"}})["detail"]
    (folder / "orders.csv").symlink_to(export(tmp_path / "orders.csv", 20, age=60))
    follower.put(**source, settle=0)
    assert "SOURCE_FOLDERS" in follower.failure()
