"""Recurring jobs, on the running service and its scheduler."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import update

from app.services.jobs.recurring import Recurrence, post_due_jobs
from app.store.jobs import jobs
from app.store.jobs.recurring import recurring
from app.store.twins.twins import find_twin

T0 = "2026-01-05T09:00:00Z"


@pytest.fixture
def route(twin):
    return f"/v1/twins/{twin}/recurring-jobs"


@pytest.fixture
def runs(client, twin):
    return lambda: client.get(f"/v1/twins/{twin}/jobs").json()["jobs"]


@pytest.fixture
def rewrite(backend, twin):
    """Changes the twin's stored recurrences, in place of waiting."""

    def change(**values):
        with backend.engine.begin() as db:
            db.execute(update(recurring).filter_by(twin_id=find_twin(db, twin).id).values(values))

    return change


def eventually(found):
    for _ in range(1200):
        if result := found():
            return result
        time.sleep(0.05)
    raise AssertionError("it did not happen within a minute")


def test_a_job_runs_at_once_and_shows_how_it_went(client, route, runs):
    body = {"kind": "discovery", "every": "PT1H"}
    first = datetime.fromisoformat(client.put(f"{route}/learn", json=body).json()["next_run_at"])
    eventually(lambda: runs() and runs()[0]["ended_at"])
    client.put(f"{route}/learn", json=body)  # the same again starts nothing
    (listed,) = client.get(route).json()["recurring_jobs"]
    assert datetime.fromisoformat(listed["next_run_at"]) == first + timedelta(hours=1)
    assert "no events" in listed["last_job"]["error"]["detail"]
    assert client.delete(f"{route}/learn").json()["name"] == "learn"
    assert client.get(f"{route}/learn").status_code == 404


def test_runs_never_overlap_and_missed_ones_become_one(client, backend, twin, route, runs, rewrite):
    client.put(f"{route}/learn", json={"kind": "discovery", "cron": "0 0 29 2 *"}).raise_for_status()
    with backend.engine.begin() as db:
        running, _ = jobs.add_job(db, find_twin(db, twin).id, "discovery", "work", "{}", None, None)
        jobs.claim(db, running.id, timedelta(minutes=5))
    rewrite(last_job_id=running.id, timer_at=datetime(2000, 2, 29, tzinfo=UTC))
    post_due_jobs(backend)
    assert len(runs()) == 1

    client.delete(f"/v1/jobs/{running.id}")
    with ThreadPoolExecutor(4) as schedulers:
        list(schedulers.map(post_due_jobs, [backend] * 8))
    eventually(lambda: len(runs()) > 1 and runs()[0]["ended_at"])
    post_due_jobs(backend)
    assert len(runs()) == 2


def test_only_real_news_triggers(client, twin, route, rewrite):
    for trigger in ("new_order", "disturbance"):
        client.put(f"{route}/{trigger}", json={"kind": "forecast", "on": [trigger], "debounce": "PT1H"})
    client.put(f"{route}/paused", json={"kind": "forecast", "on": ["new_order"], "every": 1, "paused": True})

    def triggered_by(where, **body):
        rewrite(trigger_at=None, first_news_at=None)
        client.post(f"/v1/twins/{twin}/{where}", json=body).raise_for_status()
        return {job["name"] for job in client.get(route).json()["recurring_jobs"] if job["next_run_at"]}

    def event(order, activity):
        return {"events": [{"order_id": order, "activity": activity, "completed_at": T0}]}

    order = {"id": "a", "released_at": T0, "due_at": "2026-01-09T09:00:00Z", "profit": 5}
    sooner = order | {"due_at": "2026-01-07T09:00:00Z"}
    assert triggered_by("snapshots", as_of=T0, orders=[order], agents=[{"id": "ann"}]) == {"new_order"}
    assert triggered_by("snapshots", as_of=T0, orders=[order]) == set()
    assert triggered_by("events", **event("a", "pack")) == set()
    assert triggered_by("events", **event("b", "pack")) == {"new_order"}
    assert triggered_by("events", **event("b", "ship")) == set()
    assert triggered_by("snapshots", as_of=T0, orders=[sooner]) == {"disturbance"}
    assert triggered_by("snapshots", as_of=T0, agents=[{"id": "ann", "available": False}]) == {"disturbance"}
    assert triggered_by("snapshots", as_of=T0) == {"disturbance"}


def test_news_puts_a_run_off_but_not_for_ever(client, twin, route, runs, rewrite):
    client.put(f"{route}/learn", json={"kind": "discovery", "on": ["new_order"], "debounce": 60})

    def due_after(order):
        events = [{"order_id": order, "activity": "pack", "completed_at": T0}]
        client.post(f"/v1/twins/{twin}/events", json={"events": events}).raise_for_status()
        return client.get(f"{route}/learn").json()["next_run_at"]

    assert datetime.fromisoformat(due_after("a")) < datetime.fromisoformat(due_after("b"))
    assert not runs()
    rewrite(first_news_at=datetime.now(UTC) - timedelta(minutes=10))
    due_after("c")
    assert len(eventually(runs)) == 1
    assert client.get(f"{route}/learn").json()["next_run_at"] is None


def test_cron_keeps_local_time_across_a_clock_change():
    mornings = Recurrence(kind="forecast", cron="0 6 * * MON-FRI")
    friday = datetime(2026, 3, 27, 5, tzinfo=UTC)
    assert mornings.timer_after(friday, friday, "Europe/Berlin") == datetime(2026, 3, 30, 4, tzinfo=UTC)


@pytest.mark.parametrize(
    ("cron", "asked", "expected"),
    [
        ("45 2 * * *", "2026-10-25T00:05Z", "2026-10-25T00:45Z"),
        ("45 2 * * *", "2026-10-25T00:45Z", "2026-10-26T01:45Z"),
        ("45 2 * * *", "2026-10-25T01:05Z", "2026-10-26T01:45Z"),
        ("45 * * * *", "2026-10-25T00:45Z", "2026-10-25T01:45Z"),
        ("45 * * * *", "2026-10-25T01:05Z", "2026-10-25T01:45Z"),
        ("45 2 * * *", "2026-03-29T00:05Z", "2026-03-29T01:00Z"),
    ],
)
def test_cron_runs_a_fixed_time_once_in_an_hour_that_is_repeated_or_skipped(cron, asked, expected):
    """As Debian's cron does. Berlin's clocks change at 01:00 UTC."""
    due = Recurrence(kind="forecast", cron=cron).timer_after(
        datetime.fromisoformat(asked), None, "Europe/Berlin"
    )
    assert due == datetime.fromisoformat(expected)


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ({"kind": "forecast"}, "say when"),
        ({"kind": "forecast", "every": 5, "cron": "* * * * *"}, "not both"),
        ({"kind": "forecast", "cron": "61 * * * *"}, "bad minute"),
        ({"kind": "forecasts", "every": 5}, "forecast,"),
        ({"kind": "import", "every": 5}, "needs a file"),
        ({"kind": "forecast", "every": 5, "request": {"horizon": "soon"}}, "request.horizon"),
        ({"kind": "forecast", "every": 5, "request": {"as_of": T0}}, "present"),
    ],
)
def test_what_could_never_run_is_refused(client, route, body, advice):
    response = client.put(f"{route}/job", json=body)
    assert response.status_code == 422
    assert advice in response.json()["detail"]


def test_the_command_line_manages_them_too(cli, service, twin, monkeypatch):
    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", service.settings.database_url)
    monkeypatch.setenv("ORDERTWIN_REDIS_URL", service.settings.redis_url)
    flags = ["--kind", "forecast", "--request", '{"horizon": "P1D"}', "--on", "new_order,disturbance"]
    assert "new_order, disturbance" in cli("recurring", "set", "outlook", "--twin", twin, *flags).out
    (listed,) = json.loads(cli("recurring", "list", "--twin", twin, "--json").out)["recurring_jobs"]
    assert listed["request"] == {"horizon": 86400}
    assert [cli("recurring", "delete", "outlook", "--twin", twin).status == 0 for _ in "ab"] == [True, False]
