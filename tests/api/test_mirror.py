"""Following an ERP's exports: the modes `replace` and `mirror`."""

import json
import random
from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace
from uuid import uuid4

import pytest

from app.services.history.events import log_until
from app.services.history.exports import END_OF_TIME
from app.services.history.imports import ImportRequest, read_for, store_reading
from app.services.questions import backtests
from app.services.twins.twins import require_twin

HEADER = "Order Number,Line,Product,Status,Order Date,Shipped At,Delivered At,Requested Date,Customer"
STEPS = "Order Date,Shipped At,Delivered At"
MONDAY = """
0,1,Rod,Cancelled,2026-03-02,,,2026-03-09,Ada
0,2,Nut,Cancelled,2026-03-02,,,2026-03-09,Ada
1,1,Rod,Delivered,2026-03-02,2026-03-03,2026-03-05,2026-03-09,Ada
2,1,Rod,Delivered,2026-03-02,2026-03-04,2026-03-05,2026-03-09,Ada
3,1,Rod,Cancelled,2026-03-03,,,2026-03-10,Ada
4,1,Rod,Open,2026-03-03,,,2026-03-10,Zebedee
5,1,Rod,Open,2026-03-04,,,2026-03-11,Ada
6,1,Rod,Open,2026-03-04,,,2026-03-11,Ada
7,1,Rod,Delivered,2026-03-02,2026-03-03,2026-03-04,2026-03-09,Ada"""
TUESDAY = """
0,1,Rod,Cancelled,2026-03-02,,,2026-03-09,Ada
0,2,Nut,Cancelled,2026-03-02,,,2026-03-09,Ada
1,1,Rod,Shipped,2026-03-02,2026-03-03,,2026-03-09,Ada
2,1,Rod,Open,2026-03-02,2026-03-04,2026-03-05,2026-03-09,Ada
2,2,Nut,Open,2026-03-02,,,2026-03-09,Ada
3,1,Rod,Shipped,2026-03-03,2026-03-06,,2026-03-10,Ada
5,1,Rod,Open,2026-03-04,,,,Ada
6,1,Rod,On hold,2026-03-04,,,2026-03-11,Ada
7,1,Rod,Delivered,2026-03-02,2026-03-03,2026-03-04,2026-03-09,Ada"""
THEN = {"as_of": "2026-03-05T00:00:00Z"}


class Follower:
    """A replay twin, and the ways in which the tests feed and ask it."""

    def __init__(self, client, backend, run_job):
        self.client, self.backend, self.run_job = client, backend, run_job
        self.name = f"twin-{uuid4().hex[:12]}"
        self.url = f"/v1/twins/{self.name}"
        client.put(self.url, json={"clock": "replay"}).raise_for_status()

    def send(self, rows, mode="mirror", expect="succeeded", header=HEADER, **options):
        params = {"mode": mode, **options}
        return self.run_job(self.name, "imports", content=header + rows, params=params, expect=expect)

    def store(self, text, **options):
        """As `send`, with no job."""
        request = ImportRequest(**options)
        with self.backend.engine.begin() as db:
            twin = require_twin(db, self.name)
            return store_reading(db, twin, read_for(db, twin, text.encode(), request, False), request)

    def learn(self):
        self.run_job(self.name, "discoveries")

    def get(self, route="", **params):
        return self.client.get(self.url + route, params=params).raise_for_status().json()

    def orders(self, **params):
        return {order["id"]: order for order in self.get("/orders", **params)["orders"]}

    def history(self, as_of=END_OF_TIME):
        with self.backend.engine.begin() as db:
            log = log_until(db, require_twin(db, self.name), as_of)
        return log.events.rows(), sorted(log.orders.rows()), log.stopped.rows()


@pytest.fixture
def new_twin(client, backend, run_job):
    return lambda: Follower(client, backend, run_job)


@pytest.fixture
def twin(new_twin):
    """It has seen Monday's export."""
    twin = new_twin()
    twin.send(MONDAY)
    return twin


def test_a_mirror_takes_back_what_the_erp_took_back(twin, new_twin):
    twin.learn()
    changes = {"added": 0, "changed": 5, "removed": 1, "unchanged": 2}
    before = twin.history()
    assert twin.send(TUESDAY, dry_run=True)["changes"] == changes
    assert twin.history() == before
    assert twin.send(TUESDAY)["changes"] == changes
    orders = twin.orders()
    statuses = {name: order["status"] for name, order in orders.items()}
    assert statuses == dict.fromkeys("1235", "open") | {"0": "cancelled", "6": "on_hold", "7": "finished"}
    assert orders["5"]["due_at"] is None
    assert [line["product"] for line in orders["2"]["lines"]] == ["Rod", "Nut"]
    assert twin.client.get(f"{twin.url}/orders/4").status_code == 404
    assert twin.send(TUESDAY)["changes"] == {"added": 0, "changed": 0, "removed": 0, "unchanged": 7}
    (fresh := new_twin()).send(TUESDAY, "add")
    assert twin.history() == fresh.history()


def test_an_earlier_instant_is_answered_as_it_was_then(twin):
    twin.learn()
    twin.run_job(twin.name, "quotes", json={"order": {"id": "4"}})

    def answers():
        quote = twin.run_job(twin.name, "quotes", json=THEN)
        routes = ("/orders", "/orders/1", "/orders/4", "/state", "/promises", "/accuracy")
        return [quote["promise_at"], *(twin.get(route, **THEN) for route in routes)]

    before = answers()
    twin.send(TUESDAY)
    assert answers() == before
    assert twin.get("/promises")["promises"][0]["status"] == "withdrawn"


def test_replace_removes_no_order_and_add_says_what_it_cannot_do(twin):
    warnings = " ".join(twin.send(TUESDAY, "add", dry_run=True)["warnings"])
    assert "contradicts what is stored of 4 orders: order '1' no longer has its 'Delivered At'" in warnings
    assert "lacks 1 stored orders of its period, such as order '4'" in warnings and "mode mirror" in warnings
    assert twin.send(TUESDAY, "replace")["changes"]["removed"] == 0
    assert twin.orders()["5"]["due_at"] is None and "4" in twin.orders()


@pytest.mark.parametrize("mode", ["add", "mirror"])
def test_a_file_ends_a_files_hold_but_not_a_users(twin, mode):
    twin.send(TUESDAY, mode)
    twin.client.patch(f"{twin.url}/orders/5", json={"status": "on_hold"}).raise_for_status()
    assert list(twin.orders(status="on_hold")) == ["5", "6"]
    twin.send(TUESDAY.replace("On hold", "Open").replace("03-04,,,,", "03-04,,,2026-04-01,"), mode)
    assert list(twin.orders(status="on_hold")) == ["5"]


def test_a_files_hold_ends_with_the_orders_next_event(twin):
    twin.send(TUESDAY)
    event = {"order_id": "6", "activity": "Shipped At", "completed_at": "2026-03-09T00:00:00Z"}
    twin.client.post(f"{twin.url}/events", json={"events": [event]}).raise_for_status()
    assert not twin.orders(status="on_hold")
    assert list(twin.orders(status="on_hold", as_of="2026-03-08T00:00:00Z")) == ["6"]


def test_the_same_file_undoes_what_other_routes_have_written_since(twin):
    before = twin.history()
    twin.client.patch(f"{twin.url}/orders/5", json={"due_at": "2026-05-01"}).raise_for_status()
    event = {"order_id": "6", "activity": "Shipped At", "completed_at": "2026-03-09T00:00:00Z"}
    twin.client.post(f"{twin.url}/events", json={"events": [event]}).raise_for_status()
    twin.client.post(f"{twin.url}/arrivals", json={"orders": [{"id": "8"}]}).raise_for_status()
    assert twin.send(MONDAY)["changes"] == {"added": 0, "changed": 2, "removed": 1, "unchanged": 6}
    assert twin.history() == before


def book(count):
    """An order a day, of which the last twenty are open."""
    days = [date(2026, 1, 1) + timedelta(number) for number in range(count + 2)]
    ends = [f"{days[n + 1]},{days[n + 2]}" if n < count - 20 else "," for n in range(count)]
    return [f"\n{n},1,Rod,,{days[n]},{ends[n]},,Ada" for n in range(count)]


@pytest.mark.parametrize("has_model", [False, True])
def test_a_cut_off_file_is_refused_until_it_is_confirmed(new_twin, has_model):
    twin, rows = new_twin(), book(100)
    twin.send("".join(rows))
    if has_model:
        twin.learn()
    assert not twin.send("".join(rows[:-2]), dry_run=True)["needs_confirmation"]
    cut = "".join(rows[:-3])
    assert twin.send(cut, dry_run=True)["needs_confirmation"]
    error = twin.send(cut, expect="failed")
    assert error["status"] == 409 and "3 of the twin's 20 open orders" in error["detail"]
    assert len(twin.orders()) == 100
    assert twin.send(cut, confirm_removals=True)["changes"]["removed"] == 3
    assert twin.get()["newest_data_at"].startswith(str(date(2026, 1, 1) + timedelta(96)))


def test_an_export_of_recent_orders_leaves_the_older_ones(new_twin):
    twin, rows = new_twin(), book(100)
    twin.store(HEADER + "".join(rows) + rows[50].replace("50,", "50b,", 1))
    assert twin.send("".join(rows[50:60] + rows[61:]))["changes"]["removed"] == 1
    assert len(twin.orders(limit=200)) == 100
    # One old order does not make the export cover all that came after it.
    assert "orders since 2026-01-01" in twin.send("".join(rows[:1] + rows[50:]), expect="failed")["detail"]


def test_a_row_that_cannot_be_read_takes_nothing_away(twin):
    before = twin.history()
    result = twin.send(MONDAY.replace("Open,2026-03-03", "Open,2026-03-33"), skip_bad_rows=True)
    assert twin.history() == before and "stay as they were" in str(result["warnings"])


def test_the_command_line_counts_and_mirrors(twin, cli, service, tmp_path):
    (path := tmp_path / "tuesday.csv").write_text(HEADER + TUESDAY)
    command = "import", path, "--twin", twin.name, "--mode", "mirror", "--data-dir", service.settings.data_dir
    assert json.loads(cli(*command, "--dry-run", "--json").out)["changes"]["removed"] == 1
    assert "4" in twin.orders()
    assert "removed" in cli(*command).out and "4" not in twin.orders()


def test_the_order_of_a_logs_rows_counts_only_within_an_instant(new_twin):
    twin, rows = new_twin(), ["\n1,Pick,2026-03-02", "\n1,Pack,2026-03-02", "\n1,Ship,2026-03-03"]

    def changed(*places):
        log = "order_id,activity,completed_at" + "".join(rows[place] for place in places)
        return twin.store(log, mode="mirror").changes.changed

    assert [changed(0, 1, 2), changed(2, 0, 1, 2), changed(1, 0, 2)] == [0, 0, 1]
    assert [event[1] for event in twin.history()[0]] == ["Pack", "Pick", "Ship"]


def test_a_related_table_alone_cannot_replace_orders(twin):
    error = twin.send("\nAda,North", header="Customer,Region", expect="failed")
    assert "mode add" in error["detail"]


def test_a_commit_stands_until_the_erp_reports_it_and_ends_when_the_erp_deletes_it(twin):
    twin.learn()
    order = {"id": "9", "lines": [{"product": "Rod", "quantity": 3}]}
    assert twin.run_job(twin.name, "quotes", json={"order": order, "commit": True})["committed"]
    twin.send(TUESDAY)
    assert twin.orders()["9"]["committed"]
    bare = "\n7,2026-03-02,2026-03-03,2026-03-04\n9,2026-03-05,,\n3,2026-03-03,2026-03-07,"
    twin.send(bare, "replace", header=f"Order Number,{STEPS}")
    reported = twin.orders()["9"]
    assert not reported["committed"] and reported["lines"][0]["quantity"] == 3
    twin.send(TUESDAY.replace("2026-03-06", "2026-03-08"))
    assert "9" not in {*twin.orders(), *(order["id"] for order in twin.get("/state")["orders"])}
    assert twin.orders(**THEN)["9"]["committed"]
    assert twin.run_job(twin.name, "quotes", json={"order": order, "commit": True})["committed"]
    assert twin.orders()["9"]["status"] == "open"


def test_a_replaced_order_keeps_its_claim_to_stock_and_a_removed_one_gives_it_up(new_twin):
    twin, rows = new_twin(), "".join(book(40)[:20])
    twin.send(rows)
    twin.learn()
    twin.client.put(f"{twin.url}/stock/steps", json={"tasks": ["Shipped At"]}).raise_for_status()
    now = twin.get()["newest_data_at"]
    stock = {
        "as_of": now,
        "products": [{"product": "Gem", "on_hand": 1, "lead_time": {"type": "fixed", "value": "P50D"}}],
    }
    twin.client.post(f"{twin.url}/stock", json=stock).raise_for_status()

    def waits(name, **more):
        order = {"id": name, "lines": [{"product": "Gem"}]}
        quote = twin.run_job(twin.name, "quotes", json={"order": order, **more})
        return datetime.fromisoformat(quote["promise_at"]) - datetime.fromisoformat(now) > timedelta(40)

    assert not waits("first", commit=True)
    # The ERP reports an older order for the same goods, and then changes the committed one.
    rows += "\nolder,1,Gem,,2026-01-20,,,,Ada"
    for due in ("", "2026-06-01"):
        twin.send(f"{rows}\nfirst,1,Gem,,{now[:10]},,,{due},Ada")
        assert (waits("first"), waits("older")) == (False, True)
    twin.send(rows)
    assert not waits("older")


def test_a_backtest_predicts_from_what_was_known_at_its_cuts(new_twin, monkeypatch):
    twin = new_twin()
    twin.send(MONDAY)
    before = twin.history(then := datetime.fromisoformat(THEN["as_of"]))
    twin.send(TUESDAY)
    monkeypatch.setattr(backtests, "backtest_in", lambda log_at, *_: log_at(then))
    with twin.backend.engine.begin() as db:
        attempt = SimpleNamespace(twin=require_twin(db, twin.name), backend=twin.backend, report=None)
    log = backtests.backtest_twin(attempt, backtests.TwinBacktestRequest())
    assert (log.events.rows(), sorted(log.orders.rows()), log.stopped.rows()) == before


def test_erasure_reaches_what_an_order_was_before(twin):
    twin.send(TUESDAY)
    alias = twin.client.post(f"{twin.url}/erasures", json={"customer": "Zebedee"}).json()["alias"]
    assert twin.orders(**THEN)["4"]["customer"] == alias
    twin.client.delete(f"{twin.url}/orders/4").raise_for_status()
    assert "4" not in twin.orders(**THEN)
    alias = twin.client.post(f"{twin.url}/erasures", json={"customer": "Ada"}).json()["alias"]
    assert twin.send(TUESDAY)["changes"]["unchanged"] == 7
    assert {order["customer"] for order in twin.orders().values()} == {alias}


def test_a_live_twin_dates_a_change_by_the_clock_and_a_replay_twins_present_has_it(new_twin):
    twin, day = new_twin(), datetime.now(UTC).date() - timedelta(2)
    twin.client.put(twin.url, json={"clock": "live"})
    rows = [f"\n{name},1,Rod,Open,{day},,,,Ada" for name in "12"] + [f"\n3,1,Rod,,{day},{day},{day},,Ada"]
    twin.send("".join(rows))
    before = datetime.now(UTC)
    twin.send("".join(rows[1:]))
    assert (list(twin.orders(as_of=before.isoformat())), list(twin.orders())) == (["1", "2", "3"], ["2", "3"])
    twin.client.put(twin.url, json={"clock": "replay"})
    assert list(twin.orders()) == ["2", "3"]


def test_attributes_beyond_an_orders_limit_are_hidden_only_with_a_warning(twin):
    for letter in "ab":
        names = [f"{letter}{number}" for number in range(600)]
        header, row = ",".join(["Order Number", *names]), ",".join(["\n5", *["x"] * 600])
        result = twin.send(row, "add", header=header, order_column="Order Number")
    assert "over 1,000 attributes" in str(result["warnings"])
    order = twin.get("/orders/5")
    assert len(order["attributes"]) == 1000 and "200 of order '5'" in str(order["warnings"])


class Erp:
    """Orders that go on, and to which anything may happen that clerks do."""

    def __init__(self, seed):
        self.random, self.today, self.orders, self.bin = random.Random(seed), date(2026, 3, 2), {}, {}
        self.next_day()

    def next_day(self):
        self.today += timedelta(1)
        for name, order in [*self.orders.items()][2:]:  # an export begins with its oldest order
            self._change(name, order)
        if self.bin and self.random.random() < 0.5:
            self.orders.update([self.bin.popitem()])
        for number in range(3):
            due, dates = self.today + timedelta(9), [self.today] * (1 if self.orders else 3)
            self.orders[f"{self.today:%m%d}-{number}"] = {
                "dates": dates,
                "status": "Open",
                "due": due,
                "lines": ["Rod"],
            }

    def _change(self, name, order):
        dates, pick = order["dates"], self.random.choice
        match pick(
            ["step", "step", "late", "undo", "redate", "status", "due", "lines", "delete", "rest", "rest"]
        ):
            case "step" | "late" as kind if len(dates) < 3:
                dates.append(self.today if kind == "step" else dates[-1])
            case "undo" if len(dates) > 1:
                dates.pop()
            case "redate" if len(dates) > 1:
                dates[-1] = pick([dates[-2], self.today])
            case "status":
                order["status"] = pick(["Open", "On hold", "Cancelled"])
            case "due":
                order["due"] = pick(["", self.today + timedelta(5)])
            case "lines":
                order["lines"] = self.random.sample(["Rod", "Nut", "Pin"], pick([1, 2]))
            case "delete":
                self.bin[name] = self.orders.pop(name)

    def table(self):
        return HEADER + "".join(
            f"\n{name},{line},{product},{order['status']},"
            f"{','.join(map(str, [*order['dates'], '', ''][:3]))},{order['due']},Ada"
            for name, order in self.orders.items()
            for line, product in enumerate(order["lines"], 1)
        )

    def log(self):
        return "order_id,activity,completed_at,due_at" + "".join(
            f"\n{name},{step},{day},{order['due']}"
            for name, order in self.orders.items()
            for step, day in zip(STEPS.split(","), order["dates"], strict=False)
        )


@pytest.mark.parametrize(("seed", "shape"), [(1, "table"), (2, "table"), (3, "log")])
def test_a_twin_that_followed_any_exports_equals_one_that_saw_the_last_and_keeps_its_past(
    new_twin, seed, shape
):
    erp, twin, seen = Erp(seed), new_twin(), {}
    options = {"milestone_columns": STEPS} if shape == "table" else {}

    def facts(as_of):
        events, orders, stopped = twin.history(as_of)
        return [event[:-1] for event in events], orders, stopped  # a table's last event has the row's status

    for _ in range(8):
        export = getattr(erp, shape)()
        twin.store(export, mode="mirror", confirm_removals=True, **options)
        (fresh := new_twin()).store(export, **options)
        assert twin.history() == fresh.history()
        assert twin.get()["newest_data_at"] == fresh.get()["newest_data_at"]
        night = datetime(*erp.today.timetuple()[:3], tzinfo=UTC)
        seen[night] = facts(night)
        erp.next_day()
    assert {night: facts(night) for night in seen} == seen
