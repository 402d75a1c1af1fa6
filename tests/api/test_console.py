"""The console's files, and what the API offers for its pages. The pages are tested in tests/browser."""

import re
from pathlib import Path

import pytest

import app
from app.examples import example_model

SCRIPTS = sorted((Path(app.__file__).parent / "console").rglob("*.js"))


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_a_page_loads_only_files_of_this_service(client, path):
    page = client.get(path)
    policy = page.headers["Content-Security-Policy"]
    assert "default-src 'none'; script-src 'self';" in policy and "unsafe-inline" not in policy
    files = re.findall(r'<(?:script|link)[^>]*(?:src|href)="([^"]+)"', page.text)
    assert len(files) > 3
    for file in files:
        assert file.startswith("console/") and client.get(f"/{file}").is_success, file


def test_the_chart_script_is_sent_only_once(client):
    tag = client.get("/console/plotly.min.js").headers["ETag"]
    assert client.get("/console/plotly.min.js", headers={"If-None-Match": tag}).status_code == 304


@pytest.mark.parametrize("path", ["absent.js", "pages", "%2e%2e/settings.py"])
def test_nothing_but_the_consoles_files_is_served(client, path):
    assert client.get(f"/console/{path}").status_code == 404


def test_no_script_turns_text_into_markup():
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write|DOMParser")
    assert SCRIPTS and [script.name for script in SCRIPTS if sinks.search(script.read_text())] == []


def test_jobs_are_listed_by_kind(client, twin):
    client.put(f"/v1/twins/{twin}/model", json=example_model("three-stage").model_dump(mode="json"))
    quote = client.post(f"/v1/twins/{twin}/quotes").json()
    client.post(f"/v1/twins/{twin}/risk-checks")
    listed = client.get(f"/v1/twins/{twin}/jobs", params={"kind": "quote", "limit": 1}).json()
    assert ([job["id"] for job in listed["jobs"]], listed["next_cursor"]) == ([quote["id"]], None)


def test_a_refusal_for_unclear_columns_lists_the_headers(client, twin, run_job):
    error = run_job(twin, "imports", content="Nr,What,Stamp\n1,Pack,2026-01-05 09:00\n", expect="failed")
    assert error["columns"] == ["Nr", "What", "Stamp"]
    assert "columns" not in client.get("/v1/twins/nobody").json()
