"""Secrets at rest, as an operator meets them: through the commands, on an external Postgres."""

import json
import stat
from contextlib import closing
from secrets import token_hex
from zipfile import ZipFile

import pytest
from standardwebhooks import Webhook

from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.services.encryption import Keyring, UnreadableSecret
from app.services.erp.links import TrytonLogin, put_link, read_link, session_on
from app.services.key_file import ensure_key_file
from app.services.paging import PageRequest
from app.services.twins.twins import TwinSettings, put_twin
from app.services.webhooks.deliveries import deliver_webhooks
from app.services.webhooks.webhooks import WebhookRequest, list_deliveries, put_webhook
from app.settings import Settings
from app.store import erp, webhooks
from app.store.schema import migrate
from tests.upgrade.partner import PASSWORD, running_partner

OLD, NEW = token_hex(32), token_hex(32)
BOTH = ["the Tryton password of twin 'shop'", "the secret of webhook 'erp' of twin 'shop'"]


class Installation:
    """A database with a webhook and a Tryton link. Its settings come from the environment."""

    def __init__(self, cli, monkeypatch, partner):
        self.cli, self.monkeypatch, self.partner = cli, monkeypatch, partner
        self.hook = WebhookRequest(url=f"http://{partner.host}/hook", events=["job.ended"])

    def set(self, **settings):
        for name, value in settings.items():
            self.monkeypatch.setenv(f"ORDERTWIN_{name.upper()}", str(value))

    def fill(self):
        login = TrytonLogin(url=f"http://{self.partner.host}", database="sales", user="u", password=PASSWORD)
        with closing(Backend(Settings())) as backend:
            migrate(backend.engine)
            put_twin(backend, "shop", TwinSettings())
            put_link(backend, "shop", login)
            self.secret = put_webhook(backend, "shop", "erp", self.hook, {}).secret

    def status(self):
        found = json.loads(self.cli("secrets", "status", "--json").out)
        return {state: sorted(labels) for state, labels in found.items() if labels and state != "warnings"}

    def deliver(self, backend):
        with backend.engine.begin() as db:
            webhooks.announce_job(db, 1, "quote", {})
        deliver_webhooks(backend)
        return list_deliveries(backend, "shop", "erp", PageRequest()).deliveries[0]

    def assert_secrets_work(self):
        with closing(Backend(Settings())) as backend, backend.engine.connect() as db:
            assert self.deliver(backend).status == "delivered"
            Webhook(self.secret).verify(*self.partner.webhooks[-1])
            with session_on(backend.settings, erp.find_link(db, 1)) as session:
                assert session.context == {"company": 1}

    def leaks_into(self, backup):
        with ZipFile(backup) as archive:
            content = b"".join(map(archive.read, archive.namelist())).decode()
        return [word in content for word in (self.secret, PASSWORD.split()[-1], OLD, NEW)]


@pytest.fixture(scope="module")
def partner():
    with running_partner() as partner:
        yield partner


@pytest.fixture
def site(cli, monkeypatch, partner, spare_settings):
    site, spare = Installation(cli, monkeypatch, partner), spare_settings()
    site.set(database_url=spare.database_url, redis_url=spare.redis_url, allowed_hosts=partner.host)
    return site


def test_with_no_key_all_works_and_a_key_can_be_added_and_replaced(site, cli, tmp_path):
    site.fill()
    site.assert_secrets_work()
    assert "set ORDERTWIN_SECRET_KEY" in cli("migrate").err
    assert "holds unencrypted" in cli("backup", tmp_path / "plain.zip").err
    assert site.leaks_into(tmp_path / "plain.zip") == [True, True, False, False]

    site.set(secret_key=OLD)
    site.assert_secrets_work()
    assert site.status() == {"unencrypted": BOTH}
    assert (cli("migrate").err, site.status()) == ("", {"encrypted": BOTH})
    assert "Keep a copy of ORDERTWIN_SECRET_KEY" in cli("backup", tmp_path / "encrypted.zip").err
    assert not any(site.leaks_into(tmp_path / "encrypted.zip"))

    assert "first in ORDERTWIN_SECRET_KEY" in cli("secrets", "rotate").err
    site.set(secret_key=f"{NEW}, {OLD}")
    site.assert_secrets_work()
    assert cli("migrate").err == ""
    site.set(secret_key=NEW)
    site.assert_secrets_work()
    site.set(secret_key=OLD)
    assert site.status() == {"unreadable": BOTH}


def test_a_backup_opens_without_its_key_and_works_once_the_key_is_added(site, cli, spare_settings, tmp_path):
    site.set(secret_key=OLD)
    site.fill()
    cli("backup", tmp_path / "all.zip")
    (file := tmp_path / "secret.key").write_text(f"{NEW}\n")
    site.set(database_url=spare_settings().database_url, secret_key="", secret_key_file=file)
    restored = cli("restore", tmp_path / "all.zip")
    assert restored.status == 0 and all(words in restored.err for words in (*BOTH, f"last line to {file}"))
    with closing(Backend(Settings())) as backend:
        assert read_link(backend, "shop").user == "u"
        refused = site.deliver(backend)
        assert (refused.status, "a key that this installation lacks" in refused.error) == ("pending", True)
        with pytest.raises(UnreadableSecret, match="enter it again"):
            put_webhook(backend, "shop", "erp", site.hook, {})

    file.write_text(f"\ufeff{NEW}\r\n{OLD}\r\n", encoding="utf-8")
    site.assert_secrets_work()
    assert "2 secrets are encrypted with the new key" in cli("secrets", "rotate").out
    newest, *older = file.read_text().split()
    assert older == [NEW, OLD]
    file.write_text(newest)
    site.assert_secrets_work()


def test_only_the_embedded_postgres_gets_a_key_by_itself(tmp_path):
    file, embedded = tmp_path / "secret.key", Settings(data_dir=tmp_path, database_url=None)
    for other in ({"database_url": "postgresql://db.example"}, {"secret_key": OLD}):
        ensure_key_file(embedded.model_copy(update=other))
    assert not file.exists()
    ensure_key_file(embedded)
    stored = Keyring(embedded).encrypt("sesame")
    ensure_key_file(embedded)
    assert ("sesame" in stored, Keyring(embedded).decrypt(stored, "it")) == (False, "sesame")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize(("content", "cause"), [(None, "cannot be read"), ("\n", "empty"), ("sesame", "32")])
def test_a_faulty_key_file_is_no_reason_to_store_plain_text(tmp_path, content, cause):
    file = tmp_path / "key"
    if content:
        file.write_text(content)
    with pytest.raises(InvalidInput, match=cause):
        Keyring(Settings(secret_key_file=file))


def test_a_weak_key_is_refused_and_not_shown(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("ORDERTWIN_SECRET_KEY", "sesame")
    refusal = cli("migrate", "--data-dir", tmp_path).err
    assert "ORDERTWIN_SECRET_KEY: a key needs 32" in refusal and "sesame" not in refusal
