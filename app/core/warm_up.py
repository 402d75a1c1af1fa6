"""Compiles before the first request, once for all the processes that start together."""

import fcntl
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from inspect import getfile, unwrap
from pathlib import Path


@contextmanager
def loading() -> Iterator[None]:
    """Suspends garbage collection during imports: what they make lives for good, so it only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def warm_up_under_lock(warm_up: Callable[[], object]) -> None:
    """While one process compiles, the others wait on the function's source file and then load the cache."""
    source = __file__
    with suppress(TypeError):  # not a plain function
        source = getfile(unwrap(warm_up))
    with Path(source).open("rb") as turn:
        with suppress(OSError):  # a file system without locks only costs time
            fcntl.flock(turn, fcntl.LOCK_EX)
        warm_up()
