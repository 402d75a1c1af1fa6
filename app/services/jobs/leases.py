"""Renews the lease of running work from a second thread, and stops the work once nobody wants it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread
from time import monotonic
from typing import Any

import psycopg
from sqlalchemy import Connection

from app.core.cancellation import Control, controlled_by
from app.store.database import DATABASE_AWAY, driver_of

_RENEW_EVERY, _INSIST_EVERY = 0.5, 0.02
_PATIENCE, _LAST_PATIENCE = 0.3, 1.0
"""How many seconds cancelled work gets to reach a checkpoint: before its query is cancelled, and in all.

With the wait for a renewal, that keeps a cancellation within two seconds.
"""


@contextmanager
def under_lease(
    control: Control,
    renew: Callable[[], bool],
    db: Connection | None = None,
    abandon: Callable[[], object] | None = None,
) -> Iterator[None]:
    """`renew` returns whether the work is still wanted. If not, its query on `db` is cancelled too.

    `abandon` ends the process. It is called if the work reaches no checkpoint in time.
    """
    done, stopping = Event(), Lock()
    connection = driver_of(db) if db else None

    def keep() -> None:
        while not done.wait(_RENEW_EVERY):
            with suppress(*DATABASE_AWAY):
                if not renew():
                    control.cancelled.set()
            if control.cancelled.is_set():
                Thread(target=insist, args=(monotonic(),), daemon=True).start()
                break
        while not done.wait(_RENEW_EVERY):
            with suppress(*DATABASE_AWAY):
                renew()

    def insist(since: float) -> None:
        while not done.wait(_INSIST_EVERY):
            for interrupt in tuple(control.interrupts):
                interrupt()
            with stopping:
                if not done.is_set() and monotonic() - since > _PATIENCE:
                    _cancel_query(connection)
                if abandon and not done.is_set() and monotonic() - since > _LAST_PATIENCE:
                    abandon()

    keeper = Thread(target=keep, name="lease", daemon=True)
    keeper.start()
    has_failed = True
    try:
        with controlled_by(control):
            yield
        has_failed = False
    finally:
        done.set()
        with stopping:  # so that nothing hits what the thread or the connection does next
            pass
        if has_failed or control.cancelled.is_set():
            # A late renewal must not follow the lease's release. But it may be waiting for this transaction.
            keeper.join(_RENEW_EVERY)


def _cancel_query(connection: psycopg.Connection[Any] | None) -> None:
    if connection and connection.pgconn.transaction_status == psycopg.pq.TransactionStatus.ACTIVE:
        with suppress(psycopg.Error):
            connection.cancel_safe(timeout=2)
