"""Worker presence through open connections, and job-ended notifications through LISTEN/NOTIFY."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import closing, suppress
from threading import Event
from typing import Any
from uuid import UUID

import psycopg
from psycopg import sql
from sqlalchemy import Connection, text

from app.store.connections import PING_SECONDS, connection_parameters, responds
from app.store.jobs.jobs import ENDINGS

_WORKER = "ordertwin-worker"


def register_worker(url: str, queues: Sequence[str], leaving: Event) -> None:
    """Counts as a worker until `leaving` is set. A killed worker's connection closes, so it never lingers."""
    parameters = connection_parameters(url)
    parameters["application_name"] = " ".join([_WORKER, *queues])
    with closing(psycopg.connect(**parameters, autocommit=True)) as connection:
        while not leaving.wait(1):
            if not responds(connection):
                raise psycopg.OperationalError("the connection was lost")


def count_workers(db: Connection, queue: str) -> int:
    query = text(
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND string_to_array(application_name, ' ') @> :words"
    )
    return int(db.execute(query, {"words": [_WORKER, queue]}).scalar_one())


async def job_endings(url: str) -> AsyncIterator[UUID | None]:
    """None as soon as it listens, since any job may have ended before; then the id of each job that ends."""
    async with await psycopg.AsyncConnection.connect(**connection_parameters(url), autocommit=True) as link:
        await _listen(link)
        yield None
        while True:
            async for notice in link.notifies(timeout=PING_SECONDS):
                yield UUID(notice.payload)
            await _listen(link)  # changes nothing, but shows whether the server still answers


async def _listen(link: psycopg.AsyncConnection[Any]) -> None:
    """Fails if Postgres is silent. A cancellation would itself wait for Postgres, so this cuts the socket."""

    def cut() -> None:
        with suppress(OSError), socket.socket(fileno=os.dup(link.fileno())) as wire:
            wire.shutdown(socket.SHUT_RDWR)

    deadline = asyncio.get_running_loop().call_later(PING_SECONDS, cut)
    try:
        await link.execute(sql.SQL("LISTEN {}").format(sql.Identifier(ENDINGS)))
    finally:
        deadline.cancel()
