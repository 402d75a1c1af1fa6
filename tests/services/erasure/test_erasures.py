"""After an erasure, a search of every table finds nothing, and the twin still answers."""

import json
from datetime import UTC, datetime
from uuid import uuid4

import pytest
from sqlalchemy import insert, select

from app.services.erasure.redaction import Redaction
from app.services.twins.twins import require_twin
from app.store import live, webhooks
from app.store.schema import all_tables
from tests.building import at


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
        sent = {"type": "promise.at_risk", "data": json.dumps([terms, tasks]), "next_attempt_at": None}
        db.execute(insert(webhooks.deliveries).values(webhook_id=hook_id, status="delivered", **sent))
        webhooks.change_alerts(db, hook_id, [], {order: now})
        plan = {"twin_id": twin_id, "as_of": at(9000), "schedule": json.dumps({"tasks": tasks})}
        db.execute(insert(all_tables().tables["plans"]).values(plan))
    return send, {"customer": customer, "agent": agent, "order": order}, marks


def test_erased_names_and_orders_are_in_no_table_and_no_answer(company, backend, client, twin, run_job):
    send, names, marks = company
    everywhere = {"jobs", "events", "snapshots", "dead_letters", "webhook_deliveries"}
    places = {
        "customer": {"order_terms", "models", "recurring_jobs"},
        "agent": {"models", "conditions", "condition_subjects", "plans"},
        "order": {"orders", "order_terms", "promises", "promise_alarms", "plans", "recurring_jobs"},
    }
    for role, tables in places.items():
        assert tables_holding(backend, marks[role]) >= everywhere | tables
        assert marks[role] in client.get(f"/v1/twins/{twin}/state").text  # and so it is cached
        if role == "order":
            send("DELETE", f"/orders/{names[role]}")
        else:
            assert send("POST", "/erasures", **{role: names[role]})["rows"] > 5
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


def redacted(role, name, document, keep=()):
    return json.loads(Redaction(role, name, "X", keep=keep).text("result", json.dumps(document)))


def test_a_number_is_erased_only_where_it_names_the_person():
    document = {
        "order": {"id": "7", "customer": "7", "due_at": "2026-01-07"},
        "customers": {"7": 7},
        "note": "7 days",
    }
    assert redacted("customer", "7", document) == document | {
        "order": document["order"] | {"customer": "X"},
        "customers": {"X": 7},
    }


def test_a_name_that_is_also_a_keyword_or_part_of_another_leaves_those_alone():
    nodes = [{"id": "start", "type": "start"}, {"agents": ["start"]}]
    assert redacted("agent", "start", nodes) == [nodes[0], {"agents": ["X"]}]
    text = ["Ann is busy; Ann Lee announces it to Anna"]
    assert redacted("agent", "Ann", text, ["Ann Lee"]) == ["X is busy; Ann Lee announces it to Anna"]
