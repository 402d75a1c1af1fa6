"""The Postgres engine, and the SQLAlchemy metadata that all tables share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import psycopg
from sqlalchemy import URL, Connection, DateTime, Engine, MetaData, create_engine, event, exc

from app.store.connections import connection_parameters, responds

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_pk",
        "fk": "%(table_name)s_%(column_0_name)s_fk",
        "uq": "%(table_name)s_%(column_0_N_name)s_uq",
        "ix": "%(table_name)s_%(column_0_N_name)s_ix",
    }
)
Timestamp = DateTime(timezone=True)

DATABASE_AWAY = (exc.OperationalError, exc.TimeoutError, psycopg.OperationalError)
"""The errors after which the same call may well succeed."""

# Backups hold instants as text, and a binary COPY sends text as UTF-8. Compiling a query just in time takes
# longer than running any of ours.
_SESSION = "SET timezone = 'UTC'; SET datestyle = 'ISO'; SET client_encoding = 'UTF8'; SET jit = off"


def open_engine(url: str) -> Engine:
    parameters = connection_parameters(url)
    engine = create_engine(
        URL.create("postgresql+psycopg", database=parameters.get("dbname")),
        pool_pre_ping=True,
        pool_size=5,
        max_overflow=15,
        hide_parameters=True,
        # Whatever the server's default: one who has waited for a lock must see what its holder wrote.
        isolation_level="READ COMMITTED",
        # A prepared statement keeps the plan that it got while its tables were still empty.
        connect_args=parameters | {"prepare_threshold": None},
    )
    engine.dialect.do_ping = responds  # type: ignore[method-assign, assignment]
    event.listen(engine, "connect", _set_up_session, insert=True)
    return engine


def _set_up_session(connection: psycopg.Connection[Any], _: object) -> None:
    """Not through the startup parameter `options`, which PgBouncer refuses and the URL may need."""
    connection.execute(_SESSION)
    connection.commit()


def cause_of(error: Exception) -> str:
    """One of `DATABASE_AWAY` in the words of libpq or the server, which never quote the password."""
    return " ".join(str(getattr(error, "orig", error)).split())


def why_unreachable(engine: Engine) -> str | None:
    try:
        engine.connect().close()
    except DATABASE_AWAY as error:
        return cause_of(error)
    return None


def answers(engine: Engine) -> bool:
    """Whether Postgres accepts a connection."""
    return why_unreachable(engine) is None


def driver_of(db: Connection) -> psycopg.Connection[Any]:
    return cast(psycopg.Connection[Any], db.connection.driver_connection)


@contextmanager
def repeatable_read(engine: Engine) -> Iterator[Connection]:
    """A transaction whose reads all see the same data, whatever is written meanwhile."""
    with engine.connect().execution_options(isolation_level="REPEATABLE READ") as db, db.begin():
        yield db
