"""The parallel map that engines are handed, so that they know nothing of workers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

from app.core.progress import Progress, progress_between

Item = TypeVar("Item")
Result = TypeVar("Result")


class ParallelMap(Protocol):
    """Calls `work` on each item, anywhere and in any order, and gives the results in the items' order."""

    def __call__(
        self, work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress, /
    ) -> Iterable[Result]: ...


def serial_map(
    work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress
) -> Iterable[Result]:
    """The `ParallelMap` that runs each item in this thread, one after another."""
    for number, item in enumerate(items):
        yield work(item, progress_between(progress, number / len(items), (number + 1) / len(items)))
