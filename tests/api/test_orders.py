"""Reading, changing, holding, cancelling and correcting orders, through the running service."""

import json
from urllib.parse import quote as percent_encoded

import pytest

from tests.building import HOUR, at, fixed, model, task


def iso(hours):
    return at(hours).isoformat().replace("+00:00", "Z")


class Desk:
    """Ann picks for an hour, and then packs for two."""

    def __init__(self, client, twin, run_job):
        self.client, self.twin, self.run_job, self.base = client, twin, run_job, f"/v1/twins/{twin}"
        self.send("PUT", "", clock="replay", timezone="Europe/Berlin")
        known = model(
            [task("pick", fixed(1), "ann"), task("pack", fixed(2), "ann")], policy={"priority": "oldest"}
        )
        self.send("PUT", "/model", **known.model_dump(mode="json", exclude_none=True))

    def send(self, method, path, expect=200, **body):
        response = self.client.request(method, self.base + path, json=body)
        assert response.status_code == expect, response.text
        return response.json()

    def get(self, path, **params):
        return self.client.get(self.base + path, params=params).raise_for_status().json()

    def snapshot(self, hour, *orders):
        listed = [{"released_at": iso(0)} | ({"id": o} if isinstance(o, str) else o) for o in orders]
        self.send("POST", "/snapshots", as_of=iso(hour), orders=listed)

    def events(self, *steps):
        rows = [
            {"order_id": o, "activity": a, "agent": "ann", "started_at": iso(s), "completed_at": iso(e)}
            for o, a, s, e in steps
        ]
        return self.send("POST", "/events", events=rows)

    def quote(self, name=None, **more):
        order = {"id": name} if name else {}
        return self.run_job(self.twin, "quotes", json={"order": order, "replications": 5} | more)

    def ids(self, **params):
        return [order["id"] for order in self.get("/orders", **params)["orders"]]

    def promises(self, **params):
        return {p["order_id"]: p["status"] for p in self.get("/promises", **params)["promises"]}


@pytest.fixture
def desk(client, twin, run_job):
    return Desk(client, twin, run_job)


def test_attributes_merge_and_lines_are_replaced_from_when_they_are_known(desk):
    first = {"attributes": {"kg": 2, "rush": True, "note": "", "x": None}, "lines": [{"product": "A"}]}
    desk.snapshot(1, {"id": "7"} | first)
    desk.snapshot(3, {"id": "7", "attributes": {"kg": 2.5}})
    desk.send("PATCH", "/orders/7", at=iso(5), attributes={"rush": None}, lines=[{"product": "B"}])

    def known(hour):
        [order] = desk.get("/state", as_of=iso(hour))["orders"]
        return order["attributes"], [line["product"] for line in order["lines"]]

    assert known(2) == ({"kg": 2, "rush": True}, ["A"])
    assert known(4) == ({"kg": 2.5, "rush": True}, ["A"])
    assert known(6) == ({"kg": 2.5}, ["B"])


def test_a_term_changes_and_is_cleared_without_touching_the_past(desk):
    desk.snapshot(1, {"id": "7", "due_at": iso(30), "customer": "Acme", "attributes": {"a": 1}})
    desk.events(("other", "pick", 2, 3))
    desk.send("POST", "/arrivals", orders=[{"id": "7", "due_at": "2026-01-09"}])
    changed = desk.get("/orders/7")
    assert (changed["due_at"], changed["released_at"]) == ("2026-01-09T22:59:59Z", iso(0))
    cleared = desk.send("PATCH", "/orders/7", due_at=None, attributes=None)
    assert (cleared["due_at"], cleared["attributes"], cleared["customer"]) == (None, None, "Acme")
    assert desk.get("/orders/7", as_of=iso(2))["due_at"] == iso(30)
    desk.send("PATCH", "/orders/7", due_at=iso(40))
    assert "lies before due_at" in desk.send("PATCH", "/orders/7", 422, lost_at=iso(35))["detail"]
    desk.send("PATCH", "/orders/7", 422, released_at=None)
    desk.send("PATCH", "/orders/8", 404, status="cancelled")


def test_a_change_at_the_instant_of_the_snapshot_takes_effect(desk):
    desk.snapshot(1, {"id": "7", "due_at": iso(30), "segment": "A"})
    desk.send("POST", "/arrivals", orders=[{"id": "7", "due_at": iso(50)}])
    assert desk.get("/state")["orders"][0]["due_at"] == iso(50)
    assert desk.send("PATCH", "/orders/7", segment=None)["segment"] is None


def test_a_quote_takes_a_due_date_as_the_end_of_that_day_in_the_twins_zone(desk):
    def chance(hour):  # it takes three hours, and the day ends at 23:00 UTC
        return desk.quote(order={"due_at": "2026-01-05"}, as_of=iso(hour))["on_time_probability"]

    assert (chance(19.5), chance(20.5)) == (1, 0)


def test_a_held_order_takes_no_capacity_until_it_is_resumed(desk):
    def hours(**more):
        return desk.quote(**more)["lead_time_seconds"]["mean"] / HOUR

    desk.snapshot(0, "7")
    desk.quote("7")
    desk.send("PATCH", "/orders/7", status="on_hold", at=iso(1))
    desk.snapshot(1, "7")
    assert (hours(as_of=iso(0.5)), hours()) == (6, 3)
    assert "on hold" in desk.quote("7")["warnings"][0]
    held = desk.get("/orders/7")
    assert (held["status"], held["positions"][0]["node"]) == ("on_hold", "pick")
    assert [promise["status"] for promise in held["promises"]] == ["pending", "supposed"]
    desk.send("PATCH", "/orders/7", status="open")
    assert hours() == 6


def test_an_order_is_open_again_after_a_hold_longer_than_any_wait(desk):
    desk.events(("7", "pick", 0, 1))
    desk.send("PATCH", "/orders/7", status="on_hold")
    desk.events(("8", "pick", 2000, 2001))
    assert desk.ids(status="on_hold") == ["7"]
    assert desk.send("PATCH", "/orders/7", status="open")["positions"][0]["node"] == "pack"


def test_cancelled_and_dropped_orders_are_withdrawn_and_never_count_as_finished(desk):
    for n in range(12):
        desk.events((n, "pick", -200 + 5 * n, -199 + 5 * n), (n, "pack", -199 + 5 * n, -197 + 5 * n))
    desk.events(("cancelled", "pick", 0, 1), ("dropped", "pick", 1, 2), ("late news", "pick", 2, 3))
    names = ["cancelled", "dropped", "late news", "never begun"]
    desk.snapshot(3.5, *names)
    for name in names:
        desk.quote(name, confidence=0.99)
    desk.send("PATCH", "/orders/cancelled", status="cancelled", at=iso(4))
    desk.snapshot(5.5, "cancelled")
    desk.events(("late news", "pack", 3.5, 5.4))

    assert desk.promises() == dict.fromkeys(names, "withdrawn") | {"late news": "kept"}
    assert set(desk.promises(as_of=iso(3.9)).values()) == {"pending"}
    assert desk.ids(status="cancelled") == ["cancelled", "dropped", "never begun"]
    assert desk.get("/state")["orders"] == []
    desk.run_job(desk.twin, "discoveries", json={})
    answer = desk.quote(replications=200, quantiles=[0.01])
    assert answer["history"]["orders"] == 13
    assert answer["raw"]["lead_time_seconds"]["quantiles"][0] > 2 * HOUR  # no order ends after picking
    assert desk.promises()["dropped"] == "withdrawn"

    desk.snapshot(6, {"id": "dropped"})
    assert desk.get("/orders/dropped")["status"] == "open"


def test_a_cancelling_activity_cancels_its_order(desk):
    drawn = desk.get("/model") | {"endings": {"finishing": ["pack"], "cancelling": ["void"]}}
    desk.send("PUT", "/model", **drawn)
    desk.events(("7", "pick", 0, 1), ("7", "void", 2, 2), ("8", "pick", 2, 3))
    assert (desk.ids(status="cancelled"), desk.ids(status="open")) == (["7"], ["8"])


@pytest.mark.parametrize("name", ["SO/2026/7", "a b?c#d%2F", "7/events", "Größe\nzwei"])
def test_a_history_is_replaced_and_the_order_erased_whatever_its_id(desk, name):
    path = f"/orders/{percent_encoded(name)}"
    desk.events((name, "pick", 0, 1), (name, "pack", 1, 900), ("other", "pick", 3, 4))
    steps = [{"activity": a, "completed_at": iso(end)} for a, end in (("pick", 1), ("pack", 3))]
    order = desk.send("PUT", f"{path}/events", events=steps)
    assert (order["id"], order["status"], order["status_since"]) == (name, "finished", iso(3))
    assert [e["completed_at"] for e in desk.get(path)["timeline"]] == [iso(1), iso(3)]
    assert desk.get("")["newest_data_at"] == iso(4)
    desk.send("DELETE", path)
    desk.send("DELETE", path, 404)
    assert [e["order_id"] for e in desk.get("/events")["events"]] == ["other"]


def test_orders_are_searched_by_their_present_terms_and_paged(desk):
    orders = [
        {"id": f"SO-{n}", "customer": f"Müller {n % 2}", "attributes": {"kg": n // 2}} for n in range(5)
    ]
    desk.snapshot(1, *orders, {"id": "100%", "attributes": {"rush": True}})
    desk.send("PATCH", "/orders/SO-3", at=iso(2), customer="Other")
    assert desk.ids(customer="müller 1") == ["SO-1", "SO-3"]
    assert desk.ids(customer="müller 1", as_of=iso(2)) == ["SO-1"]
    assert desk.ids(attribute="kg=1.0") == ["SO-2", "SO-3"]
    assert desk.ids(id="%") == desk.ids(attribute="rush=TRUE") == ["100%"]
    first = desk.get("/orders", id="so", status="open", limit=3)
    assert desk.ids(id="so", limit=3, cursor=first["next_cursor"]) == ["SO-3", "SO-4"]
    assert desk.get("/promises")["promises"] == []


def test_orders_can_be_corrected_before_there_is_a_model(client, twin):
    base = f"/v1/twins/{twin}"
    client.post(f"{base}/arrivals", json={"orders": [{"id": "7", "customer": "Acme"}, {"id": "8"}]})
    client.patch(f"{base}/orders/8", json={"status": "cancelled"}).raise_for_status()
    found = client.get(f"{base}/orders").json()["orders"]
    assert [(o["status"], o["customer"]) for o in found] == [("open", "Acme"), ("cancelled", None)]


def test_a_later_export_changes_terms_from_its_own_date(desk):
    header, first = "order_id,activity,completed_at,due_at\n", "7,pick,2026-01-05T01:00Z,2026-01-{}T12:00Z\n"
    later = header + first.format(20) + "8,pick,2026-01-05T09:00Z,\n"
    for content in (header + first.format(10), later, later):
        desk.run_job(desk.twin, "imports", content=content)
    assert [desk.get("/orders/7", as_of=iso(h))["due_at"][8:10] for h in (2, 9)] == ["10", "20"]


def test_events_of_one_instant_keep_their_order_when_one_is_added_to(desk):
    def post(*names, **more):
        rows = [{"order_id": "7", "activity": name, "completed_at": iso(1)} | more for name in names]
        desk.send("POST", "/events", events=rows)
        return "".join(event["activity"] for event in desk.get("/orders/7")["timeline"])

    assert (post("z", "b"), post("m"), post("z", agent="ann"), post("b")) == ("zb", "zbm", "zbm", "zbm")
    assert post("y", "z", "b", "m") == "yzbm"


@pytest.mark.parametrize("together", [True, False])
def test_a_stray_event_does_not_move_a_replay_twins_present(desk, together):
    sound, stray = [(n, "pick", n, n + 1) for n in range(4)], ("typo", "pick", 315_000, 315_001)
    for batch in [[*sound, stray]] if together else [sound, [stray]]:
        desk.events(*batch)
    state = desk.get("/state")
    assert state["as_of"] == iso(4) and "'typo' is dated 2061" in state["warnings"][0]
    desk.send("PUT", "/orders/typo/events", events=[{"activity": "pick", "completed_at": iso(5)}])
    state = desk.get("/state")
    assert state["as_of"] == iso(5) and "typo" not in str(state["warnings"])


def test_the_commands_change_correct_and_erase(desk, cli, service, monkeypatch, tmp_path):
    def run(*words):
        outcome = cli(*words, "--twin", desk.twin)
        assert outcome.status == 0, outcome.err
        return outcome.out

    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", service.settings.database_url)
    monkeypatch.setenv("ORDERTWIN_REDIS_URL", service.settings.redis_url)
    desk.snapshot(1, {"id": "A/7", "customer": "Jane Doe", "due_at": iso(9), "attributes": {"a": 1, "b": 2}})
    changed = json.loads(
        run("orders", "change", "A/7", "--clear", "due_at,attributes.a", "--class", "X", "--json")
    )
    assert (changed["due_at"], changed["attributes"], changed["class"]) == (None, {"b": 2}, "X")
    assert "on_hold" in run("orders", "hold", "A/7")
    assert "A/7" in run("orders", "list", "--status", "on_hold", "--attribute", "b=2")
    (file := tmp_path / "log.csv").write_text(
        "order,activity,end\nA/7,pick,2026-01-05 01:30\n8,pick,2026-01-05 01:40"
    )
    assert "01:30 CET" in run("orders", "correct", "A/7", "--events", file)
    for what in (["customer", "Jane Doe", "--attributes", "to,cc"], ["order", "A/7"]):
        assert "Nothing was changed" in run("erase", *what, "--dry-run")
    assert cli("erase", "twin", desk.twin, "--dry-run").status == 0
    assert "Jane" in run("orders", "show", "A/7")
    run("erase", "customer", "Jane Doe")
    assert json.loads(run("erase", "forget", "--json")) == {"names": 1}
    assert "Jane" not in run("orders", "show", "A/7")
    run("erase", "order", "A/7")
    assert desk.ids() == []
    assert (
        cli("erase", "twin", desk.twin).status != 0 and cli("erase", "twin", desk.twin, "--yes").status == 0
    )
    desk.send("GET", "", 404)


def test_the_command_line_takes_a_file_as_the_service_does(desk, cli, tmp_path):
    rows = [f"{n},{step},2026-01-0{n}T09:00Z" for n in range(1, 6) for step in ("pick", "pick", "pack")]
    (file := tmp_path / "log.csv").write_text(
        "\n".join(["order,activity,end", *rows[:-1], "9,pick,2062-01-05T09:00Z"])
    )
    (drawn := tmp_path / "model.json").write_text(json.dumps(desk.get("/model")))
    desk.run_job(desk.twin, "imports", content=file.read_bytes())
    outcome = cli("state", file, "--model", drawn, "--timezone", "Europe/Berlin", "--json")
    local, served = json.loads(outcome.out), desk.get("/state")
    assert "'9' is dated 2062" in outcome.err
    assert (local["as_of"], local["orders"]) == ("2026-01-05T09:00:00Z", served["orders"])
    assert [order["id"] for order in served["orders"]] == ["5"]
