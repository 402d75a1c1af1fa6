"""From open orders to an adopted plan, through the running service."""

import json
import re
from datetime import datetime, timedelta
from importlib.resources import files
from pathlib import Path
from uuid import uuid4

import pytest

from app.analysis.planning.closed_loop import ClosedLoop
from app.demo import DEMO_TWIN
from app.demo.order_to_cash import add_order_to_cash
from app.demo.plan import add_plan
from app.examples import example_snapshot
from app.store.questions.plans import adoption_in_force, prune_plans
from app.store.twins.twins import find_twin
from tests.building import HOUR, MONDAY, at, fixed, model, order, task
from tests.services.jobs.test_recurring import eventually

ANN = "Ann / dispatch"


def dump(document):
    return document.model_dump(mode="json", exclude_none=True)


@pytest.fixture
def base(client, twin):
    """First in, first out loses the dear order, which can only be saved by going first."""
    base = f"/v1/twins/{twin}"
    orders = [order("cheap", -2, profit=10), order("dear", -1, profit=100, lost_at=1.5)]
    client.put(base, json={"clock": "replay"})
    client.put(f"{base}/model", json=dump(model([task("pack", fixed(1), ANN)]))).raise_for_status()
    snapshot = {"as_of": MONDAY.isoformat(), "orders": [*map(dump, orders)]}
    client.post(f"{base}/snapshots", json=snapshot).raise_for_status()
    return base


def turns(client, base, **query):
    found = client.get(f"{base}/agents/{ANN}/worklist", params=query).json()
    return found["source"], [item["order_id"] for item in found["items"]]


def test_everything_follows_the_plan_from_adoption_to_withdrawal(client, twin, base, run_job):
    def quoted_hours():
        return run_job(twin, "quotes", json={"replications": 2})["lead_time_seconds"]["mean"] / HOUR

    job = client.post(f"{base}/schedules?wait=60").json()
    while not job["ended_at"]:
        job = client.get(f"/v1/jobs/{job['id']}?wait=60").json()
    result = job["result"]
    assert (result["profit"], result["optimal"], result["adopted"]) == (110, True, False)
    assert (result["outlook"]["gain"]["profit"]["mean"], result["outlook"]["advice"]) == (100, "adopt")
    assert (turns(client, base), quoted_hours()) == (("policy", ["cheap", "dear"]), 2.5)

    assert client.put(f"{base}/plan", json={"job_id": job["id"]}).json()["schedule"]["profit"] == 110
    assert client.get(f"{base}/plan").json()["job_id"] == job["id"]
    assert (turns(client, base), quoted_hours()) == (("plan", ["dear", "cheap"]), 3)
    assert run_job(twin, "forecasts", json={"replications": 2})["profit"]["mean"] == 110
    before = (MONDAY - timedelta(seconds=1)).isoformat()
    assert client.get(f"{base}/plan", params={"as_of": before}).status_code == 404

    client.delete(f"{base}/plan", params={"as_of": at(0.25).isoformat()}).raise_for_status()
    assert turns(client, base, as_of=at(0.25).isoformat()) == ("policy", ["cheap", "dear"])
    assert turns(client, base, as_of=at(0.2).isoformat()) == ("plan", ["dear", "cheap"])


def test_a_plan_is_adopted_only_while_it_beats_the_policy(client, twin, base, run_job):
    assert run_job(twin, "schedules", json={"adopt": "if_better"})["adopted"]
    done = {"order_id": "dear", "activity": "pack", "completed_at": at(1).isoformat()}
    client.post(f"{base}/events", json={"events": [done]}).raise_for_status()
    assert turns(client, base) == ("plan", ["cheap"])
    again = run_job(twin, "schedules", json={"adopt": "if_better"})
    assert (again["adopted"], again["outlook"]["advice"]) == (False, "keep_policy")
    assert turns(client, base) == ("policy", ["cheap"])


def test_only_superseded_plans_are_pruned(client, backend, twin, base, run_job):
    for hours in (0, 0.1):
        run_job(twin, "schedules", json={"adopt": "always", "as_of": at(hours).isoformat()})
    with backend.engine.connect() as db:  # rolled back, since other tests share the database
        twin_id = find_twin(db, twin).id
        for age, kept in ((timedelta(days=1), [True, True]), (timedelta(), [False, True])):
            prune_plans(db, age)
            assert [bool(adoption_in_force(db, twin_id, at(hours))) for hours in (0, 0.1)] == kept


def test_the_guides_examples_are_accepted(client, twin, base, run_job):
    guide = (Path(__file__).parents[2] / "docs/guides/scheduling.md").read_text()
    request, *recurrences, comparison = map(json.loads, re.findall(r"```json\n(.*?)```", guide, re.DOTALL))
    assert run_job(twin, "schedules", json=request)["adopted"]
    for recurrence in recurrences:
        client.put(f"{base}/recurring-jobs/job", json=recurrence | {"paused": True}).raise_for_status()
    assert ClosedLoop(**comparison["scenarios"][0]["closed_loop"]).every == 20 * 60


def test_new_orders_reach_the_worklist_through_a_recurring_schedule(client, twin, base):
    recurrence = {"kind": "schedule", "request": {"adopt": "always"}, "on": ["new_order"], "debounce": 0}
    client.put(f"{base}/recurring-jobs/replan", json=recurrence).raise_for_status()
    orders = [order("cheap", -2, profit=10), order("rush", profit=500, lost_at=1)]
    client.post(f"{base}/snapshots", json={"as_of": MONDAY.isoformat(), "orders": [*map(dump, orders)]})
    eventually(lambda: client.get(f"{base}/plan").is_success)
    assert turns(client, base) == ("plan", ["rush", "cheap"])


def test_the_demo_has_a_plan_to_follow(client, backend):
    client.put(f"/v1/twins/{DEMO_TWIN}")
    add_order_to_cash(backend)
    add_plan(backend)
    eventually(lambda: client.get(f"/v1/twins/{DEMO_TWIN}/plan").is_success)
    plan = client.get(f"/v1/twins/{DEMO_TWIN}/plan").json()
    agent = plan["schedule"]["tasks"][-1]["agent"]
    assert client.get(f"/v1/twins/{DEMO_TWIN}/agents/{agent}/worklist").json()["source"] == "plan"
    add_plan(backend)
    assert client.get(f"/v1/twins/{DEMO_TWIN}/plan").json() == plan


def test_what_cannot_be_adopted_or_listed_says_why(client, twin, base):
    assert "no schedule job" in client.put(f"{base}/plan", json={"job_id": str(uuid4())}).json()["detail"]
    failed = client.post(f"{base}/schedules?wait=60", json={"solver": "stn", "time_step": 1}).json()
    assert "would fit" in failed["error"]["detail"]
    assert client.put(f"{base}/plan", json={"job_id": failed["id"]}).status_code == 409
    assert client.delete(f"{base}/plan").status_code == 404
    stranger = client.get(f"{base}/agents/Ann/worklist")
    assert (stranger.status_code, ANN in stranger.json()["detail"]) == (404, True)


def test_the_command_line_plans_from_files_and_follows_the_plan(cli, tmp_path):
    examples = files("app.examples")
    twin = ["--model", examples / "three-stage.json", "--snapshot", examples / "three-stage-snapshot.json"]
    assert "8,810.00 (proved" in cli("schedule", *twin, "--solver", "cpsat", "--csv", tmp_path / "t.csv").out
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + 5 * 3

    (plan := tmp_path / "plan.json").write_text(cli("schedule", *twin, "--solver", "cpsat", "--json").out)
    assert json.loads(cli("forecast", *twin, "--plan", plan, "--json").out)["profit"]["mean"] == 8810
    tasks = json.loads(plan.read_text())["tasks"]
    agent = tasks[0]["agent"]
    assert datetime.fromisoformat(tasks[0]["start_at"]) == example_snapshot("three-stage").as_of
    listed = json.loads(cli("worklist", *twin, "--plan", plan, "--agent", agent, "--json").out)["items"]
    assert [item["order_id"] for item in listed] == [t["order_id"] for t in tasks if t["agent"] == agent]


def test_a_quote_saves_the_setup_of_the_last_order_though_that_is_closed(client, twin, run_job):
    base, painting = f"/v1/twins/{twin}", model([task("paint", fixed(1), setup={"duration": 2 * HOUR})])
    client.put(base, json={"clock": "replay"})
    client.put(f"{base}/model", json=dump(painting)).raise_for_status()
    rows = "order_id,activity,started_at,completed_at,case:product\n"
    rows += "".join(
        f"{p},paint,{at(n):%FT%TZ},{at(n + 1):%FT%TZ},{p}\n" for n, p in enumerate(["red", "blue"])
    )
    run_job(twin, "imports", files={"file": ("log.csv", rows)})
    quotes = (run_job(twin, "quotes", json={"order": {"lines": [{"product": p}]}}) for p in ("red", "blue"))
    assert [found["lead_time_seconds"]["mean"] / HOUR for found in quotes] == [3, 1]
