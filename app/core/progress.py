"""Progress callbacks. An engine calls one with the share of its work that is done."""

from collections.abc import Callable

Progress = Callable[[float], None]
"""Is called several times a second, and may raise to stop the work."""


def progress_between(progress: Progress, start: float, end: float) -> Progress:
    """The callback for a step that takes the whole from `start` to `end`."""
    return lambda share: progress(start + share * (end - start))


def ignore_progress(_: float) -> None:
    """The callback for work that nobody watches."""
