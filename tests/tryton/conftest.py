"""A real Tryton server, and a service that may call it. `make test-erp` runs these tests."""

from itertools import count

import pytest

from app.erp.tryton.sales import TrytonErp
from app.runtime.service import running_service
from app.settings import Settings
from benchmarks.tryton import YEARS, sandbox
from tests.erp.shop import SHOP

_years = count(YEARS.start)


@pytest.fixture(scope="session")
def tryton():
    with sandbox() as server:
        yield server


@pytest.fixture(scope="session")
def session(tryton):
    with tryton.session() as session:
        yield session


@pytest.fixture
def erp(session):
    erp = TrytonErp(session)
    erp.provide(SHOP)
    return erp


@pytest.fixture
def year():
    """One of the test's own, since Tryton posts a year's invoices only in the order of their dates."""
    return next(_years)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    settings = Settings(
        data_dir=tmp_path_factory.mktemp("service"),
        database_url=None,
        redis_url=None,
        workers=1,
        allowed_hosts="127.0.0.1",
    )
    with running_service(settings, "127.0.0.1", 0) as running:
        yield running
