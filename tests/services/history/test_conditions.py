"""Conditions and arrivals reach the questions of their own time, and no earlier one."""

import pytest

from app.analysis.scenarios.conditions import ArrivalRate
from tests.building import HOUR, at, fixed, model, task

PLANT = model(
    [task("mill", fixed(2), "crew") | {"name": "Milling"}],
    agents=[{"id": "crew", "name": "Day crew"}],
    arrivals={"interarrival": fixed(100)},
)


def when(hours):
    return at(hours).isoformat()


@pytest.fixture
def post(client, twin):
    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    client.put(f"/v1/twins/{twin}/model", json=PLANT.model_dump(mode="json")).raise_for_status()

    def post(route, expect=200, **body):
        response = client.post(f"/v1/twins/{twin}/{route}", json=body)
        assert response.status_code == expect, response.text
        return response.json()

    return post


@pytest.fixture
def hours(run_job, twin):
    """The quoted lead time."""

    def quote(as_of=None, **order):
        request = {"as_of": None if as_of is None else when(as_of), "replications": 3, "order": order}
        return run_job(twin, "quotes", json=request)["lead_time_seconds"]["mean"] / HOUR

    return quote


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ({"type": "agent_status", "agent": "Day crew", "status": "failed", "lasts": "PT3H"}, 3 + 2 + 2),
        ({"type": "staffing", "agent": "crew", "count": 2}, 2),
        ({"type": "staffing", "agent": "crew", "count": 0, "until": when(11)}, 1 + 2 + 2),
        ({"type": "processing_time", "task": "Milling", "mean": "PT3H"}, 3 + 3),
        ({"type": "processing_time", "agent": "crew", "factor": 4}, 8 + 8),
    ],
)
def test_a_condition_changes_the_quote_from_its_instant_on(post, hours, condition, expected):
    post("arrivals", orders=[{"id": "ahead", "released_at": when(10)}])
    for _ in range(2):
        post("conditions", conditions=[condition | {"at": when(10)}])
    assert (hours(9), hours()) == (2, expected)


def test_the_arrival_rate_decides_how_many_get_ahead(post, hours):
    assert hours(0, released_at=when(3.5)) == 2
    post("conditions", conditions=[{"type": "arrival_rate", "per_hour": 1, "at": when(0)}])
    assert hours(0, released_at=when(3.5)) == 1 + 4 * 2 - 3.5  # behind those of hours 1, 2 and 3


def test_a_rate_that_the_weekly_profile_expects_changes_nothing():
    profile = [3, 1] * 84
    peaked = model([task("a", fixed(1))], arrivals={"interarrival": fixed(0.1), "weekly_profile": profile})
    factors = [
        ArrivalRate(per_hour=15, at=at(0)).applied_to(peaked, zone).arrivals.demand_factor
        for zone in ("UTC", "Europe/Berlin")
    ]
    assert factors == pytest.approx([1, 3])


def test_the_newer_of_snapshot_and_condition_holds(post, hours):
    status = {"type": "agent_status", "agent": "crew"}
    post("conditions", conditions=[status | {"status": "down", "at": when(1), "until": when(20)}])
    post("snapshots", as_of=when(2))
    post("snapshots", as_of=when(3), agents=[{"id": "crew"}])
    post("snapshots", as_of=when(4), agents=[{"id": "crew", "available": False, "until": when(10)}])
    post("conditions", conditions=[status | {"status": "up", "at": when(5)}])
    assert [hours(as_of) for as_of in (2, 3, 4, 5)] == [18 + 2, 2, 6 + 2, 2]


def test_an_arrival_is_open_until_its_events_or_a_snapshot_say_otherwise(post, client, twin):
    def open_at(hour):
        state = client.get(f"/v1/twins/{twin}/state", params={"as_of": when(hour)}).json()
        return sorted(order["id"] for order in state["orders"])

    orders = [{"id": name, "released_at": when(1)} for name in ("done", "idle")]
    assert post("arrivals", orders=[*orders, {"id": "lost", "released_at": when(1), "lost_at": when(3)}]) == {
        "orders": 3
    }
    post(
        "events",
        events=[{"order_id": "done", "activity": "mill", "started_at": when(3), "completed_at": when(5)}],
    )
    assert post("arrivals", orders=[{"id": "done"}, {"id": "idle", "due_at": when(30)}]) == {"orders": 0}
    post("snapshots", as_of=when(8))
    assert [open_at(hour) for hour in (0, 2, 4, 6, 8)] == [
        [],
        ["done", "idle", "lost"],
        ["done", "idle"],
        ["idle"],
        [],
    ]


def test_forecasts_schedules_and_other_versions_are_under_the_conditions(post, run_job, twin):
    post("arrivals", orders=[{"id": "A", "released_at": when(0), "due_at": when(50), "profit": 1}])
    slow = {"type": "processing_time", "task": "mill", "factor": 3}
    post(
        "conditions",
        conditions=[slow, {"type": "agent_status", "agent": "crew", "status": "down", "lasts": HOUR}],
    )
    for changes in ([], [{"type": "model", "version": 1}]):
        request = {"replications": 3, "quantiles": [0.5], "changes": changes}
        assert run_job(twin, "forecasts", json=request)["orders"][0]["completion_at"] == [
            "2026-01-05T07:00:00Z"
        ]
    (planned,) = run_job(twin, "schedules", json={"solver": "search", "time_limit": 0.1})["tasks"]
    assert (planned["start_at"], planned["end_at"]) == ("2026-01-05T01:00:00Z", "2026-01-05T07:00:00Z")


def test_a_wrong_name_is_refused_and_one_that_the_model_drops_is_warned_of(post, client, run_job, twin):
    down = {"type": "agent_status", "status": "down", "at": when(0)}
    refusal = post("conditions", 422, conditions=[down | {"agent": "crew"}, down | {"agent": "crow"}])
    assert "conditions[1] (agent_status): unknown agent 'crow'" in refusal["detail"]
    assert client.get(f"/v1/twins/{twin}/conditions").json()["conditions"] == []

    post("conditions", conditions=[down | {"agent": "crew"}])
    client.put(f"/v1/twins/{twin}/model", json=model([task("a", fixed(1))]).model_dump(mode="json"))
    assert any("agent crew is left out" in text for text in run_job(twin, "quotes", json={})["warnings"])
