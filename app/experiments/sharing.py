"""How the runs of a simulator are shared out. An engine takes a `Spread`, and knows nothing of workers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

from app.simulation import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")


class Spread(Protocol):
    """Calls `work` on each item, anywhere and in any order, and gives the results in the items' order."""

    def __call__(
        self, work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress, /
    ) -> Iterable[Result]: ...


def in_turn(
    work: Callable[[Item, Progress], Result], items: Sequence[Item], progress: Progress
) -> Iterable[Result]:
    for number, item in enumerate(items):
        yield work(item, part_of(progress, number / len(items), (number + 1) / len(items)))


def part_of(progress: Progress, start: float, end: float) -> Progress:
    """For a step that takes the whole from `start` to `end`."""
    return lambda share: progress(start + share * (end - start))


def unheard(_: float) -> None:
    """The progress of work that nobody watches."""
