"""What may stand between the service and Postgres, on loopback: a real PgBouncer, or a link that drops."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from urllib.parse import quote

import pytest

from app.store.connections import connection_parameters
from tests.brokers import eventually, free_port

PGBOUNCER = shutil.which("pgbouncer", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
PASSWORD = "p@ss w/rd+%"


@contextmanager
def running_pgbouncer(embedded_url):
    """Yields a URL for the same database, through PgBouncer with its default settings and a password."""
    if not PGBOUNCER:
        pytest.skip("pgbouncer is not installed")
    target, port = connection_parameters(embedded_url), free_port()
    # It refuses to run as root, and must be able to open the socket of Postgres.
    owner = Path(target["host"]).stat()
    user = {"user": owner.st_uid, "group": owner.st_gid} if os.geteuid() == 0 else {}
    with TemporaryDirectory(dir="/tmp") as folder:
        os.chown(folder, owner.st_uid, -1)
        users, config = Path(folder, "users"), Path(folder, "pgbouncer.ini")
        users.write_text(f'"ordertwin" "{PASSWORD}"\n')
        config.write_text(
            f"[databases]\n* = host={target['host']}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {users}\n"
        )
        for file in (users, config):
            file.chmod(0o644)
        with subprocess.Popen([PGBOUNCER, "--quiet", config], **user) as process:

            def listens():
                assert process.poll() is None, "pgbouncer did not start"
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", port)) == 0

            try:
                eventually(listens)
                yield f"postgresql://ordertwin:{quote(PASSWORD, safe='')}@127.0.0.1:{port}/{target['dbname']}"
            finally:
                process.kill()


class DroppingProxy:
    """Forwards a port to the embedded Postgres. After `drop`, the open connections carry nothing more."""

    def __init__(self, embedded_url):
        target = connection_parameters(embedded_url)
        self._target = f"{target['host']}/.s.PGSQL.{target['port']}"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open, self._dropped = [], set()
        self.port = self._listener.getsockname()[1]
        self.url = f"postgresql://ordertwin@127.0.0.1:{self.port}/{target['dbname']}"
        Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket(socket.AF_UNIX)
                far.connect(self._target)
                self._open += [near, far]
                for ends in ((near, far), (far, near)):
                    Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if source not in self._dropped:
                    sink.sendall(data)
            if source not in self._dropped:
                sink.shutdown(socket.SHUT_WR)

    def drop(self):
        self._dropped = set(self._open)

    def close(self):
        for end in (self._listener, *self._open):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
