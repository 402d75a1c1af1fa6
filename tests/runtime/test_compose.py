"""The commands of docker-compose.yml, as separate processes against servers with ports and passwords."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from secrets import token_hex

import httpx
import pytest
import yaml

from app.examples import example_model
from app.runtime.folders import run_folder
from app.runtime.postgres import MAJOR_VERSION, postgres_program
from app.runtime.supervisor import Supervisor
from app.runtime.valkey import valkey_program
from app.settings import Settings
from app.store.database import answers, open_engine

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
OURS = {name: service for name, service in SERVICES.items() if "env_file" in service}
PASSWORD = token_hex(16)


def variables_of(service, own=""):
    """By Compose's rules: a later file wins, and `environment` wins over all. `own` is ordertwin.env."""
    texts = [(ROOT / file).read_text() if isinstance(file, str) else own for file in service["env_file"]]
    lines = re.sub(r"\$\{\w+_PASSWORD.*?\}", PASSWORD, "\n".join(texts))
    return dict(re.findall(r"^(\w+)=(.*)$", lines, re.MULTILINE)) | service.get("environment", {})


def test_the_operators_settings_override_the_bundled_servers():
    own = {f"ORDERTWIN_{name}_URL": "elsewhere" for name in ("DATABASE", "REDIS", "MQTT")}
    for service in OURS.values():
        variables = variables_of(service, "\n".join(map("=".join, own.items())))
        assert variables.items() >= own.items()
        assert PASSWORD not in str(variables)


def test_one_image_is_built_on_every_start_and_none_is_pulled_in_its_place():
    assert len({service["image"] for service in OURS.values()}) == 1
    assert [name for name, service in SERVICES.items() if "build" in service] == ["migrate"]
    for name, service in OURS.items():
        assert service["pull_policy"] == ("build" if name == "migrate" else "never")
        assert name == "migrate" or "migrate" in service["depends_on"]


def test_the_compose_file_is_safe_by_default(cli):
    assert not re.search(r"PASSWORD:?-[^}]", COMPOSE)
    assert SERVICES["postgres"]["image"] == f"postgres:{MAJOR_VERSION}"
    published = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert all(":-127.0.0.1:" in port for port in published)
    assert all("healthcheck" in service for service in SERVICES.values())
    settings = {f"ORDERTWIN_{name.upper()}" for name in Settings.model_fields}
    for service in OURS.values():
        assert variables_of(service).keys() <= settings
        assert cli(*service["command"], "--help").status == 0
    assert re.findall(r"^USER (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE) == ["10001"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def environment(tmp_path):
    """That of the compose file, for a Postgres and a Valkey on loopback."""
    postgres_port, redis_port = free_port(), free_port()
    with ExitStack() as cleanup:
        run, supervisor = cleanup.enter_context(run_folder(tmp_path)), Supervisor(tmp_path)
        cleanup.callback(supervisor.stop)
        postgres, valkey = postgres_program(tmp_path, run, cleanup), valkey_program(tmp_path, run)
        (run / "hba").write_text("local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n")
        (run / "hba").chmod(0o644)
        flags = ["--listen_addresses=127.0.0.1", f"--port={postgres_port}", f"--hba_file={run}/hba"]
        flags += SERVICES["postgres"]["command"][1:]
        supervisor.start(replace(postgres, command=[*postgres.command, *flags]))
        flags = ["--bind", "127.0.0.1", "--port", str(redis_port), "--requirepass", PASSWORD]
        supervisor.start(replace(valkey, command=[*valkey.command, *flags]))
        engine = open_engine(f"postgresql://ordertwin@/postgres?host={run}/postgres&port={postgres_port}")
        supervisor.wait_until(lambda: answers(engine))
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.exec_driver_sql(f"ALTER ROLE ordertwin PASSWORD '{PASSWORD}'")
            db.exec_driver_sql("CREATE DATABASE ordertwin")
        engine.dispose()
        text = json.dumps(variables_of(OURS["api"]))
        text = text.replace("@postgres:5432", f"@127.0.0.1:{postgres_port}")
        yield json.loads(text.replace("@redis:6379", f"@127.0.0.1:{redis_port}"))


class Container:
    def __init__(self, service, environment, folder):
        folder.mkdir()
        self.service, self.folder, self.log = service, folder, folder / "log"
        own = {
            "ORDERTWIN_HEARTBEAT_FILE": str(folder / "heartbeat"),
            "ORDERTWIN_LOG_LEVEL": "INFO",
            "ORDERTWIN_WORK_NICENESS": "0",
        }
        self.environment = os.environ | environment | own | {"PYTHONPATH": str(ROOT)}
        command = [{"0.0.0.0": "127.0.0.1", "8000": "0"}.get(word, word) for word in service["command"]]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "app", *command],
                env=self.environment,
                stdout=subprocess.PIPE,
                stderr=log,
            )

    def is_healthy(self):
        assert self.process.poll() is None, self.log.read_text()
        check = self.service["healthcheck"]["test"][1].replace("$$", "$")
        return subprocess.run(["sh", "-c", check], env=self.environment, capture_output=True).returncode == 0

    def lines(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]

    def end(self):
        self.process.kill()
        self.process.communicate()


def until(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.mark.slow
def test_embedded_data_moves_to_a_deployment_whose_workers_come_and_go(
    environment, service, client, twin, run_job, cli, tmp_path, monkeypatch
):
    base = f"/v1/twins/{twin}"
    client.put(f"{base}/model", json=example_model("order-to-cash").model_dump(mode="json"))
    question = {"as_of": "2026-01-05T09:00:00Z", "replications": 50}
    quote = run_job(twin, "quotes", json=question)
    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", service.settings.database_url)
    assert cli("backup", tmp_path / "all.zip").status == 0
    assert "exists" in cli("backup", tmp_path / "all.zip").err

    monkeypatch.setenv(
        "ORDERTWIN_DATABASE_URL", environment["ORDERTWIN_DATABASE_URL"].replace(PASSWORD, f"{PASSWORD}x")
    )
    refused = cli("migrate")
    assert refused.status == 1 and "password" in refused.err and PASSWORD not in refused.err
    monkeypatch.setenv("ORDERTWIN_DATABASE_URL", environment["ORDERTWIN_DATABASE_URL"])
    assert cli(*OURS["migrate"]["command"]).status == cli("restore", tmp_path / "all.zip").status == 0
    key = cli("keys", "create", "operator", "--role", "admin").out.strip()

    with ExitStack() as cleanup:
        names = ["api", "quotes", "scheduler", *["worker"] * OURS["worker"]["deploy"]["replicas"]]
        parts = []
        for number, name in enumerate(names):
            parts.append(Container(OURS[name], environment, tmp_path / f"{name}{number}"))
            cleanup.callback(parts[-1].end)
        api, _, _, *workers = parts
        url = api.process.stdout.readline().split()[-1].decode()
        there = httpx.Client(base_url=url, headers={"X-API-Key": key}, trust_env=False, timeout=600)
        cleanup.enter_context(there)
        until(lambda: all(part.is_healthy() for part in parts[1:]))
        assert there.post(f"{base}/quotes", json=question).json()["result"] == quote

        long = there.post(f"{base}/forecasts", json={"horizon": "P365D", "replications": 100_000}).json()[
            "id"
        ]

        def holders():
            return [w for w in workers for line in w.lines() if line.get("job_id") == long]

        (first, *_) = until(holders)
        first.process.terminate()
        assert first.process.wait() == 0
        (second,) = until(lambda: set(holders()) - {first})
        assert "attempt 1" in next(line for line in second.lines() if line.get("job_id") == long)["message"]

        with socket.create_connection(("127.0.0.1", there.base_url.port)) as waiting:
            waiting.sendall(
                f"GET /v1/jobs/{long}?wait=60 HTTP/1.1\r\nHost: a\r\nX-API-Key: {key}\r\n\r\n".encode()
            )
            assert there.get("/health/ready").is_success
            for part in parts:
                part.process.terminate()
            assert waiting.recv(100).split()[1] == b"200"
        assert all(part.process.wait() in (0, -15) for part in parts)
        logs = json.dumps([part.lines() for part in parts])
        assert PASSWORD not in logs and key not in logs and "ERROR" not in logs
