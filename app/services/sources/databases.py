"""Connects to the database of an `sql` source."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import Any

from sqlalchemy import URL, Connection, NullPool, create_engine, exc, make_url

from app.core.errors import InvalidInput
from app.services.outbound import allowed_addresses, require_allowed_host
from app.services.problems import NotYet
from app.services.sources.documents import Source
from app.services.sources.tables import Budget, SourceFailed, local_path
from app.settings import Settings
from app.store.database import cause_of
from app.store.source_databases import DIALECTS, Dialect, limit_session

_CONNECT_SECONDS = 10


def database_address(settings: Settings, source: Source) -> tuple[Dialect, URL]:
    """The source's URL with our driver and its login, if the operator allows it."""
    try:
        url = make_url(source.url)
        dialect = DIALECTS[url.get_backend_name()]
    except (exc.ArgumentError, ValueError, KeyError):
        raise InvalidInput(
            "the URL must be postgresql://, mysql://, mssql:// or oracle:// with HOST:PORT/DATABASE, "
            "or sqlite:/// with a path"
        ) from None
    for option, value in url.query.items():
        if option not in dialect.options or not isinstance(value, str):
            known = ", ".join(dialect.options) or "none"
            raise InvalidInput(f"the URL cannot have the option {option!r}; it may have {known}, each once")
        if option in ("sslrootcert", "ssl_ca") and (option, value) != ("sslrootcert", "system"):
            local_path(settings, value)
    if url.get_backend_name() == "sqlite":
        path = local_path(settings, "/" + (url.database or "").lstrip("/"))
        return dialect, URL.create(dialect.driver, database=str(path))
    if not url.host:
        raise InvalidInput("the URL must name the database's host")
    port = dialect.port if url.port is None else url.port
    require_allowed_host(settings, url.host, port)
    return dialect, url.set(dialect.driver, source.user, source.password, port=port)


@contextmanager
def connect_database(
    settings: Settings, source: Source, budget: Budget, *, read_only: bool = True
) -> Iterator[Connection]:
    """One transaction, which is rolled back unless the caller commits it.

    The database's errors leave as `SourceFailed`, so that none is taken for an outage of our own.
    """
    dialect, url = database_address(settings, source)
    try:
        options = _engine_options(settings, url, budget.seconds_left(), read_only)
        engine = create_engine(url, poolclass=NullPool, hide_parameters=True, **options)
        with engine.connect() as db:
            limit_session(db, budget.seconds_left(), read_only)
            yield db
    except ImportError:
        raise NotYet(f"the database's driver is missing; install ordertwin[{dialect.extra}]") from None
    except (exc.SQLAlchemyError, ConnectionError) as error:
        budget.seconds_left()  # which says it better, if that was the cause
        raise SourceFailed(source.without_secrets(f"the database failed: {cause_of(error)}")) from None


def _engine_options(settings: Settings, url: URL, seconds: float, read_only: bool) -> dict[str, Any]:
    if not (url.host and url.port):
        file = f"{local_path(settings, url.database or '').as_uri()}?mode={'ro' if read_only else 'rw'}"
        return {"creator": lambda: sqlite3.connect(file, min(seconds, _CONNECT_SECONDS), uri=True)}
    address = allowed_addresses(settings, url.host, url.port)
    patience, limit = ceil(min(seconds, _CONNECT_SECONDS)), ceil(seconds) + 1
    arguments: dict[str, dict[str, Any]] = {
        "postgresql": {
            "host": ",".join([url.host] * len(address)),
            "hostaddr": ",".join(address),
            "connect_timeout": patience,
            "keepalives_idle": 30,
            "application_name": "ordertwin",
            "client_encoding": "utf8",
            # What this machine logs in with elsewhere is not the source's to use.
            "password": url.password or "",
            "passfile": "/nonexistent",
            "sslcertmode": "disable",
            "gssencmode": "disable",
        },
        # A certificate that is checked for its name needs the name. Otherwise the checked address counts.
        "mysql": {"connect_timeout": patience, "read_timeout": limit, "write_timeout": limit}
        | ({} if "ssl_verify_identity" in url.query else {"host": min(address, key=lambda a: ":" in a)}),
        "mssql": {"login_timeout": patience, "timeout": limit},
        "oracle": {"tcp_connect_timeout": patience},
    }
    return {"connect_args": arguments[url.get_backend_name()]}
