"""Database URLs, PgBouncer and dropped connections, against the real servers."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing, contextmanager
from threading import Event
from uuid import uuid4

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import func, select, text

from app.api.waiting import Waiters
from app.core.errors import InvalidInput
from app.services.backend import Backend
from app.store.connections import connection_parameters
from app.store.database import open_engine
from app.store.jobs import jobs
from app.store.jobs.notifications import count_workers, job_endings, register_worker
from app.store.schema import migrate, upgrade
from app.store.twins.twins import ensure_twin
from tests.brokers import eventually
from tests.proxies import DroppingProxy, running_pgbouncer


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:a%20b+c@db.example/orders?options=-c%20search_path%3Dx&application_name=a+b",
        "postgres://ann@one.example:5432,two.example:5433/orders?target_session_attrs=read-write",
        "postgresql://[::1]:5433,[::2]/orders?connect_timeout=20&keepalives_idle=5",
        "postgresql://%2Fvar%2Frun%2Fpostgresql/my%20orders",
        "postgresql://db.example:5432/orders?user=ann@corp&password=a%26b",
        "postgresql:///orders?host=/run/postgresql",
        "postgresql://",
    ],
)
def test_a_url_means_what_it_means_to_libpq(url):
    defaults = connection_parameters("postgresql://")
    assert connection_parameters(url) == defaults | conninfo_to_dict(url)


@pytest.mark.parametrize("password", ["a/b+c=", "100%", "a?b#c", "a:b", "p@ss"])
def test_a_password_need_not_be_encoded(password):
    found = connection_parameters(f"postgresql+psycopg://ann@corp:{password}@db.example:6432/orders")
    assert [found[name] for name in ("user", "password", "host")] == ["ann@corp", password, "db.example"]


@pytest.mark.parametrize(
    ("rest", "cause"), [("db/x?sslmod=require", "sslmod"), ("[::1/x?password=sesame", "IPv6")]
)
def test_a_faulty_url_is_named_without_its_password(rest, cause):
    with pytest.raises(InvalidInput, match=f"ORDERTWIN_DATABASE_URL.*{cause}") as refusal:
        open_engine(f"postgresql://ann:sesame@{rest}")
    assert "sesame" not in str(refusal.value)


@contextmanager
def opened(url):
    engine = open_engine(url)
    try:
        yield engine
    finally:
        engine.dispose()


@pytest.fixture(scope="module")
def settings(spare_settings):
    settings = spare_settings()
    with opened(settings.database_url) as engine:
        migrate(engine)
    return settings


@pytest.fixture
def direct(settings):
    with opened(settings.database_url) as engine:
        yield engine


@pytest.fixture
def proxy(settings):
    with closing(DroppingProxy(settings.database_url)) as proxy:
        yield proxy


def announce(engine):
    with engine.begin() as db:
        db.execute(select(func.pg_notify(jobs.ENDINGS, str(job_id := uuid4()))))
    return job_id


def assert_every_connection_works(url):
    """Those of the pool, a worker's presence, and the one that listens."""

    def workers():
        with engine.begin() as db:
            return count_workers(db, "quotes")

    async def hear():
        async with aclosing(job_endings(url)) as endings:
            assert await anext(endings) is None
            assert announce(engine) == await anext(endings)

    leaving = Event()
    with opened(url) as engine, ThreadPoolExecutor() as pool:
        with engine.connect() as db:
            db.rollback()
            assert [db.scalar(text(f"SHOW {name}")) for name in ("timezone", "jit")] == ["UTC", "off"]
        asyncio.run(hear())
        presence = pool.submit(register_worker, url, ["quotes"], leaving)
        try:
            eventually(lambda: presence.done() or workers() == 1)
        finally:
            leaving.set()
        presence.result()
        eventually(lambda: workers() == 0)


def test_pgbouncer_lets_every_connection_in_and_its_refusal_is_quoted(settings, cli, monkeypatch):
    with running_pgbouncer(settings.database_url) as url:
        assert_every_connection_works(url)
        monkeypatch.setenv("ORDERTWIN_DATABASE_URL", f"{url}?options=-cno_such%3D1")
        refusal = cli("migrate").err
    assert "unsupported startup parameter" in refusal and "password" not in refusal


def test_a_url_may_name_several_hosts_and_options_with_spaces(proxy, tmp_path):
    absent = str(tmp_path).replace("/", "%2F")
    url = proxy.url.replace("@", f"@{absent}:5432,") + "?options=-c%20timezone%3DAsia/Tokyo"
    assert_every_connection_works(url)


def test_tables_go_to_the_urls_search_path_unless_that_would_hide_older_ones(spare_settings):
    url = spare_settings().database_url
    with opened(url) as plain, opened(f"{url}&options=-csearch_path%3Dx") as engine:
        with pytest.raises(InvalidInput, match=r"no schema of the search_path \(x\)"):
            migrate(engine)
        with plain.begin() as db:
            db.execute(text("CREATE SCHEMA x"))
            upgrade(db, "revisions")
        with pytest.raises(InvalidInput, match="has its tables in the schema public"):
            migrate(engine)
        migrate(plain)
        migrate(engine)
        with engine.begin() as db:
            ensure_twin(db, "ours")
            assert [db.scalar(text(f"SELECT count(*) FROM {s}.twins")) for s in ("x", "public")] == [1, 0]


@pytest.fixture
def impatient(monkeypatch):
    for module in ("app.store.connections", "app.store.jobs.notifications"):
        monkeypatch.setattr(f"{module}.PING_SECONDS", 0.3)


def test_the_pool_replaces_a_connection_that_was_dropped_silently(proxy, impatient):
    def server_process():
        with engine.begin() as db:
            return db.scalar(select(func.pg_backend_pid()))

    with opened(proxy.url) as engine:
        before = server_process()
        proxy.drop()
        assert server_process() != before


def test_listening_fails_after_a_silent_drop(proxy, impatient):
    async def listen():
        async with aclosing(job_endings(proxy.url)) as endings, asyncio.timeout(60):
            await anext(endings)
            proxy.drop()
            await anext(endings)

    with pytest.raises(psycopg.OperationalError):
        asyncio.run(listen())


def test_a_waiter_finds_its_jobs_end_with_no_notification(settings, direct, monkeypatch):
    monkeypatch.setattr("app.api.waiting._POLL_EVERY", 0.05)
    with direct.begin() as db:
        job, _ = jobs.add_job(db, ensure_twin(db, "t").id, "quote", "quotes", "{}", None, None)

    async def wait(backend):
        waiting = asyncio.create_task(Waiters(backend).wait_for(job.id, 3600))
        assert not (await asyncio.wait([waiting], timeout=0.2))[0]
        with direct.begin() as db:
            db.execute(jobs.jobs.update().values(status="cancelled", ended_at=func.now()))
        return await asyncio.wait_for(waiting, 60)

    with closing(Backend(settings)) as backend:
        assert asyncio.run(wait(backend)).status == "cancelled"
