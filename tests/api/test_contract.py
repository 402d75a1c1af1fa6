import json
import re
import shlex
from pathlib import Path
from typing import get_args
from uuid import uuid4

from app.services.problems import Problem, ProblemName

LOG = b"order_id,activity,completed_at\n1,Pack,2024-01-05 09:00\n"


def test_the_service_is_ready(client):
    assert [client.get(path).status_code for path in ("/health/live", "/health/ready", "/docs")] == [200] * 3


def test_every_operation_is_described(client):
    document = client.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    assert set(re.findall(r'#/components/schemas/([^"]+)', json.dumps(document))) <= schemas.keys()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            assert operation["summary"], (method, path)
            answers = [answer for status, answer in operation["responses"].items() if status < "300"]
            types = [
                content["schema"] for answer in answers for content in answer.get("content", {}).values()
            ]
            assert any(types) or "204" in operation["responses"], (method, path)
            call = shlex.split(operation["x-codeSamples"][0]["source"])
            assert "{" not in call[3] and ("--data-binary" in call) == ("requestBody" in operation), call


def test_settings_that_are_left_out_keep_their_value(client, twin):
    route = f"/v1/twins/{twin}"
    client.put(route, json={"timezone": "Europe/Berlin"})
    view = client.put(route, json={"clock": "replay"}).json()
    assert (view["timezone"], view["clock"]) == ("Europe/Berlin", "replay")
    assert client.put(route, json={"timezone": "Mars"}).json()["errors"][0]["field"] == "timezone"


def test_what_is_missing_gets_a_problem_document(client):
    for path, advice in [("twins/nobody", "PUT"), (f"jobs/{uuid4()}", "no job"), ("nothing", "/docs")]:
        response = client.get(f"/v1/{path}")
        assert (response.status_code, response.headers["content-type"]) == (404, "application/problem+json")
        assert advice in response.json()["detail"]


def test_errors_have_the_types_that_the_manual_lists(client, twin, run_job):
    manual = (Path(__file__).parents[2] / "docs/reference/api.md").read_text()
    listed = {
        name: statuses for statuses, name in re.findall(r"^\| ([\d, ]+) \| `(.*?)`", manual, re.MULTILINE)
    }
    assert listed.keys() == set(get_args(ProblemName))
    url = f"/v1/twins/{twin}"
    problems = {
        "invalid-input": client.put(url, json={"timezone": "Mars"}).json(),
        "not-found": client.get("/v1/nothing").json(),
        "method-not-allowed": client.patch(url).json(),
        "no-model": client.post(f"{url}/quotes").json(),
        "no-history": client.post(f"{url}/discoveries").json(),
        "over-limit": client.post(f"{url}/quotes", json={"replications": 10**12}).json(),
        "unclear-columns": run_job(twin, "imports", content=b"a,b\n1,2\n", expect="failed"),
        "internal": Problem.of(500, "it broke down").model_dump(),
    }
    for name, problem in problems.items():
        assert problem["type"] == f"urn:ordertwin:problem:{name}" and str(problem["status"]) in listed[name]


def test_a_post_is_accepted_and_its_job_can_be_awaited(client, twin):
    response = client.post(f"/v1/twins/{twin}/imports", content=LOG)
    assert (response.status_code, response.json()["status"]) == (202, "queued")
    job = client.get(response.headers["Location"], params={"wait": 60}).json()
    assert (job["status"], job["progress"], job["result"]["events"]) == ("succeeded", 1, 1)
    assert client.delete(response.headers["Location"]).json() == job
    assert [listed["id"] for listed in client.get(f"/v1/twins/{twin}/jobs").json()["jobs"]] == [job["id"]]


def test_a_key_makes_a_retry_safe(client, twin):
    def post(content):
        return client.post(f"/v1/twins/{twin}/imports", content=content, headers={"Idempotency-Key": "k"})

    assert post(LOG).json()["id"] == post(LOG).json()["id"]
    assert "different request" in post(LOG + b"\n").json()["detail"]


def test_while_postgres_is_away_requests_are_told_to_come_back(spare_api, backend):
    with spare_api() as (client, spare), backend.engine.connect() as db:
        db, name = db.execution_options(isolation_level="AUTOCOMMIT"), spare.engine.url.database
        client.put("/v1/twins/t")
        db.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        db.exec_driver_sql(
            f"SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE datname = '{name}'"
        )
        for path in ("/v1/twins/t", "/health/ready"):
            response = client.get(path)
            assert (response.status_code, response.headers["Retry-After"]) == (503, "2")
        assert client.get("/health/live").is_success
        db.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        assert client.get("/v1/twins/t").is_success
