"""The feed of order dates, in a service of its own, in which the test plays the worker."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from io import BytesIO
from math import exp, log
from threading import Event
from uuid import uuid4

import pytest
from sqlalchemy import text, update

from app.services.backend import Backend
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.order_dates.feed import OrderDateQuery, read_order_dates
from app.services.order_dates.refreshes import DATE_REFRESH
from app.services.problems import CursorExpired
from app.services.pruning import prune
from app.services.webhooks.deliveries import deliver_webhooks
from app.store.backups import restore_backup, write_backup
from app.store.order_dates import entries
from tests.api.test_orders import iso
from tests.brokers import eventually
from tests.building import HOUR, MONDAY, delay, exponential, fixed, model, task
from tests.receivers import receiving
from tests.stocking import PACKING, lines, position, product, receipt

LINE = model([task("pick", fixed(4), "ann"), task("pack", fixed(2), "bo")], policy={"priority": "oldest"})


def hours(instant):
    return instant and (datetime.fromisoformat(instant) - MONDAY).total_seconds() / HOUR


def picking(name, since, **terms):
    return {"id": name, "active": {"task": "pick", "agent": "ann", "started_at": iso(since)}, **terms}


class Reader:
    """A twin, and an ERP that follows its feed."""

    def __init__(self, client, backend, receiver):
        self.client, self.backend, self.receiver = client, backend, receiver
        self.twin, self.cursor = f"feed-{uuid4().hex[:8]}", {}
        self.base = f"/v1/twins/{self.twin}"
        self.send("PUT", "", clock="replay")
        self.draw(LINE)

    def send(self, method, path, **body):
        response = self.client.request(method, self.base + path, json=body or None)
        assert response.is_success, response.text
        return response.json()

    def draw(self, process):
        self.send("PUT", "/model", **process.model_dump(mode="json", exclude_none=True))

    def snapshot(self, hour, *orders, **more):
        listed = [{"released_at": iso(0)} | ({"id": o} if isinstance(o, str) else o) for o in orders]
        self.send("POST", "/snapshots", as_of=iso(hour), orders=listed, **more)

    def post(self, route="date-refreshes", **request):
        return self.client.post(f"{self.base}/{route}?wait=0", json=request).json()["id"]

    def run(self, route="date-refreshes", **request):
        attempt_job(self.backend, job_id := self.post(route, **request), JOB_KINDS)
        job = self.client.get(f"/v1/jobs/{job_id}").json()
        assert job["status"] == "succeeded", job
        return job["result"]

    def get(self, **params):
        return self.client.get(f"{self.base}/order-dates", params=params)

    def read(self, **params):
        page = self.get(**self.cursor, **params).raise_for_status().json()
        self.cursor = {"cursor": page["next_cursor"]}
        return page["changes"]

    def news(self):
        """After a refresh, the reason and the expected hour of each order that has moved."""
        self.run()
        return {c["order_id"]: (c["reason"], hours(c["expected_at"])) for c in self.read()}


@pytest.fixture(scope="module")
def servers(spare_api):
    with receiving() as receiver, spare_api(allowed_hosts=receiver.host) as (client, backend):
        yield client, backend, receiver


@pytest.fixture
def erp(servers):
    return Reader(*servers)


def test_an_order_is_told_when_it_comes_when_it_is_late_and_when_it_leaves(erp):
    assert "never been worked out" in erp.get().json()["warnings"][0] and erp.read() == []
    erp.snapshot(0, picking("A", 0, due_at=iso(7)), "B")
    assert erp.news() == {"A": ("new_order", 6), "B": ("new_order", 10)}
    erp.snapshot(3, picking("A", 0), "B")
    assert erp.news() == {}
    erp.snapshot(7, picking("A", 0), "B")
    news = erp.news()
    assert (
        news == {"A": ("late_step", end := news["A"][1]), "B": ("load", pytest.approx(end + 4))} and end >= 9
    )
    late = erp.get().json()["changes"][2]
    assert (late["chance"], late["previous"]["chance"], late["previous"]["p90_at"]) == (0, 1, iso(6))
    erp.snapshot(9, picking("B", 7))
    assert erp.news() == {"A": ("left", None), "B": ("load", 13)}
    erp.snapshot(9.5, {"id": "B", "done": ["pick"]})
    assert erp.news() == {"B": ("progress", 11.5)}
    erp.send("PATCH", "/orders/B", status="cancelled")
    assert (erp.news(), erp.news()) == ({"B": ("left", None)}, {})
    assert [c["status"] for c in erp.get().json()["changes"] if c["reason"] == "left"] == [
        "closed",
        "cancelled",
    ]


def test_terms_the_load_a_model_and_a_plan_are_told_apart(erp):
    urgent = {"id": "B", "released_at": iso(1), "due_at": iso(8), "profit": {"due": 100, "late": 0}}
    erp.snapshot(1, "A", urgent)
    assert erp.news() == {"A": ("new_order", 7), "B": ("new_order", 11)}
    erp.run("schedules", adopt="always", time_limit=1)
    assert erp.news() == {"A": ("plan", 11), "B": ("plan", 7)}
    erp.send("PATCH", "/orders/B", status="on_hold")
    assert erp.news() == {"A": ("load", 7), "B": ("terms", None)}
    erp.draw(model([task("pick", fixed(8), "ann"), task("pack", fixed(2), "bo")]))
    assert erp.news() == {"A": ("model", 11)}
    erp.send("PATCH", "/orders/A", due_at=iso(20))
    assert erp.news() == {"A": ("terms", 11)}


def test_stock_is_the_reason_only_for_the_orders_that_wait_for_it(erp):
    erp.draw(PACKING)
    erp.snapshot(0, {"id": "A", "lines": lines(5)}, {"id": "B", "lines": lines(20)})
    erp.send("POST", "/stock", **position(product(10, receipt(20, 720))))
    assert erp.news() == {"A": ("new_order", 1), "B": ("new_order", 721)}
    erp.send("POST", "/stock", **position(product(8, receipt(20, 744))))
    assert erp.news() == {"B": ("stock", 745)}


def test_noise_and_the_clock_move_nothing_but_a_real_change_does(erp):
    """The quantiles of an exponential time are its mean times ln 2 and ln 10."""
    erp.draw(model([delay("ship", exponential(100))]))
    orders = [{"id": f"{n}", "due_at": iso(100)} for n in range(20)]
    erp.snapshot(0, *orders)
    erp.run()
    first, book = erp.read(), erp.run("order-books")["orders"]
    figures = ("order_id", "expected_at", "p90_at", "chance")
    assert [[c[name] for name in figures] for c in first] == [[o[name] for name in figures] for o in book]
    assert sum(hours(c["p90_at"]) for c in first) / 20 == pytest.approx(100 * log(10), rel=0.05)
    assert sum(c["chance"] for c in first) / 20 == pytest.approx(1 - exp(-1), abs=0.02)

    erp.draw(model([delay("send", exponential(100))]))  # another name, and so other random numbers
    erp.snapshot(1, *orders)
    assert erp.run("order-books")["orders"][0]["chance"] != book[0]["chance"]
    assert len(erp.news()) <= 1
    erp.draw(model([delay("send", exponential(200))]))
    moved = erp.news().values()
    assert [reason for reason, _ in moved] == ["model"] * 20
    assert sum(hour for _, hour in moved) / 20 == pytest.approx(1 + 200 * log(2), rel=0.05)


def test_other_orders_are_not_blamed_for_one_in_transit(erp):
    erp.draw(model([task("pick", fixed(1)), delay("ship", exponential(100)), task("sign", fixed(0))]))
    erp.snapshot(1, shipped := {"id": "A", "done": ["pick"]})
    erp.news()
    erp.snapshot(61, shipped, "B")
    assert erp.news()["A"] == ("late_step", pytest.approx(61 + 100 * log(2), abs=15))


def test_a_date_that_creeps_is_told_in_steps_and_never_lost(erp):
    told = []
    for minutes in range(0, 45, 5):  # nobody begins it, so it is always six hours away
        erp.snapshot(minutes / 60, "A")
        told += [round(60 * (hour - 6)) for _, hour in erp.news().values()]
    assert told == [0, 20, 40]


def test_pages_resume_and_a_strange_cursor_is_refused(erp, servers):
    erp.snapshot(0, *"ABCDE")
    erp.run()
    assert erp.get(limit=4).json()["has_more"] and not erp.get(limit=5).json()["has_more"]
    assert [[c["number"] for c in erp.read(limit=2)] for _ in range(4)] == [[1, 2], [3, 4], [5], []]
    for cursor in ("7", "a-b-c-d", "-1-0-0-0"):
        assert "next_cursor as it came" in erp.get(cursor=cursor).json()["detail"]
    assert erp.get(cursor=f"0-0-{10**30}-1").status_code == 410
    other = Reader(*servers)
    other.snapshot(0, *"ABCDE")
    other.run()
    assert "another twin" in other.get(**erp.cursor).json()["detail"]


def test_a_refresh_in_flight_is_not_overtaken(erp):
    written, may_commit = Event(), Event()

    def slow(attempt, request):
        result = DATE_REFRESH.run(attempt, request)
        written.set()
        may_commit.wait(60)
        return result

    def is_waiting():
        with erp.backend.engine.begin() as db:
            return db.scalar(
                text("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
            )

    erp.snapshot(0, "A")
    with ThreadPoolExecutor(2) as pool:
        pool.submit(attempt_job, erp.backend, erp.post(), {"date_refresh": replace(DATE_REFRESH, run=slow)})
        assert written.wait(60)
        erp.snapshot(0.01, "A", "B")
        pool.submit(erp.run)
        eventually(is_waiting)
        seen = erp.read()
        may_commit.set()
    assert (seen, [(c["number"], c["order_id"]) for c in erp.read()]) == ([], [(1, "A"), (2, "B")])


def test_a_restore_refuses_just_the_cursors_whose_changes_it_has_lost(erp, spare_api):
    erp.snapshot(0, "A")
    erp.news()
    kept = erp.cursor
    write_backup(erp.backend.engine, backup := BytesIO())
    erp.snapshot(0.01, "A", "B")
    erp.news()
    with spare_api() as (erp.client, erp.backend):
        restore_backup(erp.backend.engine, backup)
        assert erp.get(**erp.cursor).status_code == 410
        erp.snapshot(0.01, "A", "C")
        erp.run()  # which gives the number 2 to another entry
        assert "restore" in erp.get(**erp.cursor).json()["detail"]
        assert [c["order_id"] for c in erp.get(**kept).json()["changes"]] == ["C"]


def test_pruning_keeps_each_open_order_s_newest_entry_and_refuses_who_would_miss_one(erp):
    erp.snapshot(0, picking("A", 0), "B", "C")
    erp.news()
    behind = OrderDateQuery(**erp.cursor)
    erp.snapshot(1, picking("A", 0), "B")
    assert erp.news() == {"C": ("left", None)}
    with erp.backend.engine.begin() as db:
        db.execute(update(entries).values(created_at=entries.c.created_at - timedelta(days=31)))
    prune(erp.backend)
    with closing(Backend(erp.backend.settings)) as restarted:
        assert read_order_dates(restarted, erp.twin, OrderDateQuery(**erp.cursor)).changes == []
        with pytest.raises(CursorExpired, match="pruned"):
            read_order_dates(restarted, erp.twin, behind)
    erp.cursor = {}
    assert [[c["order_id"] for c in erp.read(limit=1)] for _ in range(3)] == [["A"], ["B"], []]


def test_erasure_takes_an_order_s_entries_and_spares_cursors_and_reasons(erp):
    erp.draw(model([task("pick", fixed(4), "order")]))
    erp.snapshot(0, "A", "secret")
    erp.news()
    erp.send("DELETE", "/orders/secret")
    erp.send("POST", "/erasures", agent="order")
    assert [(c["order_id"], c["reason"]) for c in erp.get().json()["changes"]] == [("A", "new_order")]
    assert erp.news() == {}


def test_a_webhook_gets_the_same_entries_and_keeps_the_dates_fresh(erp):
    erp.send("PUT", "/webhooks/erp", url=erp.receiver.url, events=["order.date_changed"])
    assert erp.send("GET", "/recurring-jobs/order-dates")["kind"] == "date_refresh"
    erp.snapshot(0, "A")
    erp.run(), erp.run()
    deliver_webhooks(erp.backend)
    calls = [json.loads(body) for body, _ in erp.receiver.calls]
    assert [(call["type"], call["data"]) for call in calls] == [("order.date_changed", *erp.read())]
    erp.send("DELETE", "/webhooks/erp")
    assert erp.send("GET", "/recurring-jobs")["recurring_jobs"] == []


def test_the_command_refreshes_and_resumes(cli, client, service, twin):
    client.put(base := f"/v1/twins/{twin}", json={"clock": "replay"})
    client.put(f"{base}/model", json=LINE.model_dump(mode="json"))
    client.post(f"{base}/snapshots", json={"as_of": iso(0), "orders": [{"id": "A7", "released_at": iso(0)}]})
    command = "orders", "dates", "--twin", twin, "--data-dir", service.settings.data_dir
    out = cli(*command, "--refresh").out
    assert "A7" in out and "new order" in out and "06:00" in out
    assert json.loads(cli(*command, "--cursor", out.split()[-1], "--json").out)["changes"] == []
