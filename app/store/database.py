"""The Postgres engine, and the SQLAlchemy metadata that all tables share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import psycopg
from sqlalchemy import Connection, DateTime, Engine, MetaData, create_engine, exc, make_url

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

# Backups hold instants as text. Compiling a query just in time takes longer than running any of ours.
_SESSION = "-c timezone=UTC -c datestyle=ISO -c jit=off"


def open_engine(url: str) -> Engine:
    return create_engine(
        make_url(url).set(drivername="postgresql+psycopg"),
        pool_pre_ping=True,
        pool_size=5,
        max_overflow=15,
        hide_parameters=True,
        # A prepared statement keeps the plan that it got while its tables were still empty.
        connect_args={"options": _SESSION, "connect_timeout": 5, "prepare_threshold": None},
    )


def answers(engine: Engine) -> bool:
    """Whether Postgres accepts a connection."""
    try:
        engine.connect().close()
    except DATABASE_AWAY:
        return False
    return True


def libpq_url(engine: Engine) -> str:
    """For a connection outside the pool. It holds the password, so it is never logged."""
    return engine.url.set(drivername="postgresql").render_as_string(hide_password=False)


def driver_of(db: Connection) -> psycopg.Connection[Any]:
    return cast(psycopg.Connection[Any], db.connection.driver_connection)


@contextmanager
def repeatable_read(engine: Engine) -> Iterator[Connection]:
    """A transaction whose reads all see the same data, whatever is written meanwhile."""
    with engine.connect().execution_options(isolation_level="REPEATABLE READ") as db, db.begin():
        yield db
