"""One real service for the whole session: embedded Postgres and Valkey, Celery workers and the API."""

from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from uuid import uuid4

import httpx
import pytest


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Has `url`, `settings` and `supervisor`. A test that kills a part starts a service of its own."""
    from app.runtime.service import running_service
    from app.settings import Settings
    from app.store.database import open_engine

    settings = Settings(
        data_dir=tmp_path_factory.mktemp("service"),
        database_url=None,
        redis_url=None,
        workers=1,
        work_niceness=0,
        worker_idle_seconds=0,
        source_folders=str(tmp_path_factory.getbasetemp()),
    )
    with running_service(settings, "127.0.0.1", 0) as running:
        # The data is thrown away, and flushing it on the way out can take half a minute.
        engine = open_engine(running.settings.database_url)
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.exec_driver_sql("ALTER SYSTEM SET fsync = off")
            db.exec_driver_sql("SELECT pg_reload_conf()")
        engine.dispose()
        yield running


@pytest.fixture(scope="session")
def client(service):
    with httpx.Client(base_url=service.url, trust_env=False, timeout=90) as client:
        yield client


@pytest.fixture(scope="session")
def backend(service):
    """For calling services and the store directly, on the database that the service uses."""
    from app.services.backend import Backend

    with closing(Backend(service.settings)) as backend:
        yield backend


@pytest.fixture
def twin(client):
    """The name of a new, empty twin."""
    name = f"twin-{uuid4().hex[:12]}"
    client.put(f"/v1/twins/{name}").raise_for_status()
    return name


@pytest.fixture(scope="session")
def run_job(client):
    """`run_job(twin, "quotes", json={...})` posts as httpx does, and returns the result or the error."""

    def run(twin, route, *, expect="succeeded", params=None, **body):
        response = client.post(f"/v1/twins/{twin}/{route}", params={"wait": 60, **(params or {})}, **body)
        for _ in range(10):  # on a first run the worker may still be compiling
            assert response.is_success, response.text
            job = response.json()
            if job["ended_at"]:
                break
            response = client.get(f"/v1/jobs/{job['id']}", params={"wait": 60})
        assert job["status"] == expect, job
        return job["result"] or job["error"]

    return run


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch):
    """`cli("quote", path, "--json")` runs a command in this process."""
    from app.cli import main

    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def spare_settings(service, backend):
    """`spare_settings(max_nodes=3)` names a new database with no tables, which no worker serves."""
    from sqlalchemy import make_url

    def execute(statement):
        with backend.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.exec_driver_sql(statement)

    def settings(**changes):
        name = f"spare_{uuid4().hex}"
        execute(f"CREATE DATABASE {name}")
        cleanup.callback(execute, f"DROP DATABASE {name} WITH (FORCE)")  # quicker than writing it out
        url = make_url(service.settings.database_url).set(database=name).render_as_string(False)
        return service.settings.model_copy(update={"database_url": url, **changes})

    with ExitStack() as cleanup:
        yield settings


@pytest.fixture(scope="session")
def spare_api(spare_settings):
    """`with spare_api(max_nodes=3) as (client, backend)` serves a database of its own, with no workers.

    For a test that makes an API key, which would lock every other test out of the shared service.
    """
    from threading import Thread

    from app.api.server import ApiServer
    from app.runtime.service import listen, url_of
    from app.services.backend import Backend
    from app.store.schema import migrate

    @contextmanager
    def serving(**changes):
        with closing(Backend(spare_settings(**changes))) as backend, listen("127.0.0.1", 0) as listener:
            migrate(backend.engine)
            server = ApiServer(backend)
            thread = Thread(target=server.run, args=([listener],))
            with httpx.Client(base_url=url_of(listener), trust_env=False, timeout=90) as client:
                thread.start()
                try:
                    yield client, backend
                finally:
                    server.should_exit = True
                    thread.join()

    return serving
