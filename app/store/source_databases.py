"""What is said to other systems' databases: each dialect's limits, and what wraps a user's query."""

import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from math import ceil
from time import monotonic
from typing import Any

from sqlalchemy import Connection, Row, Select, column, distinct, func, literal_column, select, text
from sqlalchemy.sql import Executable, Subquery

_ROWS_AT_ONCE = 10_000
_PARAMETER = re.compile(r"(?<![:\w\\]):(?=\w+(?![:\w]))")


@dataclass(frozen=True)
class Dialect:
    driver: str
    port: int
    extra: str | None
    """The extra of this package that installs the driver."""
    options: tuple[str, ...]
    """What a URL may set. Any other option could name another host, a file or a program."""


_POSTGRES = Dialect("postgresql+psycopg", 5432, None, ("sslmode", "sslrootcert", "options"))
_MYSQL = Dialect(
    "mysql+pymysql", 3306, "mysql", ("charset", "ssl_ca", "ssl_verify_cert", "ssl_verify_identity")
)
DIALECTS = {
    "postgresql": _POSTGRES,
    "postgres": _POSTGRES,
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "mssql": Dialect("mssql+pymssql", 1433, "mssql", ("charset", "tds_version", "encryption")),
    "oracle": Dialect("oracle+oracledb", 1521, "oracle", ("service_name",)),
    "sqlite": Dialect("sqlite+pysqlite", 0, None, ()),
}


def limit_session(db: Connection, seconds: float, read_only: bool) -> None:
    """Has the server stop a statement after `seconds`. With `read_only`, all queries see one instant.

    SQL Server has no such transaction, and takes its time limit when it connects.
    """
    driver: Any = db.connection.driver_connection
    milliseconds, reading = ceil(1000 * seconds), []
    match db.dialect.name:
        case "postgresql":
            db.exec_driver_sql(f"SET LOCAL statement_timeout = {milliseconds}")
            reading = ["SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"]
        case "mysql":
            is_mariadb = "MariaDB" in driver.get_server_info()
            limit = (
                f"max_statement_time = {milliseconds / 1000}"
                if is_mariadb
                else f"max_execution_time = {milliseconds}"
            )
            db.exec_driver_sql(f"SET SESSION {limit}")
            reading = ["SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", "BEGIN"]
        case "oracle":
            driver.call_timeout = milliseconds
            reading = ["SET TRANSACTION READ ONLY"]
        case "sqlite":
            end = monotonic() + seconds
            driver.set_progress_handler(lambda: monotonic() > end, 10_000)
            driver.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # which would open any file
            reading = ["BEGIN"]
    for statement in reading if read_only else ():
        db.exec_driver_sql(statement)


def whole(query: str) -> Executable:
    """A user's query, in which a colon marks no parameter."""
    return text(_literal(query))


def _literal(query: str) -> str:
    return _PARAMETER.sub(r"\\:", query.strip().rstrip(";")) + "\n"  # it may end with a comment


def _wrapped(query: str, name: str, *headers: str) -> Subquery:
    return text(_literal(query)).columns(*map(column, headers)).subquery(name)


def of_changed_orders(query: str, orders: str, order: str, changed: str, since: object) -> Select[Any]:
    """The rows of `query` whose column `order` names one that `orders` says has `changed` since then."""
    rows, changes = _wrapped(query, "source_rows", order), _wrapped(orders, "changes", order, changed)
    ids = select(changes.c[order]).where(changes.c[changed] >= since)
    return select(literal_column("*")).select_from(rows).where(rows.c[order].in_(ids))


def count_orders(db: Connection, orders: str, order: str) -> int:
    """How many values the column `order` has."""
    return db.execute(select(func.count(distinct(_wrapped(orders, "orders", order).c[order])))).scalar_one()


def headers_of(db: Connection, query: str) -> list[str]:
    """The query's columns, without its rows."""
    empty: Select[Any] = (
        select(literal_column("*")).select_from(_wrapped(query, "source_rows")).where(text("1 = 0"))
    )
    with db.execute(empty) as result:
        return list(result.keys())


def stream(db: Connection, statement: Executable) -> Iterator[Sequence[Row[Any]]]:
    """In batches, through a cursor on the server."""
    with db.execute(statement, execution_options={"stream_results": True}) as result:
        yield from result.partitions(_ROWS_AT_ONCE)


def parameters_of(statement: str) -> set[str]:
    """The names after a colon in a user's statement."""
    return set(text(statement).compile().params)


def assigned_columns(statement: str) -> list[str]:
    """Those on the left in its SET clause, without their table and quotes."""
    bare = re.sub(r"'[^']*'|--[^\n]*|/\*.*?\*/", " ", statement, flags=re.DOTALL)
    while (flatter := re.sub(r"\([^()]*\)", " ", bare)) != bare:
        bare = flatter
    clause = re.search(r"\b(?:SET|KEY\s+UPDATE)\b(.*?)(?:\bWHERE\b|$)", bare, re.IGNORECASE | re.DOTALL)
    name = r"""(?:^|,)\s*(?:[^\s,=]+\.)?(?:["`\[]([^"`\]]+)["`\]]|([\w$#]+))\s*="""
    return [quoted or plain for quoted, plain in re.findall(name, clause[1])] if clause else []


def write(db: Connection, statement: str, values: Mapping[str, object]) -> int:
    """Runs a user's statement, and returns how many rows it has found. A time goes as its own zone has it."""

    def bound(value: object) -> object:
        # Postgres reads text by the column's type: with its offset if that has zones, and else without.
        if db.dialect.name == "postgresql":
            return None if value is None else str(value)
        value = value.replace(tzinfo=None) if isinstance(value, datetime) else value
        return str(value) if isinstance(value, date) and db.dialect.name == "sqlite" else value

    return db.execute(text(statement), {name: bound(value) for name, value in values.items()}).rowcount
