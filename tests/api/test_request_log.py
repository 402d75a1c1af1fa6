import json
import logging
from datetime import UTC, datetime, timedelta
from io import StringIO

import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.core.logs import JsonLines
from app.services.keys import KeyRequest, create_key


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "app")
    handler = logging.StreamHandler(text := StringIO())
    handler.setFormatter(JsonLines())
    logging.getLogger("app").addHandler(handler)
    yield lambda: [json.loads(line) for line in text.getvalue().splitlines()]
    logging.getLogger("app").removeHandler(handler)


def test_a_request_can_be_followed_to_its_job_or_its_failure_and_no_secret_is_logged(
    spare_api, lines, monkeypatch
):
    with spare_api() as (client, backend):
        made = create_key(backend.engine, KeyRequest(name="k", role="admin"))

        def stumble(*_):
            raise RuntimeError(f"{made.key} at postgresql://ann:p@ss-word@db/x?password=pass-word")

        monkeypatch.setattr("app.services.twins.twins.read_twin", stumble)
        client.headers["X-API-Key"] = made.key
        client.put("/v1/twins/t")
        job = client.post("/v1/twins/t/imports", content=b"x", headers={"X-Request-ID": "order-7"})
        failure = client.get("/v1/twins/t", headers={"X-Request-ID": "not plain"})
    _, posted, failed, answered = lines()
    assert job.headers["X-Request-ID"] == posted["request_id"] == "order-7"
    assert (posted["job_id"], posted["key_id"], posted["status"]) == (job.json()["id"], made.id, 202)
    assert failure.headers["X-Request-ID"] == failed["request_id"] != "not plain"
    assert failed["request_id"] in failure.json()["detail"] and answered["status"] == 500
    assert "RuntimeError" in failed["traceback"]
    assert not any(secret in str(lines()) + failure.text for secret in (made.key[-48:], "ss-word"))


def test_metrics_tell_of_latency_queues_outcomes_and_stale_data(spare_api):
    with spare_api() as (client, _):
        client.put("/v1/twins/t")
        client.post("/v1/twins/t/snapshots", json={"as_of": str(datetime.now(UTC) - timedelta(days=1))})
        posts = [client.post("/v1/twins/t/imports", content=b"x") for _ in range(3)]
        client.delete(posts[0].headers["Location"])
        client.get("/made/up")
        families = text_string_to_metric_families(client.get("/metrics").text)
    found = {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}
    assert found["ordertwin_request_seconds_count", "/v1/twins/{twin}/imports", "202", "POST"] == 3
    assert (found["ordertwin_jobs_queued", "work"], found["ordertwin_jobs_queued", "quotes"]) == (2, 0)
    assert found["ordertwin_jobs_ended_total", "cancelled", "import"] == 1
    assert found["ordertwin_data_age_seconds", "t"] == pytest.approx(86_400, abs=600)
    assert "made" not in str(found)
