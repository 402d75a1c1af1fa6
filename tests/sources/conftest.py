"""Sources on real servers, which the tests start on loopback. `make test-sources` installs their clients."""

import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.following import Follower


@pytest.fixture(scope="session")
def api(spare_api):
    with spare_api(allowed_hosts="127.0.0.1,localhost") as served:
        yield served


@pytest.fixture
def follower(api):
    return Follower(*api)


@pytest.fixture(scope="session")
def program():
    """The path of a program that Debian's `package` has."""

    def find(name, package):
        if not (path := shutil.which(name) or shutil.which(name, path="/usr/sbin")):
            pytest.fail(f"there is no {name} on PATH; on Debian: apt-get install {package}", pytrace=False)
        return path

    return find


@pytest.fixture(scope="session")
def listening(tmp_path_factory):
    """`with listening(command, port)` runs a server, from when it takes connections."""

    @contextmanager
    def run(command, port, **options):
        log = tmp_path_factory.mktemp("server") / "log"
        with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out, **options) as server:
            try:
                for _ in range(600):
                    with socket.socket() as probe:
                        if not probe.connect_ex(("127.0.0.1", port)):
                            break
                    assert server.poll() is None, log.read_text()
                    time.sleep(0.1)
                yield
            finally:
                server.kill()

    return run
