import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.examples import example_model
from app.process.model import Model

MODEL = example_model("three-stage").model_dump(mode="json", exclude_none=True)
XML = {"Content-Type": "application/xml"}
DRAWING = b"""<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL"><process id="p">
<startEvent id="s"/><task id="t" name="Pack"/><endEvent id="e"/>
<sequenceFlow id="f1" sourceRef="s" targetRef="t"/><sequenceFlow id="f2" sourceRef="t" targetRef="e"/>
</process></definitions>"""
ALWAYS = [{"from": "MONDAY", "to": "SUNDAY", "beginTime": "00:00:00", "endTime": "23:59:59"}]
TEN_MINUTES = {"distribution_name": "fix", "distribution_params": [{"value": 600}]}
ANN = {"id": "ann", "name": "ann", "amount": 1, "calendar": "c", "assignedTasks": ["t"]}
PARAMETERS = {
    "resource_profiles": [{"id": "pool", "name": "pool", "resource_list": [ANN]}],
    "resource_calendars": [{"id": "c", "name": "c", "time_periods": ALWAYS}],
    "task_resource_distribution": [{"task_id": "t", "resources": [{"resource_id": "ann", **TEN_MINUTES}]}],
    "gateway_branching_probabilities": [],
    "arrival_time_distribution": TEN_MINUTES,
    "arrival_time_calendar": ALWAYS,
}


@pytest.fixture
def route(twin):
    return f"/v1/twins/{twin}/model"


def test_every_change_is_a_new_version(client, route):
    changed = MODEL | {"policy": {"priority": ["profit"]}}
    assert [client.put(route, json=m).json()["version"] for m in (MODEL, MODEL, changed)] == [1, 1, 2]
    assert client.get(route).headers["ETag"] == '"2"'
    assert client.get(route, params={"version": 1}).json() == MODEL
    assert [v["version"] for v in client.get(f"{route}/versions").json()["versions"]] == [1, 2]
    assert client.get(route, params={"version": 3}).status_code == 404


def test_an_unsound_model_is_refused_by_node(client, route):
    stray = {"id": "stray", "type": "delay", "duration": {"type": "fixed", "value": 1}}
    response = client.put(route, json=MODEL | {"nodes": [*MODEL["nodes"], stray]})
    assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    assert "stray" in response.json()["detail"]
    assert client.get(route).status_code == 404


def test_a_model_comes_back_from_bpmn_equal(client, route):
    client.put(route, json=MODEL)
    drawing = client.get(route, headers={"Accept": "application/xml"}).content
    assert drawing == client.get(route, params={"format": "bpmn"}).content
    client.put(route, json=MODEL | {"policy": {"priority": ["profit"]}})
    saved = client.put(route, content=drawing, headers=XML).json()
    assert (saved["version"], saved["placeholders"]) == (3, None)
    assert Model.model_validate(client.get(route).json()) == example_model("three-stage")


def test_a_bare_drawing_lists_its_placeholders(client, route):
    assert len(client.put(route, content=DRAWING, headers=XML).json()["placeholders"]["durations"]) == 1


def test_prosimos_parameters_travel_beside_the_drawing(client, route):
    files = {"file": ("p.bpmn", DRAWING), "parameters": ("p.json", json.dumps(PARAMETERS))}
    client.put(route, files=files).raise_for_status()
    (task,) = Model.model_validate(client.get(route).json()).tasks
    assert (task.agents, task.duration.value) == (("ann",), 600)


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ({"content": json.dumps(MODEL), "headers": {"Content-Type": "text/plain"}}, "Content-Type"),
        ({"content": b"<a/>", "headers": XML}, "BPMN"),
        ({"files": {"parameters": ("p.json", b"{}")}}, "`file`"),
        ({"content": b"{", "headers": {"Content-Type": "application/json"}}, "not JSON"),
    ],
)
def test_a_body_that_is_no_model_gets_advice(client, route, body, advice):
    response = client.put(route, **body)
    assert response.status_code == 422
    assert advice in response.json()["detail"]


def test_of_two_writers_who_read_the_same_version_one_is_refused(client, twin):
    route = f"/v1/twins/{twin}/model"
    model = example_model("three-stage").model_dump(mode="json")
    assert client.put(route, json=model, headers={"If-Match": "*"}).status_code == 412
    assert client.put(route, json=model, headers={"If-None-Match": "*"}).is_success
    assert client.put(route, json=model, headers={"If-None-Match": "*"}).status_code == 412
    as_read = {"If-Match": client.get(route).headers["ETag"]}

    def write(seconds):
        return client.put(route, json=model | {"abandoned_after": seconds}, headers=as_read).status_code

    with ThreadPoolExecutor(4) as writers:
        statuses = list(writers.map(write, range(4)))
    assert sorted(statuses) == [200, 412, 412, 412]
    assert client.get(route).json()["abandoned_after"] == statuses.index(200)
