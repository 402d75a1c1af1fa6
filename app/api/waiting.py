"""Long polling: requests wait for a job to end, sharing one Postgres LISTEN connection."""

import asyncio
import logging
from collections import deque
from contextlib import suppress
from typing import Any
from uuid import UUID

from starlette.concurrency import run_in_threadpool

from app.services.backend import Backend
from app.services.jobs.jobs import Job, read_job
from app.store.database import DATABASE_AWAY, cause_of
from app.store.jobs.notifications import job_endings

_log = logging.getLogger(__name__)
_RECONNECT_AFTER = 0.5
_REMEMBERED = 200
_POLL_EVERY = 1.0
"""A notification is lost while the connection that listens is down, which may take a while to show."""


class Waiters:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._awaited: dict[asyncio.Event, UUID] = {}
        self._newest_ended = deque[UUID | None](maxlen=_REMEMBERED)

    def dismiss(self) -> None:
        """Ends every wait, so that at a shutdown each request gets its job as it stands, and no error."""
        self._backend.stopping.set()
        for event in self._awaited:
            event.set()

    async def listen(self) -> None:
        is_away = False
        while True:
            try:
                async for ended in job_endings(self._backend.database_url):
                    is_away = False
                    self._newest_ended.append(ended)
                    for event, job_id in self._awaited.items():
                        if ended in (job_id, None):
                            event.set()
            except DATABASE_AWAY as error:
                if not is_away:
                    _log.warning("Requests poll for their jobs until LISTEN works again: %s", cause_of(error))
                is_away = True
            await asyncio.sleep(_RECONNECT_AFTER)

    async def wait_for(self, job_id: UUID, seconds: float, *, is_new: bool = False) -> Job[Any]:
        """The job as soon as it has ended, or as it stands after `seconds`.

        One that `is_new` was unfinished a moment ago, so it is first read when there is news.
        """
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        event = asyncio.Event()
        self._awaited[event] = job_id  # before the first read, so that no ending falls between the two
        if not is_new or job_id in self._newest_ended or self._backend.stopping.is_set():
            event.set()
        try:
            while True:
                if not event.is_set():
                    with suppress(TimeoutError):
                        await asyncio.wait_for(event.wait(), min(deadline - clock(), _POLL_EVERY))
                event.clear()
                job = await run_in_threadpool(read_job, self._backend, job_id)
                if job.ended_at or clock() >= deadline or self._backend.stopping.is_set():
                    return job
        finally:
            del self._awaited[event]
