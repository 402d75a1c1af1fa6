"""Lets another thread pause or stop the work in hand, at the checkpoints that the work passes.

Call `checkpoint()` in any loop that can take over a tenth of a second and reports no progress.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Event


class Cancelled(Exception):
    """The job was cancelled or given to another worker, so nobody wants this attempt's result."""


@dataclass(eq=False)
class Control:
    """Shared by one piece of work and whoever watches over it."""

    cancelled: Event = field(default_factory=Event)
    wait_for_turn: Callable[["Control"], object] | None = None
    """Set once the work has to share the cores with other work."""
    interrupts: list[Callable[[], object]] = field(default_factory=list)
    """Each makes running machine code return early. It may be missed, so call it until the work has ended."""

    def checkpoint(self) -> None:
        if self.wait_for_turn:
            self.wait_for_turn(self)
        if self.cancelled.is_set():
            raise Cancelled


_current = ContextVar[Control | None]("control", default=None)


@contextmanager
def controlled_by(control: Control) -> Iterator[None]:
    """For this thread, and for those that run in a copy of its context."""
    token = _current.set(control)
    try:
        yield
    finally:
        _current.reset(token)


def checkpoint() -> None:
    """That of the work in hand, if anybody watches over it."""
    if control := _current.get():
        control.checkpoint()


@contextmanager
def interruptible(interrupt: Callable[[], object]) -> Iterator[None]:
    """Wraps a call of machine code. If `interrupt` may have cut it short, this raises `Cancelled`."""
    control = _current.get()
    if control is None:
        yield
        return
    control.checkpoint()
    control.interrupts.append(interrupt)
    try:
        yield
    finally:
        control.interrupts.remove(interrupt)
    if control.cancelled.is_set():
        raise Cancelled
