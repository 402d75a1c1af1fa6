"""The quick way through the orders table must give what the whole log gives."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest

from app.analysis import learn, sample_history
from app.examples import example_model
from app.process.log import Event, Log
from app.services.history.events import EventBatch, log_until, post_events, record_log, record_snapshot
from app.services.jobs.kinds import Attempt
from app.services.twins import present, states
from app.services.twins.closed_orders import update_closures
from app.services.twins.context import context_in
from app.services.twins.models import put_model
from app.services.twins.twins import require_twin
from app.store.database import repeatable_read
from app.store.history import order_rows, orders
from app.store.history.events import stored_events
from app.store.history.snapshots import snapshot_in_force
from app.store.history.terms import dated_terms
from app.store.twins.twins import lock_twin

NOW = datetime(2025, 3, 12, 12, tzinfo=UTC)
EXAMPLE = example_model("order-to-cash")


@pytest.fixture(scope="module")
def history():
    return sample_history(EXAMPLE, until=NOW, days=8, seed=5)


def stocked(backend, name, log, model, snapshot=None):
    put_model(backend, name, model)
    with backend.engine.begin() as db:
        twin = require_twin(db, name)
        record_log(db, twin, log)
        if snapshot:
            record_snapshot(db, twin, snapshot)
        return require_twin(db, name)


def settle(backend, twin):
    """Until the scheduler, which may be at it too, or this process has judged every order."""
    while True:
        update_closures(backend.engine, twin.id, twin.model_version)
        with backend.engine.begin() as db:
            if not orders.unclassified(db, twin.id, twin.model_version, limit=1):
                return


def assert_same_as_from_the_whole_log(backend, twin, as_of):
    loaded = states.load_context(backend, twin, as_of)
    with backend.engine.begin() as db:
        log, snapshot = log_until(db, twin, as_of), snapshot_in_force(db, twin.id, as_of)
    whole = context_in(log, loaded.model, snapshot, as_of, "UTC")
    assert loaded.state.orders and len(loaded.past.finished)
    assert loaded.state == whole.state
    assert loaded.past.finished.tolist() == whole.past.finished.tolist()
    mine, theirs = loaded.state.history, whole.state.history
    assert mine.finished.equals(theirs.finished)
    assert sorted(mine.recent.events.rows(), key=str) == sorted(theirs.recent.events.rows(), key=str)
    assert len(mine.events.events) == len(theirs.events.events)


@pytest.mark.parametrize("with_snapshot", [False, True])
@pytest.mark.parametrize("discovered", [False, True])
def test_classified_orders_give_the_same_context(backend, twin, history, discovered, with_snapshot):
    log, snapshot = history
    model = learn(log, as_of=NOW).model if discovered else EXAMPLE
    twin = stocked(backend, twin, log, model, snapshot if with_snapshot else None)
    settle(backend, twin)
    for hours in (-100, -31, 0):
        assert_same_as_from_the_whole_log(backend, twin, NOW + timedelta(hours=hours))


def test_the_orders_finished_since_learning_reach_the_predictor(backend, twin, history):
    log, snapshot = history
    twin = stocked(backend, twin, log, learn(log, as_of=NOW - timedelta(days=3)).model, snapshot)
    settle(backend, twin)
    assert_same_as_from_the_whole_log(backend, twin, NOW)
    assert len(states.load_context(backend, twin, NOW).state.history.finished) > 20


def test_a_question_does_not_wait_for_a_writer(backend, twin, history):
    twin = stocked(backend, twin, history[0], EXAMPLE)
    with backend.engine.begin() as db:
        lock_twin(db, twin.id)
        assert_same_as_from_the_whole_log(backend, twin, NOW)


def test_a_question_reads_only_the_open_orders_and_the_next_only_those_that_changed(
    backend, twin, history, monkeypatch
):
    log, snapshot = history
    twin = stocked(backend, twin, log, EXAMPLE, snapshot)
    settle(backend, twin)
    read = []
    monkeypatch.setattr(order_rows, "stored_events", lambda *a: read.extend(a[2]) or stored_events(*a))
    states.load_context(backend, twin, NOW)
    assert sorted(read) == sorted(order.id for order in snapshot.orders)

    read.clear()
    moved = next(order.id for order in snapshot.orders if order.id in log.events["order_id"])
    post_events(
        backend, twin.name, EventBatch(events=[Event(order_id=moved, activity="pack", started_at=NOW)])
    )
    with backend.engine.begin() as db:
        twin = require_twin(db, twin.name)
    assert_same_as_from_the_whole_log(backend, twin, NOW)
    assert read == [moved]


def test_rows_that_were_read_before_never_outlast_a_write(backend, client, twin):
    base, early, late = f"/v1/twins/{twin}", "2026-01-05T08:00:00Z", "2026-01-05T09:00:00Z"
    step = {"activity": "create-order", "agent": "ann", "started_at": early}
    order = {"released_at": early, "customer": "Acme"}
    for method, path, body in [
        ("POST", "/events", {"events": [step | {"order_id": name} for name in "ab"]}),
        ("POST", "/events", {"events": [step | {"order_id": "a", "completed_at": late}]}),
        ("POST", "/arrivals", {"orders": [order | {"id": name} for name in "abc"]}),
        ("PATCH", "/orders/a", {"profit": 5, "at": early}),
        ("PATCH", "/orders/a", {"profit": 6, "at": late}),
        ("PUT", "/orders/a/events", {"events": [step | {"agent": "bob"}]}),
        ("PUT", "/orders/a/events", {"events": []}),
        ("POST", "/erasures", {"agent": "ann"}),
        ("POST", "/erasures", {"customer": "Acme"}),
        ("DELETE", "/orders/b", None),
    ]:
        client.request(method, base + path, json=body).raise_for_status()
        with repeatable_read(backend.engine) as db:
            own = require_twin(db, twin)
            events, dated = order_rows.events_and_terms(db, own.id, ["a", "b", "c"])
            assert events.equals(stored_events(db, own.id, ["a", "b", "c"])), (method, path)
            assert dated.equals(dated_terms(db, own.id)), (method, path)


def test_jobs_share_a_present_only_if_it_came_after_their_posting(backend, twin, monkeypatch):
    ticks = (NOW + timedelta(seconds=second) for second in range(9))
    monkeypatch.setattr(present, "present_of", lambda _: next(ticks))
    with backend.engine.begin() as db:
        stored = require_twin(db, twin)

    def seen(revision, posted, started):
        times = (NOW + timedelta(seconds=seconds) for seconds in (posted, started))
        attempt = Attempt(uuid4(), replace(stored, revision=revision), backend, None, *times)
        then, instant = present.present_for(attempt)
        return then.revision, instant.second

    assert seen(1, posted=1, started=3) == (1, 0)
    assert seen(2, posted=2, started=4) == (1, 0)
    assert seen(2, posted=3, started=5) == (2, 1)
    assert seen(3, posted=4, started=60) == (3, 2)  # too long ago


def test_a_late_event_opens_a_classified_order_again(backend, twin, history):
    twin = stocked(backend, twin, Log(history[0].events), EXAMPLE)  # without terms, so nobody gives up
    settle(backend, twin)
    oldest = history[0].events.sort("started_at")["order_id"][0]

    def open_ids():
        return {entry.id for entry in states.read_state(backend, twin.name, NOW).orders}

    assert oldest not in open_ids()
    post_events(
        backend,
        twin.name,
        EventBatch(events=[Event(order_id=oldest, activity="credit-check", started_at=NOW)]),
    )
    settle(backend, twin)
    with backend.engine.begin() as db:
        twin = require_twin(db, twin.name)
    assert_same_as_from_the_whole_log(backend, twin, NOW)
    assert oldest in open_ids()


def test_every_kind_of_write_reaches_the_next_answer_about_the_same_instant(client, twin):
    base, early = f"/v1/twins/{twin}", "2026-01-05T08:00:00Z"
    model = EXAMPLE.model_dump(mode="json")
    client.put(f"{base}/model", json=model).raise_for_status()
    client.post(f"{base}/snapshots", json={"as_of": "2026-01-06T00:00:00Z", "orders": []}).raise_for_status()
    writes = [
        ("POST", "/snapshots", {"as_of": early, "orders": [{"id": "a", "released_at": early}]}),
        ("POST", "/events", {"events": [{"order_id": "a", "activity": "create-order", "started_at": early}]}),
        ("POST", "/arrivals", {"orders": [{"id": "b", "released_at": "2026-01-05T08:01:00Z"}]}),
        (
            "POST",
            "/conditions",
            {"conditions": [{"type": "staffing", "agent": "credit", "count": 3, "at": early}]},
        ),
        ("PUT", "/model", model | {"policy": {"priority": ["shortest_remaining"]}}),
    ]

    def state():
        return client.get(f"{base}/state", params={"as_of": "2026-01-05T08:05:00Z"}).raise_for_status().json()

    for method, path, body in writes:
        before = state()
        client.request(method, base + path, json=body).raise_for_status()
        assert state() != before, path
