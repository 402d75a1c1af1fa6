import json
from pathlib import Path

import networkx as nx
import pytest

from app.live.broker import Message
from app.services.live.messages import store_messages
from tests.building import at


@pytest.fixture(scope="module")
def sawmill(in_a_row):
    """At 1 m/s, a plank takes 10 s to the saw, 100 s there, and 10 s on to the warehouse."""
    routes = {"plank": [("saw", 100)], "beam": [("saw", 100), ("saw", 100)]}
    return in_a_row([{"type": "saw"}], routes).model_dump(mode="json")


@pytest.fixture
def shop(client, twin, sawmill):
    route = f"/v1/twins/{twin}/shop"
    client.put(route, json=sawmill).raise_for_status()
    return route


def seen(job, location, hour, **more):
    return {"job": job, "location": location, "at": at(hour).isoformat(), **more}


def test_the_commands_dispatch_files_and_a_twin_alike(cli, client, service, twin, shop, sawmill, tmp_path):
    reports = {"jobs": [seen("a", "inventory", 0, type="plank")]}
    client.post(f"{shop}/reports", json=reports).raise_for_status()
    for name, document in (("shop.json", sawmill), ("reports.json", reports)):
        (tmp_path / name).write_text(json.dumps(document))
    shown = cli("shop", "dispatch", tmp_path / "shop.json", "--reports", tmp_path / "reports.json").out
    sent = cli("shop", "send", "--twin", twin, "--data-dir", service.settings.data_dir).out
    for table in (shown, sent):
        assert "transport vehicle-1 a inventory saw" in " ".join(table.replace("│", "").split())


def test_a_shop_is_versioned(client, shop, sawmill):
    larger = sawmill | {"vehicles": {"count": 2}}
    assert [client.put(shop, json=body).json()["version"] for body in (sawmill, larger)] == [1, 2]
    assert client.put(shop, json=client.get(shop).json()).headers["ETag"] == '"2"'
    assert client.get(shop, params={"version": 1}).json()["vehicles"]["count"] == 1
    assert "its newest is 2" in client.get(shop, params={"version": 3}).json()["detail"]
    assert [entry["version"] for entry in client.get(f"{shop}/versions").json()["versions"]] == [1, 2]


def test_what_cannot_work_is_refused_by_name(client, twin, sawmill, run_job):
    shop, wall = f"/v1/twins/{twin}/shop", {"x": 30, "y": 0, "width": 1, "height": 10}
    refusal = client.put(shop, json=sawmill | {"floor": sawmill["floor"] | {"obstacles": [wall]}})
    assert refusal.status_code == 422 and "'warehouse' cannot be reached" in refusal.json()["detail"]
    assert (client.get(shop).status_code, client.get(f"{shop}/state").status_code) == (404, 409)
    assert "has no shop yet" in run_job(twin, "shop/simulations", expect="failed")["detail"]


def test_reports_may_come_in_any_order_and_twice(client, shop):
    reports = [seen("a", "saw", 2), seen("b", "warehouse", 3), seen("a", "inventory", 1, type="plank")]
    snapshot = {"as_of": at(0).isoformat(), "jobs": [{"job": "b", "location": "saw", "type": "beam"}]}
    assert client.post(f"{shop}/reports", json={"jobs": reports[:2]}).json()["reports"] == 2
    assert client.post(f"{shop}/reports", json={"jobs": reports}).json() == {"reports": 1, "duplicates": 2}
    assert client.post(f"{shop}/snapshots", json=snapshot).json()["jobs"] == 1

    def places(hour):
        state = client.get(f"{shop}/state", params={"as_of": at(hour).isoformat()}).json()
        return {job["job"]: job["location"] for job in state["jobs"]}

    assert [places(hour) for hour in (-1, 1, 3)] == [{}, {"a": "inventory", "b": "saw"}, {"a": "saw"}]
    client.post(f"{shop}/reports", json={"jobs": [seen("b", "inventory", 4, type="plank")]})
    assert places(4) == {"a": "saw", "b": "inventory"}  # a tag is used again


def test_a_wrong_name_stores_nothing_and_a_changed_shop_warns(client, shop, sawmill):
    good = {"machines": [{"machine": "saw", "status": "failed"}]}
    refusal = client.post(f"{shop}/reports", json=good | {"jobs": [seen("a", "sae", 0)]})
    assert "unknown location 'sae'" in refusal.json()["detail"]
    assert client.get(f"{shop}/state").json()["machines"] == []
    client.post(f"{shop}/reports", json=good)
    assert client.get(f"{shop}/state").json()["machines"][0]["status"] == "failed"
    client.put(shop, json=sawmill | {"machines": [sawmill["machines"][0] | {"id": "band-saw"}]})
    assert "unknown machine 'saw'" in client.get(f"{shop}/state").json()["warnings"][0]


def test_machines_and_jobs_report_over_mqtt(client, backend, twin, shop):
    rules = [
        {
            "topic": f"{twin}/{{machine}}/status",
            "target": "machine_status",
            "values": {"status": {"0": "failed"}},
        },
        {"topic": f"{twin}/{{location}}/tag", "target": "job_location", "defaults": {"type": "plank"}},
    ]
    client.put(f"/v1/twins/{twin}/topics", json={"rules": rules}).raise_for_status()
    sent = [("inventory/tag", b"007"), ("saw/tag", b"007"), ("roof/tag", b"8"), ("saw/status", b"0")]
    store_messages(backend, [Message(f"{twin}/{topic}", payload) for topic, payload in sent], resumed=True)
    state = client.get(f"{shop}/state").json()
    assert [(job["job"], job["location"]) for job in state["jobs"]] == [("007", "saw")]
    assert state["machines"][0]["status"] == "failed"
    assert "MQTT feed is not connected" in state["warnings"][0]
    (letter,) = client.get(f"/v1/twins/{twin}/dead-letters").json()["dead_letters"]
    assert "unknown location 'roof'" in letter["reason"]


def test_a_simulation_starts_from_the_floor_and_exports_its_graphs(client, twin, shop):
    client.put(f"/v1/twins/{twin}", json={"clock": "replay"})
    down = {"machine": "saw", "status": "failed", "at": at(0).isoformat(), "until": at(1).isoformat()}
    client.post(
        f"{shop}/reports", json={"machines": [down], "jobs": [seen("a", "inventory", 0, type="plank")]}
    )
    job = client.post(f"{shop}/simulations?wait=60", json={"replications": 2, "trace": "PT2H"}).json()
    result = job["result"]
    # The repair, the way from the charger, to the saw and the work; then the vehicle's 20 m back and 10 m on.
    assert result["lead_time_seconds"]["mean"] == pytest.approx(3600 + 10 + 10 + 100 + 20 + 10)
    assert (result["shop_version"], result["trace"]["jobs"]) == (1, {"a": "plank"})
    graph = nx.parse_graphml(client.get(f"/v1/jobs/{job['id']}/job_flow.graphml?only=plank").text)
    assert set(graph.edges) == {("inventory", "saw"), ("saw", "warehouse")}
    assert "finishing" in client.get(f"/v1/jobs/{job['id']}/result.csv?table=machines").text


def test_workers_and_the_command_line_size_a_fleet_alike(run_job, twin, shop, sawmill, cli, tmp_path):
    request = {"vehicles": [3, 1, 2], "interarrivals": [200, 400], "horizon": 2000, "runs": 4, "initial": 3}
    served = run_job(twin, "shop/fleet-sizings", json=request)
    (file := tmp_path / "shop.json").write_text(json.dumps(sawmill))
    flags = [f"--{name}={str(value).strip('[]')}" for name, value in request.items()]
    local = json.loads(cli("shop", "fleet", file, *flags, "--json").out)
    assert (served["curve"], served["study"]) == (local["curve"], local["study"])
    assert served["vehicles"] == 1  # one vehicle is mostly idle here, so a second only costs
    assert "has 1 vehicles" in cli("shop", "fleet", file, *flags).out


def test_the_commands_work_from_files(cli, tmp_path, sawmill):
    shop, reports, graph = (tmp_path / name for name in ("shop.json", "reports.json", "travel.graphml"))
    shop.write_text(cli("shop", "example").out)
    assert "20 machines" in cli("shop", "check", shop).out
    shop.write_text(json.dumps(sawmill))
    reports.write_text(json.dumps({"jobs": [seen("WO-7", "saw", 0, type="beam")]}))
    assert "WO-7" in cli("shop", "state", shop, "--reports", reports).out
    assert "Lead time" in cli("shop", "simulate", shop, "--reports", reports, "--vehicle-travel", graph).out
    assert nx.read_graphml(graph).edges["saw", "warehouse"]["metres"] == pytest.approx(10)


def test_the_examples_of_the_guide_run(cli, tmp_path):
    guide = (Path(__file__).parents[2] / "docs/guides/shop.md").read_text(encoding="utf-8")
    shop, reports = tmp_path / "shop.json", tmp_path / "reports.json"
    for file, block in zip((shop, reports), guide.split("```json\n")[1:3], strict=True):
        file.write_text(block.partition("```")[0])
    result = json.loads(cli("shop", "simulate", shop, "--reports", reports, "--horizon=PT1H", "--json").out)
    assert result["machines"][1]["states"]["failed"] == pytest.approx(28 / 60)
