"""`ordertwin serve` as a user runs it: a process of its own, on a data folder of its own."""

import json
import re
import signal
import stat
import subprocess
from contextlib import closing, contextmanager, suppress

import httpx
import psutil
import pytest

from app.runtime.supervisor import Supervisor, python_program
from app.settings import Settings

EVENT = {"order_id": "kept", "activity": "Pack", "completed_at": "2026-01-05T09:00:00Z"}


@pytest.fixture(autouse=True)
def no_external_servers(monkeypatch):
    for name in ("ORDERTWIN_DATABASE_URL", "ORDERTWIN_REDIS_URL"):
        monkeypatch.delenv(name, raising=False)


@contextmanager
def serving(data_dir, *flags, until):
    """The process, a client, and what it printed up to the line with `until`."""
    program = python_program("serve", Settings(data_dir=data_dir, workers=1), "app", "serve", "--port", "0")
    process = psutil.Popen([*program.command, *flags], stdout=subprocess.PIPE, text=True, **program.options)
    try:
        printed = ""
        while until not in printed:
            line = process.stdout.readline()
            assert line, printed
            printed += line
        url = re.search(r"ready at (\S+),", printed)[1]
        with closing(httpx.Client(base_url=url, trust_env=False, timeout=90)) as client:
            yield process, client, printed
    finally:
        if process.poll() is None:
            process.terminate()
        process.wait()
        process.stdout.close()


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@pytest.mark.slow
def test_the_demo_quotes_survives_a_crash_and_stops_whole(tmp_path, cli):
    home = tmp_path / ("a long name with spaces " * 5)  # longer than a socket's path may be
    home.mkdir(mode=0o700)
    data_dir = home / "data"
    try:
        with serving(data_dir, "--demo", until="curl") as (first, client, printed):
            assert "Promise it for" in printed
            assert client.post(printed.split()[-1]).json()["result"]["promise_at"]
            (api,) = (child for child in first.children() if "app.api.server" in child.cmdline())
            libraries = " ".join(part.path for part in api.memory_maps()) if psutil.LINUX else "polars"
            assert "polars" in libraries and "llvmlite" not in libraries and "ortools" not in libraries
            assert "another Ordertwin" in cli("serve", "--port", 0, "--data-dir", data_dir).err
            client.put("/v1/twins/ours")
            client.post("/v1/twins/ours/events", json={"events": [EVENT]}).raise_for_status()
            orphans = first.children(recursive=True)
            first.kill()
            for child in json.loads((data_dir / "processes.json").read_text()):
                if child["name"] == "Postgres":
                    psutil.Process(child["pid"]).kill()

        with serving(data_dir, until="ready at") as (second, client, printed):
            assert "compiles" not in printed
            assert not alive(orphans)
            assert client.get("/v1/twins/ours/events").json()["events"][0]["order_id"] == "kept"
            assert client.post("/v1/twins/demo/quotes").json()["status"] == "succeeded"
            parts, run = second.children(recursive=True), (data_dir / "run").readlink()
            second.send_signal(signal.SIGINT)
            assert second.wait() == 0
        assert not alive(parts) and not run.exists()
        assert stat.S_IMODE(home.stat().st_mode) == 0o700
    finally:
        Supervisor(data_dir).stop()


def test_a_data_folder_of_another_postgres_is_refused_untouched(tmp_path, cli):
    cluster = tmp_path / "postgres" / "data"
    cluster.mkdir(parents=True)
    (cluster / "PG_VERSION").write_text("16\n")

    def looks():
        return {path: (path.stat().st_ctime_ns, path.stat().st_uid) for path in cluster.parent.rglob("*")}

    before = looks()
    assert "data of Postgres 16" in cli("migrate", "--data-dir", tmp_path).err
    assert looks() == before


def test_with_no_key_the_api_refuses_to_listen_beyond_loopback(service, cli, monkeypatch):
    def listen(*_):
        raise AssertionError("it was about to listen")

    monkeypatch.setattr("app.cli.commands.api.listen", listen)
    monkeypatch.setattr("app.runtime.service.listen", listen)
    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", service.settings.database_url)
    monkeypatch.setenv("ORDERTWIN_REDIS_URL", service.settings.redis_url)
    for command in ("api", "serve"):
        outcome = cli(command, "--host", "0.0.0.0", "--data-dir", service.settings.data_dir / "other")
        assert outcome.status == 1 and "ordertwin keys create" in outcome.err
