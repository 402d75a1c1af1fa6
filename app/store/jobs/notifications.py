"""Worker presence through open connections, and job-ended notifications through LISTEN/NOTIFY."""

from collections.abc import AsyncIterator, Sequence
from threading import Event
from uuid import UUID

import psycopg
from psycopg import sql
from sqlalchemy import Connection, Engine, text

from app.store.database import libpq_url
from app.store.jobs.jobs import ENDINGS

_WORKER = "ordertwin-worker"


def register_worker(engine: Engine, queues: Sequence[str], leaving: Event) -> None:
    """Counts as a worker until `leaving` is set. A killed worker's connection closes, so it never lingers."""
    name = " ".join([_WORKER, *queues])
    with psycopg.connect(libpq_url(engine), autocommit=True, application_name=name) as connection:
        while not leaving.wait(1):
            connection.execute("SELECT 1")


def count_workers(db: Connection, queue: str) -> int:
    query = text(
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND string_to_array(application_name, ' ') @> :words"
    )
    return int(db.execute(query, {"words": [_WORKER, queue]}).scalar_one())


async def job_endings(engine: Engine) -> AsyncIterator[UUID | None]:
    """None as soon as it listens, since any job may have ended before; then the id of each job that ends."""
    async with await psycopg.AsyncConnection.connect(libpq_url(engine), autocommit=True) as connection:
        await connection.execute(sql.SQL("LISTEN {}").format(sql.Identifier(ENDINGS)))
        yield None
        async for notice in connection.notifies():
            yield UUID(notice.payload)
