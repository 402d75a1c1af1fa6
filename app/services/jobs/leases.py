"""Renews the lease of running work from a second thread, and stops the work once nobody wants it."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread, get_ident
from time import monotonic
from traceback import walk_stack
from typing import Any

import psycopg
from sqlalchemy import Connection

from app.core.cancellation import Cancelled, Control, controlled_by
from app.store.database import DATABASE_AWAY, driver_of

_RENEW_EVERY, _INSIST_EVERY = 0.5, 0.02
_PATIENCE = 0.3
"""How many seconds cancelled work gets to stop by itself."""
_WITH_SIDE_EFFECTS = ("app.services", "app.store", "app.erp", "app.live", "app.core")
_PURE_LIBRARIES = ("numpy", "polars", "scipy", "networkx", "simpy", "pydantic")


@contextmanager
def under_lease(control: Control, renew: Callable[[], bool], db: Connection | None = None) -> Iterator[None]:
    """`renew` returns whether the work is still wanted. If not, its query on `db` is cancelled too."""
    done, stopping, worker = Event(), Lock(), get_ident()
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
                    _raise_in_engine(worker)
                    _cancel_query(connection)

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


def _raise_in_engine(thread: int) -> None:
    """Raises `Cancelled` in the thread, if it is in an engine: those only compute, so they can stop anywhere.

    An import or a compilation is left to finish, since half of one would harm later jobs.
    """
    stack = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._current_frames()[thread])]
    innermost = next(module for module in [*stack, ""] if not module.startswith(_PURE_LIBRARIES))
    is_in_engine = innermost.startswith("app.") and not innermost.startswith(_WITH_SIDE_EFFECTS)
    if is_in_engine and not any(module.startswith(("importlib", "numba")) for module in stack):
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Cancelled))


def _cancel_query(connection: psycopg.Connection[Any] | None) -> None:
    if connection and connection.pgconn.transaction_status == psycopg.pq.TransactionStatus.ACTIVE:
        with suppress(psycopg.Error):
            connection.cancel_safe(timeout=2)
