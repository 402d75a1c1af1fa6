"""Runs an OR-Tools solver on a thread, so that the time limit and cancellation hold whatever it is doing."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Thread
from typing import TypeVar

from app.scheduling.budget import Budget

Answer = TypeVar("Answer")

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.3


def supervised(
    solve: Callable[[], Answer], budget: Budget, stop: Callable[[], object] | None = None
) -> Answer | None:
    """Calls `solve` and returns its result, calling `stop` when the budget ends.

    None if the solver overran. It is then left to wind down by itself, and must not be read.
    """
    pool = ThreadPoolExecutor(1, "solver")
    solving = pool.submit(solve)
    pool.shutdown(wait=False)

    def insist() -> None:
        while stop and not solving.done():  # a solver that has not yet started misses the first request
            stop()
            wait([solving], _POLL_SECONDS)

    try:
        while not solving.done() and (left := budget.left()):
            wait([solving], min(left, _POLL_SECONDS))
    finally:
        Thread(target=insist).start()
    wait([solving], _GRACE_SECONDS)
    return solving.result() if solving.done() else None
