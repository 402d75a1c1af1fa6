"""SFTP on AsyncSSH's server, and S3 on Moto."""

import asyncio
import os
from functools import partial
from threading import Thread

import asyncssh
import boto3
import pytest
from moto.server import ThreadedMotoServer

from tests.brokers import free_port
from tests.following import PASSWORD, order_rows

TABLES = {"orders": "orders*.csv"}


def export(count):
    return "\n".join(
        ["Order,Order Date,Ship Date", *(f"{a},{b},{c or ''}" for a, b, c, _ in order_rows(count))]
    )


@pytest.fixture
def sftp(tmp_path):
    """A source that lacks its login and the host key; then these, and the passwords that the server heard."""
    host_key, user_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    heard, loop = [], asyncio.new_event_loop()

    class Logins(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, _, password):
            heard.append(password)
            return password == PASSWORD

    async def start():
        return await asyncssh.listen(
            "127.0.0.1",
            server_factory=Logins,
            server_host_keys=[host_key],
            authorized_client_keys=asyncssh.import_authorized_keys(user_key.export_public_key().decode()),
            sftp_factory=partial(asyncssh.SFTPServer, chroot=bytes(tmp_path)),
        )

    (tmp_path / "out box").mkdir()
    for name, count in (("orders [b].csv", 20), ("orders [a].csv", 30), ("orders.csv.part", 40)):
        (tmp_path / "out box" / name).write_text(export(count))
        os.utime(tmp_path / "out box" / name, (count, count))
    server = loop.run_until_complete(start())
    Thread(target=loop.run_forever, daemon=True).start()
    source = {"type": "files", "url": f"sftp://ann@127.0.0.1:{server.get_port()}/out box", "tables": TABLES}
    yield source, host_key.get_fingerprint(), user_key, heard
    loop.call_soon_threadsafe(server.close)
    loop.call_soon_threadsafe(loop.stop)


def test_sftp_tells_its_password_only_to_the_stated_server(follower, sftp):
    source, fingerprint, _, heard = sftp
    for stated in (None, "SHA256:another"):
        follower.put(**source, password=PASSWORD, host_key=stated)
        assert fingerprint in follower.failure() and heard == []
    follower.put(**source, password="wrong", host_key=fingerprint)
    assert "Authentication failed" in follower.failure()
    follower.put(**source, password=PASSWORD, host_key=fingerprint)
    assert follower.pull()["files"] == {"orders": "orders [a].csv"} and len(follower.steps()) == 30
    assert follower.pull()["orders"] is None


def test_sftp_takes_a_key_with_a_passphrase(follower, sftp):
    source, fingerprint, key, heard = sftp
    source |= {
        "host_key": fingerprint,
        "private_key": key.export_private_key(
            passphrase="open up", rounds=1, ignore_few_rounds=True
        ).decode(),
    }
    assert "PRIVATE" not in str(follower.put(**source))
    assert "passphrase" in follower.failure()
    follower.put(**source, password="open up")
    assert follower.pull()["orders"]["orders"] == 30 and heard == []


def test_s3(follower, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{port}"
        s3 = boto3.client(
            "s3", "us-east-1", endpoint_url=endpoint, aws_access_key_id="a", aws_secret_access_key="b"
        )
        s3.create_bucket(Bucket="erp")
        s3.put_object(Bucket="erp", Key="out/orders 1.csv", Body=export(20))
        source = {"type": "files", "url": "s3://erp/out", "tables": TABLES, "endpoint_url": endpoint}
        follower.put(**source, user="a", password=PASSWORD)
        assert follower.pull()["orders"]["orders"] == 20 and follower.pull()["orders"] is None
        s3.put_object(Bucket="erp", Key="out/orders 2.csv", Body=export(30))
        assert follower.pull()["orders"]["changes"]["added"] == 10

        # The machine's own credentials are not the source's.
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "a")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "b")
        follower.put(**source)
        assert "Forbidden" in follower.failure()
        follower.put(**source | {"url": "s3://other"}, user="a", password=PASSWORD)
        assert "does not exist" in follower.failure()
        assert (
            "ALLOWED_HOSTS"
            in follower.put(422, **source | {"endpoint_url": f"http://127.0.0.2:{port}"})["detail"]
        )
    finally:
        server.stop()
