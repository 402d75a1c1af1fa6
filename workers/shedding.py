"""Restarts a worker in place: an idle one to give back memory, and a busy one to be rid of cancelled work."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from threading import Thread
from time import monotonic

import psutil
from celery.worker import state

from app.services.backend import Backend

_WORTH_BYTES = 100 << 20
"""A restart takes the worker away for seconds, which less growth does not repay."""
_LONGEST_PATIENCE = 3600


class Shedding:
    """The patience doubles with each restart, so that a worker in regular use soon stays as it is."""

    def __init__(self, backend: Backend) -> None:
        self._stopping, self._patience = backend.stopping, backend.settings.worker_idle_seconds
        self._idle_since, self._is_due = inf, False
        self._lean_bytes = psutil.Process().memory_info().rss

    def start(self) -> None:
        if self._patience:
            Thread(target=self._watch, name="shedding", daemon=True).start()

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._idle_since = inf
        try:
            yield
        finally:
            self._idle_since = monotonic()

    def restart_if_due(self) -> None:
        """Once the worker has stopped."""
        if self._is_due:
            patience = max(min(2 * self._patience, _LONGEST_PATIENCE), self._patience)
            _restart(ORDERTWIN_WORKER_IDLE_SECONDS=str(patience))

    def end_process(self) -> None:
        """At once, from any thread. A worker that was told to stop does not come back."""
        os._exit(0) if self._stopping.is_set() and not self._is_due else _restart()

    def _watch(self) -> None:
        while not self._stopping.wait(1):
            is_idle = monotonic() - self._idle_since > self._patience
            if is_idle and psutil.Process().memory_info().rss > self._lean_bytes + _WORTH_BYTES:
                self._is_due = True
                self._stopping.set()
                state.should_stop = 0  # what SIGTERM does, without telling the operator of a shutdown
                return


def _restart(**variables: str) -> None:
    """The process keeps its id, so whoever started it notices nothing."""
    os.execve(sys.executable, sys.orig_argv, os.environ | variables)
