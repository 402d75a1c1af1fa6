"""What each release stored, opened by the present code. `make test-upgrade` runs these tests."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

from tests.brokers import Broker
from tests.upgrade.answers import read_everything
from tests.upgrade.filling import DRAWN, LEARNED, QUOTE, TRADING, Twin, fill
from tests.upgrade.installations import PRESENT, RELEASES, Installation, install_release
from tests.upgrade.partner import running_partner


@dataclass
class Stored:
    """A release's data folder and backup, and what the release said of them."""

    data_dir: Path
    backup: Path
    rows: dict[str, int]
    keys: dict[str, str]
    key_list: str
    webhook_secret: str
    answers: dict[str, object]
    quote: dict[str, object]


@dataclass
class Upgraded:
    """The present service on that data. `rows` and `answers` date from before any test's writing."""

    installation: Installation
    client: httpx.Client
    rows: dict[str, int]
    answers: dict[str, httpx.Response]


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return install_release(request.param)


@pytest.fixture(scope="session")
def partner():
    with running_partner() as partner:
        yield partner


@pytest.fixture(scope="session")
def stored(release, partner, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    data_dir, backup = folder / "data", folder / "backup.zip"
    release = release.with_settings(data_dir=data_dir, webhook_attempts=1, **_settings(partner))
    keys = {"admin": release.run("keys", "create", "admin", "--role", "admin").strip()}
    broker = Broker("amqtt", folder)
    with ExitStack() as cleanup:
        cleanup.callback(broker.stop)
        client = cleanup.enter_context(release.with_settings(**broker.settings).serving(keys["admin"]))
        for name in ("bound", "revoked"):
            keys[name] = release.run("keys", "create", name, "--role", "read", "--twin", DRAWN).strip()
        release.run("keys", "revoke", keys["revoked"])
        secret = fill(release, client, partner, broker, folder)
        quote = Twin(client, DRAWN).run("/quotes", QUOTE)["result"]
        twins = [Twin(client, twin["id"]) for twin in client.get("/v1/twins").json()["twins"]]
        for twin in twins:
            twin.await_rest()
        answers = _answers(client, twins)
        key_list = release.run("keys", "list", "--json")
        return Stored(data_dir, backup, release.back_up(backup), keys, key_list, secret, answers, quote)


@pytest.fixture(scope="module", params=["folder", "backup"])
def upgraded(request, stored, partner, tmp_path_factory):
    folder = tmp_path_factory.mktemp("upgraded")
    data_dir = stored.data_dir if request.param == "folder" else folder / "data"
    present = PRESENT.with_settings(data_dir=data_dir, **_settings(partner))
    if request.param == "backup":
        present.run("restore", stored.backup)
        if (key := stored.data_dir / "secret.key").exists():  # no backup holds it, so the manual has it added
            with (data_dir / key.name).open("a") as keys:
                keys.write(key.read_text())
    with present.serving(stored.keys["admin"]) as client:
        answers = {url: client.get(url) for url in stored.answers}
        yield Upgraded(present, client, present.back_up(folder / "backup.zip"), answers)


@pytest.fixture
def trading(release, upgraded):
    if not release.is_since("8a50d08"):
        pytest.skip("the release had no stock, commits or predictor")
    return Twin(upgraded.client, TRADING)


def _settings(partner):
    return {"workers": 1, "work_niceness": 0, "allowed_hosts": partner.host}


def _answers(client, twins):
    drawn, learned = Twin(client, DRAWN), Twin(client, LEARNED)
    jobs = [job["id"] for twin in twins for job in twin.jobs()]
    values = {
        "twin": [twin.name for twin in twins],
        "order": ["running", "T0", "held", "cancelled", "dropped", "first", "second"],
        "id": jobs,
        "name": ["erp", "broken", "replan", "promises-at-risk"],
        "agent": ["clerks", "Ann", "Zoë"],
        "graph": ["job_flow", "vehicle_travel"],
    }
    more_urls = [
        f"{drawn.url}/model?version=1",
        f"{drawn.url}/model?format=bpmn",
        f"{drawn.url}/events/export?format=xes",
        f"{drawn.url}/events/export?format=ocel",
        f"{drawn.url}/state?as_of=2026-01-22T09:45:00Z",  # the earlier snapshot is in force
        f"{learned.url}/strategy/data?data_version=1",
    ]
    if TRADING in values["twin"]:
        more_urls.append(f"/v1/twins/{TRADING}/stock?as_of=2026-01-20T00:00:00Z")
    return read_everything(client, values, more_urls)
