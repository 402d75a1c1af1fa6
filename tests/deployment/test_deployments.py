"""Whole services, each with servers of its own. `make test-deployment` runs these tests."""

from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from sqlalchemy import update
from standardwebhooks import Webhook

from app.core.errors import InvalidInput
from app.runtime.database import reached_database
from app.runtime.folders import locate_servers
from app.runtime.service import running_service
from app.settings import Settings
from app.store.jobs.recurring import recurring
from tests.brokers import eventually
from tests.building import fixed, model, task
from tests.proxies import PASSWORD, running_pgbouncer
from tests.receivers import receiving

MODEL = model([task("mill", fixed(2), "m")]).model_dump(mode="json")


@pytest.fixture
def embedded(tmp_path):
    return Settings(data_dir=tmp_path / "data", database_url=None, redis_url=None, workers=1, work_niceness=0)


@contextmanager
def serving(settings, say=print):
    with (
        running_service(settings, "127.0.0.1", 0, say=say) as service,
        httpx.Client(base_url=f"{service.url}/v1/twins", trust_env=False, timeout=90) as client,
    ):
        client.put("/shop").raise_for_status()
        yield client


def test_the_service_runs_behind_pgbouncer_and_says_what_it_waits_for(embedded, tmp_path, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
    for name in ("_SERVERS_PATIENCE", "_PROCESSES_PATIENCE"):
        monkeypatch.setattr(f"app.runtime.service.{name}", 0)
    with reached_database(embedded), running_pgbouncer(locate_servers(embedded).database_url) as url:
        said, settings = [], embedded.model_copy(update={"data_dir": tmp_path / "other", "database_url": url})
        with serving(settings, said.append) as client:
            client.put("/shop/model", json=MODEL).raise_for_status()
            quote = client.post("/shop/quotes", json={"replications": 2}).json()["result"]
        assert quote["lead_time_seconds"]["mean"] == 7200
        assert any(line.startswith("Still waiting: the API") for line in said)

        monkeypatch.setattr("app.runtime.service._EXTERNAL_TIMEOUT", 0)
        wrong = settings.model_copy(update={"database_url": url.replace("@", "x@")})
        with pytest.raises(InvalidInput, match="authentication failed") as refusal, serving(wrong):
            pass
        assert PASSWORD not in str(refusal.value)


def test_recurring_jobs_and_secrets_outlast_a_restart(embedded, cli):
    def listed(client):
        return {job["name"]: job for job in client.get("/shop/recurring-jobs").json()["recurring_jobs"]}

    def jobs(client):
        return client.get("/shop/jobs").json()["jobs"]

    with receiving() as receiver:
        settings = embedded.model_copy(update={"allowed_hosts": receiver.host})
        with serving(settings) as client:
            client.put("/shop/model", json=MODEL).raise_for_status()
            hook = {"url": receiver.url, "events": ["job.ended"]}
            secret = client.put("/shop/webhooks/erp", json=hook).json()["secret"]
            for name in ("missed", "early"):
                client.put(f"/shop/recurring-jobs/{name}", json={"kind": "risk_check", "every": "PT1H"})
            eventually(lambda: len(receiver.calls) == 2, patience=600)
            before = listed(client)

        due = datetime.fromisoformat(before["missed"]["next_run_at"])
        with reached_database(settings) as engine, engine.begin() as db:  # as if five hours had passed
            db.execute(update(recurring).filter_by(name="missed").values(timer_at=due - timedelta(hours=5)))

        with serving(settings) as client:
            eventually(lambda: len(receiver.calls) >= 3, patience=600)
            after = listed(client)
            assert (len(jobs(client)), after["early"]) == (3, before["early"])
            next_run = datetime.fromisoformat(after["missed"]["next_run_at"])
            assert next_run == due > datetime.now(UTC)

            assert cli("secrets", "rotate", "--data-dir", settings.data_dir).status == 0
            settings.key_file.write_text(settings.key_file.read_text().split()[0])
            job = client.post("/shop/quotes", json={"replications": 2}).json()
            eventually(lambda: job["id"].encode() in receiver.calls[-1][0])
    assert all(Webhook(secret).verify(*call) for call in receiver.calls)
