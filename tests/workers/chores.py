"""Work for subtasks, in a module that a real worker can import. Processes tell each other through files."""

import fcntl
import os
import time

from app.core.errors import InvalidInput


def until(condition, progress=float):
    deadline = time.monotonic() + 300  # on a first run the worker may still be compiling
    while not condition():
        assert time.monotonic() < deadline
        progress(0)
        time.sleep(0.01)


def square(number, progress):
    return number**2


def meet(folder, item, progress):
    """Ends only once two processes have begun."""
    (folder / str(os.getpid())).touch()
    until(lambda: len(list(folder.iterdir())) > 1, progress)
    return item, os.getpid()


def refuse_second(folder, item, progress):
    meet(folder, item, progress)
    if item == 1:
        raise InvalidInput("no good")


def endless(folder, item, progress):
    (folder / f"began {item}").touch()
    try:
        until(bool, progress)
    finally:
        (folder / f"stopped {item}").touch()


def deaf(folder, own_process, item, progress):
    """In another process it passes no checkpoint, and holds a lock for as long as it runs."""
    if os.getpid() == own_process:
        until(lambda: (folder / "began").exists(), progress)
        raise InvalidInput("no longer wanted")
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (folder / "began").write_text(str(os.getpid()))
        time.sleep(3600)
