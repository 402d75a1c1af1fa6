"""After an erasure, a search of every table finds nothing, all else is as it was, and the name stays out."""

import json
from datetime import UTC, datetime
from uuid import uuid4

import pytest
from sqlalchemy import insert, select, text

from app.live.broker import Message
from app.services.erasure.redaction import Redaction
from app.services.erp.runs import EXAMPLE_COMMAND
from app.services.live.messages import store_messages
from app.services.twins.twins import require_twin
from app.store import live, webhooks
from app.store.schema import all_tables
from tests.building import at, fixed, model, task


def tables_holding(backend, text):
    with backend.engine.begin() as db:
        return {
            table.name
            for table in all_tables().sorted_tables
            if any(text in repr(row._asdict()) or text in str([*row]) for row in db.execute(select(table)))
        }


@pytest.fixture
def company(client, twin, backend, run_job):
    """Each name has a mark of its own, which no escaping alters."""
    base, marks = (
        f"/v1/twins/{twin}",
        {role: f"x{uuid4().hex[:10]}" for role in ("customer", "agent", "order")},
    )
    customer, agent, order = (
        f'Jürgen "{marks["customer"]}"',
        f"Zoë O'{marks['agent']}",
        f"SO/{marks['order']}",
    )

    def send(method, path, **body):
        return client.request(method, base + path, json=body).raise_for_status().json()

    send("PUT", "", clock="replay")
    rows = [
        {
            "order_id": name,
            "activity": "Pack",
            "agent": agent if n % 2 else "Bo",
            "attributes": {"For": customer},
        }
        | {"started_at": at(n).isoformat(), "completed_at": at(n + 0.5).isoformat() if n < 21 else None}
        for n, name in enumerate([*range(21), order])
    ]
    send("POST", "/events", events=rows)
    terms = {"id": order, "customer": customer, "due_at": at(22).isoformat(), "attributes": {"to": customer}}
    listed = [terms | {"released_at": at(20).isoformat()}, {"id": "next", "released_at": at(21).isoformat()}]
    send("POST", "/snapshots", as_of=at(21).isoformat(), orders=listed, agents=[{"id": agent}])
    run_job(twin, "discoveries", json={})
    drawn = client.get(f"{base}/model").json()
    drawn["agents"][0]["serves"] = {"customers": [customer]}
    send("PUT", "/model", **drawn)
    send("POST", "/conditions", conditions=[{"type": "staffing", "agent": agent, "count": 1}])
    send("PUT", "/recurring-jobs/q", kind="quote", request={"order": terms}, every=3600, paused=True)
    run_job(twin, "quotes", json={"order": terms, "replications": 5})
    run_job(twin, "simulations", json={"horizon": "PT3H"})
    few = {"horizon": "PT3H", "replications": 2}
    absence = {"name": f"Without {agent}", "changes": [{"type": "agent_out", "agent": agent}]}
    run_job(twin, "comparisons", json={"scenarios": [absence], **few})
    run_job(twin, "bottlenecks", json=few)
    run_job(twin, "order-books", json={})
    run_job(twin, "date-refreshes", json={})
    commands = [EXAMPLE_COMMAND | {"resource": agent}]
    run = {"commands": commands, "master_data": {"customers": [customer]}, "commit": True}
    run_job(twin, "erp/runs", json=run)
    run_job(
        twin,
        "imports",
        params={"dry_run": True},
        content=f"order,activity,agent,end\n{order},Pack,{agent},2026-01-05",
    )
    tasks = [{"order_id": order, "task": "Pack", "agent": agent}]
    with backend.engine.begin() as db:
        twin_id, now = require_twin(db, twin).id, datetime.now(UTC)
        payload = json.dumps({"id": order, "customer": customer}).encode()
        letter = {"topic": f"plant/{agent}", "payload": payload, "reason": f"unknown agent {agent!r}"}
        live.add_dead_letter(db, twin_id, **letter, as_of=now, received_at=now)
        hook = {"name": "h", "url": "http://127.0.0.1:1", "secret": "s", "events": [], "risk_below": 0.5}
        hook_id = db.scalar(
            insert(webhooks.webhooks).values(twin_id=twin_id, **hook).returning(webhooks.webhooks.c.id)
        )
        sent = {
            "type": "promise.at_risk",
            "data": json.dumps(tasks[0] | {"customer": customer}),
            "next_attempt_at": None,
        }
        db.execute(insert(webhooks.deliveries).values(webhook_id=hook_id, status="delivered", **sent))
        webhooks.change_alerts(db, hook_id, [], {order: now})
        plan = {"twin_id": twin_id, "as_of": at(9000), "schedule": json.dumps({"tasks": tasks})}
        db.execute(insert(all_tables().tables["plans"]).values(plan))
    return send, {"customer": customer, "agent": agent, "order": order}, marks


def test_erased_names_and_orders_are_in_no_table_and_no_answer(company, backend, client, twin, run_job):
    send, names, marks = company
    everywhere = {"jobs", "events", "snapshots", "dead_letters", "webhook_deliveries"}
    places = {
        "customer": {"order_terms", "models", "recurring_jobs", "erp_objects"},
        "agent": {"models", "conditions", "condition_subjects", "plans"},
        "order": {
            "orders",
            "order_terms",
            "order_dates",
            "promises",
            "promise_alarms",
            "plans",
            "recurring_jobs",
        },
    }
    for role, tables in places.items():
        assert tables_holding(backend, marks[role]) >= everywhere | tables
        assert marks[role] in client.get(f"/v1/twins/{twin}/state").text  # and so it is cached
        if role == "order":
            send("DELETE", f"/orders/{names[role]}")
        else:
            assert send("POST", "/erasures", **{role: names[role]}, attributes=["For"])["rows"] > 5
        assert tables_holding(backend, marks[role]) == set()
        assert marks[role] not in client.get(f"/v1/twins/{twin}/state").raise_for_status().text
        assert marks[role] not in json.dumps(run_job(twin, "simulations", json={"horizon": "PT3H"}))
    assert len(send("GET", "/events")["events"]) == 21
    assert [order["id"] for order in send("GET", "/state")["orders"]] == ["next"]


def test_a_deleted_twin_leaves_no_row_and_spares_the_others(company, backend, client, twin):
    send, _, marks = company
    client.put(other := f"/v1/twins/{twin}-other")
    client.post(f"{other}/arrivals", json={"orders": [{"id": "7"}]})
    with backend.engine.begin() as db:
        twin_id = require_twin(db, twin).id
    send("DELETE", "")
    assert not any(tables_holding(backend, mark) for mark in marks.values())
    with backend.engine.begin() as db:
        for table in (table for table in all_tables().sorted_tables if "twin_id" in table.c):
            assert db.execute(select(table).where(table.c.twin_id == twin_id)).first() is None
    assert client.get(f"{other}/orders/7").is_success


class Shop:
    """A twin in which Ann and Bo pack."""

    def __init__(self, client, twin="shop"):
        self.client, self.twin, self.url = client, twin, f"/v1/twins/{twin}"
        self.send("PUT", "", clock="replay")
        drawn = model([task("Pack", fixed(1), "Ann", "Bo")])
        self.send("PUT", "/model", **drawn.model_dump(mode="json", exclude_none=True))

    def send(self, method, path, **body):
        response = self.client.request(method, self.url + path, json=body)
        assert response.is_success, response.text
        return response.json()

    def stored(self, backend):
        """Every row of the twin's own tables, as text."""
        with backend.engine.begin() as db:
            twin_id = require_twin(db, self.twin).id
            return {
                table.name: sorted(map(repr, db.execute(select(table).filter_by(twin_id=twin_id))))
                for table in all_tables().sorted_tables
                if "twin_id" in table.c and table.name not in ("erased_names", "erasure_keys", "orders")
            }


def packed(order, agent, hour=0, **more):
    return {
        "order_id": order,
        "activity": "Pack",
        "agent": agent,
        "completed_at": at(hour).isoformat(),
        **more,
    }


@pytest.fixture
def shop(client, twin):
    return Shop(client, twin)


@pytest.fixture
def namesakes(shop):
    """`Bolt`, `May`, `7`, `Ann` and `Pack` are many things here, but no customers."""
    attributes = {"month": "May", "needed": "5 May 2026", "size": 7, "made_of": "Bolt", "contact": "Ann"}
    lines = [{"product": "Bolt", "quantity": 7}, {"product": "7"}]
    terms = {"released_at": at(0).isoformat(), "class": "May", "segment": "Bolt", "lines": lines}
    orders = [
        terms | {"id": name, "customer": customer, "attributes": attributes}
        for name, customer in (("May-1", "May Ltd"), ("7", "Bolt & Nut"))
    ]
    shop.send("POST", "/stock", as_of=at(0).isoformat(), products=[{"product": "Bolt", "on_hand": 7}])
    shop.send("POST", "/snapshots", as_of=at(1).isoformat(), orders=orders)
    shop.send("POST", "/events", events=[packed("7", "Ann", attributes={"shift": "7", "tool": "Bolt"})])
    return orders


@pytest.mark.parametrize("name", ["Bolt", "May", "7", "Ann", "Pack", "start"])
def test_erasing_a_customer_changes_nothing_else(shop, namesakes, backend, name):
    own = namesakes[0] | {"id": "own", "customer": name}
    shop.send("POST", "/arrivals", orders=[own])
    before = shop.stored(backend)
    erased = shop.send("POST", "/erasures", customer=name)
    assert (erased["rows"], erased["tables"]) == (1, {"order_terms": 1})
    assert "The same text stays" in erased["warnings"][0]
    assert shop.send("GET", "/orders/own")["customer"] == erased["alias"]
    assert repr(shop.stored(backend)).replace(erased["alias"], name) == repr(before)

    shop.send("POST", "/snapshots", as_of=at(2).isoformat(), orders=[*namesakes, own])
    orders = {order.pop("id"): order for order in shop.send("GET", "/orders")["orders"]}
    assert orders["own"].pop("customer") == erased["alias"]
    assert erased["alias"] not in repr(orders)


@pytest.mark.parametrize("name", ["Bolt", "May", "Ann", "Pack", "May Ltd"])
def test_what_is_no_order_cannot_be_erased_as_one(shop, namesakes, backend, name):
    before = shop.stored(backend)
    assert shop.client.delete(f"{shop.url}/orders/{name}").status_code == 404
    assert shop.stored(backend) == before


def test_erasing_an_order_spares_the_product_of_the_same_name(shop, namesakes):
    other, stock = shop.send("GET", "/orders/May-1"), shop.send("GET", "/stock")
    shop.send("DELETE", "/orders/7")
    assert [order["id"] for order in shop.send("GET", "/orders")["orders"]] == ["May-1"]
    now = shop.send("GET", "/orders/May-1")
    assert (now["lines"], now["attributes"]) == (other["lines"], other["attributes"])
    assert shop.send("GET", "/stock") == stock


def test_a_name_that_the_twin_does_not_hold_is_not_kept_out(shop, namesakes):
    assert shop.send("POST", "/erasures", customer="Bolt")["rows"] == 0
    shop.send("POST", "/arrivals", orders=[{"id": "new", "customer": "Bolt"}])
    assert shop.send("GET", "/orders/new")["customer"] == "Bolt"


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [("DELETE", "/orders/7", {}), ("POST", "/erasures", {"agent": "Ann"})],
)
def test_a_dry_run_tells_what_the_erasure_does_and_changes_nothing(
    shop, namesakes, backend, method, path, body
):
    before = shop.stored(backend)
    foretold = shop.send(method, f"{path}?dry_run=true", **body)
    shop.send("DELETE", "?dry_run=true")
    assert shop.stored(backend) == before
    erased = shop.send(method, path, **body)
    assert erased["tables"]["events"] == 1
    assert foretold == erased | {"dry_run": True, "alias": foretold["alias"]}


def test_attributes_lose_a_name_where_they_mean_the_person(shop):
    own = {"Bill-to name": "Jane Doe", "note": "call Jane Doe first", "city": "Jane Doe"}
    orders = [
        {"id": "1", "customer": "Jane Doe", "attributes": own},
        {"id": "2", "attributes": {"city": "Jane Doe"}},
    ]
    shop.send("POST", "/arrivals", orders=orders)
    erased = shop.send("POST", "/erasures", customer="Jane Doe")
    alias = erased["alias"]
    expected = {"Bill-to name": alias, "note": f"call {alias} first", "city": "Jane Doe"}
    assert shop.send("GET", "/orders/1")["attributes"] == expected
    assert "'city'" in erased["warnings"][0]
    assert shop.send("POST", "/erasures", customer="Jane Doe", attributes=["city"])["alias"] == alias
    assert shop.send("GET", "/orders/2")["attributes"] == {"city": alias}
    later = {"id": "4", "customer": "Jane Doe Ltd", "attributes": {"note": "call Jane Doe Ltd"}}
    shop.send("POST", "/arrivals", orders=[orders[0] | {"id": "3"}, later])
    assert shop.send("GET", "/orders/3")["attributes"] == expected | {"city": alias}
    assert shop.send("GET", "/orders/4").items() >= later.items()


@pytest.mark.parametrize("number", ["0000001032", 10325])
def test_an_attribute_that_repeats_a_customers_number_loses_it(shop, number):
    shop.send("POST", "/arrivals", orders=[{"id": "1", "customer": number, "attributes": {"Payer": number}}])
    alias = shop.send("POST", "/erasures", customer=number)["alias"]
    assert shop.send("GET", "/orders/1")["attributes"] == {"Payer": alias}


def test_a_drawn_agents_id_and_name_are_erased_together(shop, backend):
    drawn = shop.send("GET", "/model")
    drawn["agents"][0]["name"] = "Ann Lee"
    shop.send("PUT", "/model", **drawn)
    shop.send("POST", "/events", events=[packed("1", "Ann"), packed("2", "Ann Lee")])
    shop.send("POST", "/erasures", agent="Ann")
    assert "Ann" not in repr(shop.stored(backend))
    agent = shop.send("GET", "/model")["agents"][0]
    assert {event["agent"] for event in shop.send("GET", "/events")["events"]} == {agent["id"], agent["name"]}


def test_erased_names_stay_out_and_no_event_is_doubled(shop, backend, run_job):
    table = "order,activity,agent,end,customer,Checked by,To\n" + "\n".join(
        f"{n},Pack,{agent},2026-01-0{n} 09:00,{customer},Ann,{customer}"
        for n, agent, customer in ((1, "Ann", "Jane Doe"), (2, "Bo", "Jane Doe"), (3, "Ann", "Acme"))
    )
    drawn, event = shop.send("GET", "/model"), packed("4", "Ann", attributes={"org:resource": "Ann"})
    order = {"id": "5", "released_at": at(0).isoformat(), "customer": "Jane Doe"}
    rules = [{"topic": "plant/{agent}/done", "target": "event"}, {"topic": "new", "target": "arrival"}]
    messages = [
        Message(f"{shop.twin}/{topic}", json.dumps(payload).encode())
        for topic, payload in (
            ("plant/Ann/done", packed("6", None)),
            ("plant/Ann/done", {"agent": "Ann", "completed_at": "never"}),
            ("new", order | {"id": "7"}),
        )
    ]
    shop.send("PUT", "/topics", rules=[rule | {"topic": f"{shop.twin}/{rule['topic']}"} for rule in rules])

    def feed():
        run_job(shop.twin, "imports", content=table, params={"dry_run": True})
        run_job(shop.twin, "imports", content=table)
        run_job(shop.twin, "snapshots/imports", content="order,released_at,customer\n8,2026-01-05,Jane Doe")
        shop.send("POST", "/events", events=[event])
        shop.send("PUT", "/orders/4/events", events=[event])
        active = {"active": {"task": "Pack", "agent": "Ann"}}
        shop.send(
            "POST", "/snapshots", as_of=at(1).isoformat(), orders=[order | active], agents=[{"id": "Ann"}]
        )
        shop.send("POST", "/arrivals", orders=[order | {"id": "9"}])
        shop.send("PATCH", "/orders/3", attributes={"To": "Jane Doe"} if erased else {}, segment="new")
        shop.send("POST", "/conditions", conditions=[{"type": "staffing", "agent": "Ann", "count": 1}])
        shop.send("PUT", "/model", **drawn)
        shop.send("PUT", "/recurring-jobs/q", kind="quote", request={"order": order}, every=60, paused=True)
        run_job(shop.twin, "quotes", json={"order": {"customer": "Jane Doe"}, "commit": True})
        store_messages(backend, messages, resumed=True)
        return shop.send("GET", "/events")["events"]

    erased = []
    before = feed()
    erased = [shop.send("POST", "/erasures", **who) for who in ({"agent": "Ann"}, {"customer": "Jane Doe"})]
    assert len(feed()) == len(before) == 5
    assert len(shop.send("GET", "/dead-letters")["dead_letters"]) == 2
    stored = shop.stored(backend)
    assert not [name for name, rows in stored.items() if "Ann" in repr(rows) or "Jane" in repr(rows)]
    assert shop.send("GET", "/orders/1")["customer"] == erased[1]["alias"]


def test_without_the_key_no_name_comes_in_until_the_hashes_are_forgotten(spare_api):
    with spare_api(secret_key="k" * 32) as (client, backend):
        shop = Shop(client)
        shop.send("POST", "/erasures", agent="Ann")
        other = backend.settings.model_copy(update={"secret_key": "x" * 32})
        backend.engine.update_execution_options(settings=other)
        refusal = client.post(f"{shop.url}/events", json={"events": [packed("1", "Ann")]})
        assert (refusal.status_code, "lacks the key" in refusal.text) == (409, True)
        assert shop.send("DELETE", "/erasures") == {"names": 1}
        shop.send("POST", "/events", events=[packed("1", "Ann")])
        assert shop.send("GET", "/events")["events"][0]["agent"] == "Ann"


def test_the_planners_statistics_forget_what_is_erased(spare_api):
    with spare_api() as (client, backend):
        shop = Shop(client)
        shop.send("POST", "/events", events=[packed(f"SO-{n % 2}", "Ann", n) for n in range(4)])
        shop.send("POST", "/arrivals", orders=[{"id": name, "customer": "Jane Doe"} for name in "ab"])
        with backend.engine.begin() as db:
            db.exec_driver_sql("ANALYZE")

        def statistics():
            with backend.engine.begin() as db:
                return repr(
                    db.execute(text("SELECT pg_stats::text FROM pg_stats WHERE schemaname = 'public'")).all()
                )

        for value, method, path, body in [
            ("Ann", "POST", "/erasures", {"agent": "Ann"}),
            ("SO-1", "DELETE", "/orders/SO-1", {}),
            ("Jane Doe", "DELETE", "", {}),  # which leaves the tables empty
        ]:
            assert value in statistics()
            shop.send(method, path, **body)
            assert value not in statistics()


def redacted(role, name, document, **more):
    row = Redaction(role, name, "X", **more).row("jobs", {"result": json.dumps(document)})
    return json.loads(row["result"])


def test_a_models_conditions_effects_and_labels_follow_their_attribute():
    def learned(name, label):
        return {
            "attributes": [{"attribute": "to", "value": name}, {"name": "customer", "value": name}],
            "when": {"attributes": {"customer": [name, "8"], "size": "007"}},
            "effects": [
                {"attribute": "to", "factors": {name: 2}},
                {"attribute": "size", "factors": {"007": 2}},
            ],
            "arrivals": {"customers": {name: 7}, "attributes": {"to": {name: 7}}, "examples": [{"to": name}]},
            "labels": {
                "customer": [label],
                "attributes.to": [label],
                "lines.product": ["7"],
                "step.agent": ["7"],
            },
        }

    assert redacted("customer", "007", learned("007", "7"), attributes=["to"]) == learned("X", "X")


@pytest.mark.parametrize(
    ("role", "name", "more", "before", "after"),
    [
        (
            "agent",
            "Ann",
            {"longer_names": ["Ann Lee"]},
            "Ann asks Ann Lee and Anna",
            "X asks Ann Lee and Anna",
        ),
        ("agent", "May", {"is_ambiguous": True}, "Agent 'May' is out on 5 May", "Agent 'X' is out on 5 May"),
        ("order", "7", {"is_ambiguous": True}, "order '7' lacks 7 of '7'", "order 'X' lacks 7 of '7'"),
        ("customer", "May", {"is_ambiguous": True}, "its customer (May), 5 May", "its customer (X), 5 May"),
        ("customer", "Stock", {}, "Stock is short for 'Stock'", "Stock is short for 'X'"),
    ],
)
def test_a_sentence_loses_the_name_and_no_other_word(role, name, more, before, after):
    assert redacted(role, name, {"warnings": [before], "orders": 7}, **more) == {
        "warnings": [after],
        "orders": 7,
    }
