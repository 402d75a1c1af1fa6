"""The promise desk through the running service: looking up, committing and expediting."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Barrier

import pytest

from app.analysis import QuoteRequest
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.questions.quotes import QUOTE
from app.services.twins.twins import require_twin
from app.store.jobs import jobs
from tests.api.test_orders import Desk, iso
from tests.building import fixed, model, task


@pytest.fixture
def desk(client, twin, run_job):
    """Ann packs an order in four hours, and has none."""
    desk = Desk(client, twin, run_job)
    desk.send(
        "PUT", "/model", **model([task("pack", fixed(4), "ann")]).model_dump(mode="json", exclude_none=True)
    )
    desk.snapshot(0)
    return desk


def stored_job(backend, twin, **request):
    """A quote that no worker is told of, so that the test runs it."""
    document = QuoteRequest(replications=2, **request).model_dump_json()
    with backend.engine.begin() as db:
        return jobs.add_job(db, require_twin(db, twin).id, "quote", "quotes", document, None, None)[0].id


def test_fifty_concurrent_commits_of_four_hours_each_get_their_own(desk, backend):
    ids, start = [stored_job(backend, desk.twin, commit=True) for _ in range(50)], Barrier(5)

    def work(own):  # as a worker does, each on its own connection
        start.wait()
        for job_id in own:
            attempt_job(backend, job_id, JOB_KINDS)

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(work, (ids[n::5] for n in range(5))))
    quotes = [desk.client.get(f"/v1/jobs/{job_id}?wait=60").json()["result"] for job_id in ids]
    assert sorted(quote["promise_at"] for quote in quotes) == [iso(4 * n) for n in range(1, 51)]
    assert desk.quote()["promise_at"] == iso(204)
    book = desk.run_job(desk.twin, "order-books", json={"replications": 2})["orders"]
    assert [(o["status"], o["chance"]) for o in book] == [("committed", 1)] * 50


def test_a_commit_whose_result_is_not_stored_takes_nothing(desk, backend):
    def cancelled_at_the_end(attempt, request):
        answer = QUOTE.run(attempt, request)
        attempt.cancelled.set()
        return answer

    job_id = stored_job(backend, desk.twin, commit=True)
    attempt_job(backend, job_id, {"quote": replace(QUOTE, run=cancelled_at_the_end)})
    desk.client.delete(f"/v1/jobs/{job_id}")
    assert (desk.ids(), desk.quote()["promise_at"]) == ([], iso(4))


def test_a_repeated_commit_keeps_its_place_unless_its_terms_change(desk):
    def commit(name, **terms):
        return desk.quote(order={"id": name, **terms}, commit=True)["promise_at"]

    assert [commit("A", profit=1), commit("B"), commit("A", profit=1), commit("A")] == [
        *map(iso, (4, 8, 4, 4))
    ]
    assert (commit("A", profit=2), desk.quote("B")["promise_at"]) == (iso(8), iso(4))
    assert commit("C", released_at=iso(-50)) == iso(12)


def test_a_commit_stands_until_it_is_reported_cancelled_or_expired(desk):
    for name in ("reported", "cancelled", "held"):
        desk.quote(order={"id": name, "customer": "Acme"}, commit=True)
    assert desk.quote("expiring", commit=True, expires_at=iso(2))["committed"]
    desk.send("PATCH", "/orders/cancelled", status="cancelled")
    desk.send("PATCH", "/orders/held", status="on_hold")
    desk.snapshot(1)
    assert desk.ids(status="open") == ["expiring", "reported"]
    desk.send("PATCH", "/orders/held", status="open")
    desk.snapshot(2, "reported")
    orders = {o["id"]: o for o in desk.get("/orders")["orders"]}
    assert {name: (o["status"], o["committed"]) for name, o in orders.items()} == {
        "cancelled": ("cancelled", False),
        "expiring": ("cancelled", False),
        "held": ("open", True),
        "reported": ("open", False),
    }
    assert (orders["reported"]["customer"], desk.quote()["promise_at"]) == ("Acme", iso(14))
    assert desk.get("/orders/expiring")["promises"][0]["status"] == "withdrawn"
    desk.snapshot(3)
    assert desk.ids(status="open") == ["held"]
    assert desk.quote("cancelled", commit=True)["promise_at"] == iso(11)
    assert desk.ids(status="open") == ["cancelled", "held"]


def test_a_commit_is_unseen_before_it_was_made_and_can_be_erased(desk):
    desk.snapshot(10)
    desk.quote("A", commit=True)
    assert (desk.quote(as_of=iso(5))["promise_at"], desk.quote()["promise_at"]) == (iso(9), iso(18))
    refusal = desk.run_job(desk.twin, "quotes", json={"commit": True, "as_of": iso(5)}, expect="failed")
    assert "before the commit" in refusal["detail"]
    desk.send("DELETE", "/orders/A")
    assert desk.quote()["promise_at"] == iso(14)


def test_looking_up_records_nothing_and_quoting_again_hides_nothing(desk):
    desk.snapshot(1, "A", "B")
    assert desk.quote("B")["promise_at"] == iso(9)
    desk.send("PATCH", "/orders/A", released_at=iso(0))
    desk.snapshot(3, "A", "B")  # nobody has begun
    looked = desk.quote("B", record=False)
    assert (looked["promise_at"], looked["latest_promise"]) == (iso(11), {"date": iso(9), "chance": 0})
    page = desk.get("/orders/B")
    assert (len(page["promises"]), page["positions"][0]["ahead"]) == (1, 1)
    desk.quote("B")
    [risk] = desk.run_job(desk.twin, "risk-checks", json={"replications": 2})["orders"]
    assert (risk["date"], risk["chance"], risk["latest_promise"]["chance"]) == (iso(9), 0, 1)
    desk.events(("A", "pack", 3, 7), ("B", "pack", 7, 11))
    record = desk.get("/accuracy")["promises"]
    assert (record["first"]["kept_share"], record["latest"]["kept_share"]) == (0, 1)


def test_a_finished_order_gets_no_new_date_and_an_unknown_one_a_hint(desk):
    desk.events(("SO-1", "pack", 1, 5))
    desk.snapshot(50, "SO-2")
    done = desk.quote("SO-1")
    assert (done["order_status"], done["promise_at"], done["completed_at"]) == ("finished", iso(5), iso(5))
    batch = desk.run_job(desk.twin, "batch-quotes", json={"orders": [{"id": "SO-1"}], "replications": 2})
    assert batch["quotes"][0]["completed_at"] == iso(5)
    assert desk.get("/promises")["promises"] == []
    mistyped = desk.quote("so 2")
    assert mistyped["order_status"] == "new" and "'SO-2'" in mistyped["warnings"][0]
    refusal = desk.run_job(
        desk.twin, "quotes", json={"order": {"id": "SO-1"}, "commit": True}, expect="failed"
    )
    assert "finished" in refusal["detail"]


def test_an_order_that_awaits_its_first_event_is_neither_ended_nor_unknown(desk):
    table = f"order_id,activity,completed_at,released_at\nSO-1,pack,{iso(9)},{iso(1)}\n"
    desk.run_job(desk.twin, "imports", content=table)
    quote = desk.quote("SO-1", as_of=iso(1))
    assert (quote["order_status"], quote["promise_at"]) == ("new", iso(5))
    assert not [warning for warning in quote["warnings"] if "SO-1" in warning]
    assert [promise["status"] for promise in desk.get("/promises")["promises"]] == ["broken"]
    assert (
        b"promise_at" in desk.client.get(f"/v1/jobs/{desk.get('/jobs')['jobs'][0]['id']}/result.csv").content
    )


def test_expediting_is_weighed_adopted_and_shown_in_the_worklist(desk):
    for name in "ABC":
        desk.quote(name, commit=True)
    asked = desk.quote("C", requested_at=iso(4), record=False)
    assert (asked["requested"]["chance"], asked["expediting"]["requested"]["chance"]) == (0, 1)
    assert {promise["order_id"] for promise in asked["expediting"]["endangered"]} == {"A", "B"}
    assert desk.quote("C", expedite="adopt")["promise_at"] == iso(4)
    items = desk.get("/agents/ann/worklist")["items"]
    assert [(item["order_id"], item["expedited"]) for item in items] == [
        ("C", True),
        ("A", False),
        ("B", False),
    ]
    desk.run_job(desk.twin, "order-books", json={"replications": 2})
    [job] = desk.get("/jobs", kind="order_book")["jobs"]
    rows = desk.client.get(f"/v1/jobs/{job['id']}/result.csv").text.splitlines()
    assert [row.partition(",")[0] for row in rows[1:]] == ["A", "B", "C"]
    assert not desk.send("PATCH", "/orders/C", expedited=False)["expedited"]
    assert desk.quote("C", record=False)["promise_at"] == iso(12)


def test_a_better_plan_is_not_adopted_at_the_cost_of_promises(desk):
    for name in "ABC":
        desk.quote(name, commit=True)
    desk.quote(order={"id": "rich", "due_at": iso(4), "profit": {"due": 1000, "late": 0}}, commit=True)
    request = {"adopt": "if_better", "solver": "search", "replications": 10}
    assert not desk.run_job(desk.twin, "schedules", json=request)["adopted"]
    found = desk.run_job(desk.twin, "schedules", json=request | {"break_promises": True})
    assert found["adopted"] and found["broken_promises"]


def test_the_desk_on_the_command_line(desk, service, cli, monkeypatch):
    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", service.settings.database_url)
    monkeypatch.setenv("ORDERTWIN_REDIS_URL", service.settings.redis_url)
    of = "--twin", desk.twin
    assert "Order A is committed" in cli("quote", *of, "--order", '{"id": "A"}', "--commit").out
    assert json.loads(cli("quote", *of, "--commit", "--json").out)["promise_at"] == iso(8)
    asked = cli("quote", *of, "--requested-at", iso(4)).out
    assert "If expedited" in asked and "Promises that expediting endangers" in asked
    assert "It should take about 4 hours" in cli("orders", "show", "A", *of).out
    assert cli("orders", "expedite", "A", *of).status == 0
    assert "committed, expedited" in cli("orders", "book", *of).out
    assert len(desk.get("/promises")["promises"]) == 2
