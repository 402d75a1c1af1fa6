import gzip
import json
import socket
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.api.bodies import Nesting
from app.examples import example_model
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.keys import KeyRequest, create_key
from tests.process.test_endless_loops import looping

JSON = {"Content-Type": "application/json"}
EVENT = {"order_id": "1", "activity": "Pack", "completed_at": "2026-01-05T09:00:00Z"}
MODEL = example_model("three-stage").model_dump(mode="json")
NODES = len(MODEL["nodes"])


@pytest.fixture(scope="module")
def tight(spare_api):
    limits = {"max_upload_bytes": 1000, "max_body_bytes": 20_000, "max_batch_events": 2, "max_open_orders": 2}
    limits |= {"max_nodes": NODES, "max_replications": 1000, "max_simulated_years": 100, "max_queued_jobs": 2}
    with spare_api(**limits) as (client, _):
        client.base_url = client.base_url.join("/v1/twins/")
        for twin in ("t", "u"):
            client.put(twin)
            client.put(f"{twin}/model", json=MODEL).raise_for_status()
        yield client


@pytest.mark.parametrize(
    ("route", "body", "status", "setting"),
    [
        ("POST imports", {"content": b"x" * 1001}, 413, "UPLOAD_BYTES"),
        ("POST imports", {"content": iter([b"x" * 600] * 2)}, 413, "UPLOAD_BYTES"),
        ("POST imports", {"files": {"file": b"x" * 1001}}, 413, "UPLOAD_BYTES"),
        ("POST events", {"content": iter([b" " * 15_000] * 2), "headers": JSON}, 413, "BODY_BYTES"),
        ("POST events", {"content": b"[" * 5000, "headers": JSON}, 422, "JSON_DEPTH"),
        ("POST events", {"json": {"events": [EVENT] * 3}}, 422, "BATCH_EVENTS"),
        ("POST snapshots", {"json": {"orders": [{}] * 3}}, 422, "OPEN_ORDERS"),
        ("PUT model", {"json": {"nodes": [{}] * (NODES + 1)}}, 422, "NODES"),
        ("POST quotes", {"json": {"replications": 1001}}, 422, "REPLICATIONS"),
        ("POST quotes", {"json": {"replications": 2_000_000}}, 422, "REPLICATIONS"),
        ("POST schedules", {"json": {"time_limit": "PT1H", "replications": 1}}, 422, "SOLVER_SECONDS"),
        ("POST forecasts", {"json": {"replications": 101, "horizon": "P365D"}}, 422, "SIMULATED_YEARS"),
    ],
)
def test_a_refusal_names_its_limit(tight, route, body, status, setting):
    method, path = route.split()
    response = tight.request(method, f"t/{path}", **body)
    assert response.status_code == status and f"ORDERTWIN_MAX_{setting}" in response.json()["detail"]


@pytest.mark.parametrize("horizon", ["P7301D", "P99999D", 1e300])
def test_a_horizon_has_one_limit_in_years(tight, horizon):
    assert "the limit is 20 years" in tight.post("t/forecasts", json={"horizon": horizon}).json()["detail"]


def test_a_model_with_an_endless_loop_is_refused(tight):
    response = tight.put("t/model", json=looping(1e-12).model_dump(mode="json"))
    assert response.status_code == 422 and "node 'check'" in response.json()["detail"]


def test_what_is_at_a_limit_is_accepted(tight):
    assert tight.post("t/events", json={"events": [EVENT] * 2}).is_success
    job = tight.post("t/forecasts", json={"replications": 100, "horizon": "P365D"})
    assert tight.delete(tight.base_url.join(job.headers["Location"])).is_success


@pytest.mark.parametrize(
    ("length", "opening", "status"), [(10**12, b"", b"413"), (19_000, b"[" * 100, b"422")]
)
def test_a_refusal_does_not_wait_for_the_rest_of_the_body(tight, length, opening, status):
    head = f"POST /v1/twins/t/events HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n"
    with socket.create_connection(("127.0.0.1", tight.base_url.port), timeout=30) as connection:
        connection.sendall(f"{head}Content-Type: application/json\r\n\r\n".encode() + opening)
        assert connection.recv(1000).split()[1] == status


def test_a_full_queue_refuses_new_jobs_of_that_twin_and_queue_alone(tight):
    def post(path, key):
        return tight.post(f"{path}?wait=0", headers={"Idempotency-Key": key})

    assert [post("u/forecasts", key).status_code for key in "abca"] == [202, 202, 429, 202]
    refusal = post("u/forecasts", "c")
    assert "MAX_QUEUED_JOBS" in refusal.json()["detail"] and refusal.headers["Retry-After"]
    assert len(tight.get("u/jobs").json()["jobs"]) == 2
    assert post("u/quotes", "d").status_code == post("t/forecasts", "d").status_code == 202


def test_each_key_has_a_rate_of_its_own(spare_api):
    with spare_api(max_requests_per_minute=2) as (client, backend):
        busy, calm = (create_key(backend.engine, KeyRequest(name="k", role="read")).key for _ in range(2))
        responses = [client.get("/v1/twins", headers={"X-API-Key": key}) for key in (busy, busy, busy, calm)]
    assert [response.status_code for response in responses] == [200, 200, 429, 200]
    assert 1 <= int(responses[2].headers["Retry-After"]) <= 30
    assert "MAX_REQUESTS_PER_MINUTE" in responses[2].json()["detail"]


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("quotes", '{"order": {"profit": NaN}}'),
        ("quotes", '{"order": {"profit": 1e999}}'),
        ("forecasts", '{"horizon": -Infinity}'),
        ("forecasts", '{"horizon": "inf"}'),
        ("quotes", '{"as_of": "9999-12-31T23:59:59-12:00"}'),
        ("quotes", '{"seed": ' + "9" * 5000 + "}"),
        ("quotes", r'{"\ud800": 1}'),
        ("events", json.dumps({"events": [EVENT | {"order_id": "a\0b"}]})),
        ("events", json.dumps({"events": [EVENT | {"attributes": {"\0": "a"}}]})),
        ("events", json.dumps({"events": [EVENT | {"agent": "\ud800"}]})),
        ("events", json.dumps({"events": [EVENT | {"completed_at": "9999-01-01T00:00:00Z"}]})),
        ("imports?filename=%00", "a"),
    ],
    ids=lambda text: text[:40],
)
def test_what_cannot_be_stored_or_computed_is_refused(tight, path, body):
    response = tight.post(f"t/{path}", content=body, headers=JSON)
    assert response.status_code in (400, 422) and response.json()["detail"]


def test_a_cursor_beyond_any_row_is_no_fault_of_the_service(tight):
    assert tight.get("t/model/versions", params={"cursor": 10**17}).status_code == 422


def test_a_file_that_unpacks_past_the_limit_fails_its_job(spare_api):
    with spare_api(max_unpacked_bytes=1000) as (client, backend):
        client.put("/v1/twins/t")
        job_id = client.post("/v1/twins/t/imports", content=gzip.compress(b"x" * 1001)).json()["id"]
        attempt_job(backend, UUID(job_id), JOB_KINDS)
        assert "limit of 1,000 bytes" in client.get(f"/v1/jobs/{job_id}").json()["error"]["detail"]


def depth_of(value):
    if isinstance(value, dict | list):
        return 1 + max(map(depth_of, value.values() if isinstance(value, dict) else value), default=0)
    return 0


TEXT = st.text('"\\[]{}é ', max_size=6)


@settings(derandomize=True, deadline=None)
@given(st.recursive(TEXT, lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner)), st.integers(1, 9))
def test_nesting_is_measured_wherever_the_chunks_break(value, size):
    text, nesting = json.dumps(value, ensure_ascii=False).encode(), Nesting()
    for start in range(0, len(text), size):
        nesting.feed(text[start : start + size])
    assert nesting.deepest == depth_of(value)
