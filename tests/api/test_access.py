import json
import re
from uuid import uuid4

import pytest
from fastapi import Request
from sqlalchemy import text

from app.api.application import openapi_document
from app.api.loopback import why_not_local
from app.examples import example_model
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.keys import KeyRequest, create_key

PUBLIC = {"/health/live", "/health/ready"}
EXCEPTIONS = {
    ("ask", "POST", "/quotes"),
    ("ask", "POST", "/batch-quotes"),
    ("quote", "PATCH", "/orders/{order}"),
}
OPERATIONS = [
    (method.upper(), path, operation.get("x-role"))
    for path, operations in openapi_document()["paths"].items()
    for method, operation in operations.items()
    if path not in PUBLIC
]


@pytest.fixture(scope="module")
def keyed(spare_api):
    """A service with the twins `ours` and `theirs`, and a job of each."""
    with spare_api() as (client, backend):
        jobs = {}
        for twin in ("ours", "theirs"):
            client.put(f"/v1/twins/{twin}")
            client.put(f"/v1/twins/{twin}/model", json=example_model("three-stage").model_dump(mode="json"))
            jobs[twin] = client.post(f"/v1/twins/{twin}/forecasts").json()["id"]
        create_key(backend.engine, KeyRequest(name="first", role="admin"))
        yield client, backend, jobs


def bearer(backend, role, *twins):
    key = create_key(backend.engine, KeyRequest(name="test", role=role, twins=twins)).key
    return {"Authorization": f"Bearer {key}"}


def address(path, twin, job):
    return re.sub(r"\{\w+\}", job, path.replace("{twin}", twin))


@pytest.mark.parametrize("headers", [{}, {"Authorization": f"Bearer otk_00000000_{'0' * 48}"}])
def test_every_route_is_guarded(keyed, headers):
    client, _, jobs = keyed
    for method, path, _ in OPERATIONS:
        response = client.request(method, address(path, "ours", jobs["ours"]), headers=headers)
        assert (response.status_code, response.headers.get("WWW-Authenticate")) == (401, "Bearer"), path
        assert "otk_0" not in response.text
    assert client.get("/health/live").is_success and client.get("/openapi.json").is_success


@pytest.mark.parametrize("role", ["read", "ask", "quote", "ingest"])
def test_a_key_changes_only_what_its_role_allows(keyed, role):
    client, backend, jobs = keyed
    headers = bearer(backend, role)
    for method, path, needed in OPERATIONS:
        if method != "GET" and (method, path) != ("DELETE", "/v1/jobs/{id}"):
            assert needed != "read", path
            response = client.request(method, address(path, "absent", jobs["ours"]), headers=headers)
            may_also = (role, method, path.removeprefix("/v1/twins/{twin}")) in EXCEPTIONS
            assert (response.status_code != 403) == (needed == role or may_also), path


def test_the_roles_are_what_their_names_say(keyed):
    client, backend, _ = keyed
    base = "/v1/twins/ours"
    job = client.post(f"{base}/forecasts", headers=bearer(backend, "admin")).headers["Location"]
    allowed = {}
    for role in ("read", "ask", "quote", "ingest", "admin"):
        client.headers.update(bearer(backend, role))
        attempts = {
            "state": client.get(f"{base}/state"),
            "quote": client.post(f"{base}/quotes?wait=0"),
            "cancel": client.delete(job),
            "events": client.post(f"{base}/events", json={"events": []}),
            "settings": client.put(base),
        }
        del client.headers["Authorization"]
        allowed[role] = {name for name, response in attempts.items() if response.is_success}
    assert allowed == {
        "read": {"state"},
        "ask": {"state", "quote"},
        "quote": {"state", "quote", "cancel"},
        "ingest": {"state", "events"},
        "admin": {"state", "quote", "cancel", "events", "settings"},
    }


def quoted(keyed, headers, route="quotes", **request):
    """The service has no workers, so the job is run here."""
    client, backend, _ = keyed
    posted = client.post(
        f"/v1/twins/ours/{route}?wait=0", json={"replications": 2, **request}, headers=headers
    )
    if posted.is_success:
        attempt_job(backend, posted.json()["id"], JOB_KINDS)
        assert client.get(posted.headers["Location"], headers=headers).json()["status"] == "succeeded"
    return posted.is_success or posted.status_code


def test_a_key_that_only_asks_writes_nothing(keyed):
    client, backend, _ = keyed
    shop, order = bearer(backend, "ask"), {"id": "basket"}
    assert quoted(keyed, shop, order=order, expedite="compare") is True
    assert quoted(keyed, shop, "batch-quotes", orders=[order]) is True
    for write in ({"commit": True}, {"expedite": "adopt"}, {"record": True}):
        assert quoted(keyed, shop, order=order, **write) == 403
    assert quoted(keyed, shop, "batch-quotes", orders=[order], record=True) == 403
    assert client.get("/v1/twins/ours/promises?order_id=basket", headers=shop).json()["promises"] == []
    for poster, status in ((bearer(backend, "quote"), 403), (shop, 200)):
        job = client.post("/v1/twins/ours/quotes?wait=0", headers=poster).headers["Location"]
        assert client.delete(job, headers=shop).status_code == status


def test_a_quote_key_cancels_its_own_commit_and_changes_nothing_else(keyed):
    client, backend, _ = keyed
    ours, other, base = bearer(backend, "quote"), bearer(backend, "quote"), "/v1/twins/ours"

    def change(name, headers, **body):
        return client.patch(f"{base}/orders/{name}", json={"status": "cancelled"} | body, headers=headers)

    for name, headers in (("A", ours), ("A", other), ("reported", ours)):  # the second only renews it
        assert quoted(keyed, headers, order={"id": name}, commit=True) is True
    client.post(f"{base}/arrivals", json={"orders": [{"id": "reported"}]}, headers=bearer(backend, "ingest"))
    refused = [
        *(change("A", other), change("reported", ours), change("unknown", ours)),
        *(change("A", ours, **more) for more in ({"status": "on_hold"}, {"profit": 1}, {"due_at": None})),
    ]
    assert [response.status_code for response in refused] == [403] * 6
    assert [change("A", ours).json()["status"] for _ in range(2)] == ["cancelled"] * 2


def test_a_key_for_one_twin_cannot_tell_another_from_none(keyed):
    client, backend, jobs = keyed
    headers, no_job = bearer(backend, "admin", "ours"), str(uuid4())
    for method, path, _ in OPERATIONS:
        other = client.request(method, address(path, "theirs", jobs["theirs"]), headers=headers)
        none = client.request(method, address(path, "absent", no_job), headers=headers)
        assert other.text.replace(jobs["theirs"], no_job) == none.text, path
        assert "theirs" not in other.text, path
        assert other.status_code in (403, 404) or "{" not in path, path
    assert [twin["id"] for twin in client.get("/v1/twins", headers=headers).json()["twins"]] == ["ours"]
    assert client.get(f"/v1/jobs/{jobs['ours']}", headers=headers).is_success


def test_keys_are_made_listed_and_revoked_on_the_command_line(spare_api, cli, monkeypatch):
    with spare_api() as (client, backend):
        monkeypatch.setenv("ORDERTWIN_DATABASE_URL", backend.settings.database_url)
        key = cli("keys", "create", "shop", "--role", "quote", "--twin", "a", "--twin", "b").out.strip()
        assert client.get("/v1/twins", headers={"X-API-Key": key}).is_success
        (listed,) = json.loads(cli("keys", "list", "--json").out)
        assert (listed["name"], listed["role"], listed["twins"]) == ("shop", "quote", ["a", "b"])
        with backend.engine.begin() as db:
            stored = db.scalar(text("SELECT api_keys::text FROM api_keys"))
        assert key[-48:] not in stored + cli("keys", "list").out

        assert listed["id"] in cli("keys", "revoke", "nothing").err
        assert cli("keys", "revoke", listed["id"]).status == 0
        assert client.get("/v1/twins", headers={"X-API-Key": key}).status_code == 401
        assert client.get("/v1/twins").status_code == 401  # the last key is gone, and the door stays shut


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "shop.example"},
        {"Host": "localhost.shop.example"},
        {"Host": "[::1"},
        {"Origin": "https://shop.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"},
        {"X-Forwarded-For": "192.0.2.7"},
        {"Forwarded": "for=192.0.2.7"},
    ],
)
def test_with_no_key_neither_a_web_page_nor_a_proxy_is_served(client, headers):
    for method, path in [("PUT", "/v1/twins/unwanted"), ("GET", "/v1/twins"), ("GET", "/health/live")]:
        response = client.request(method, path, headers=headers)
        assert response.status_code == 403 and "ordertwin keys create" in response.json()["detail"]
    assert client.get("/v1/twins/unwanted").status_code == 404


@pytest.mark.parametrize("host", ["localhost:8000", "127.0.0.1", "[::1]:8000"])
def test_with_no_key_the_services_own_pages_are_served(client, host):
    assert client.get("/v1/twins", headers={"Host": host, "Origin": f"http://{host}"}).is_success


def test_another_machine_is_not_local_whatever_it_calls_the_host():
    scope = {"type": "http", "method": "GET", "headers": [(b"host", b"localhost")]}
    assert why_not_local(Request(scope | {"client": ("192.0.2.7", 1)}))
    assert not why_not_local(Request(scope | {"client": ("::ffff:127.0.0.1", 1)}))


def test_with_a_key_any_host_name_is_served(keyed):
    client, backend, _ = keyed
    assert client.get("/v1/twins", headers=bearer(backend, "read") | {"Host": "twin.example"}).is_success
    assert client.get("/health/live", headers={"Host": "twin.example"}).is_success
