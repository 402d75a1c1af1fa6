"""A solver's time limit and iteration limit, with progress reports and cancellation."""

from dataclasses import dataclass, field, replace
from math import inf
from time import monotonic

from app.core.progress import Progress


@dataclass(frozen=True)
class Budget:
    """The time and the iterations that a solver may use.

    The clock starts when the budget is made, so whatever is built afterwards counts against it.
    """

    seconds: float = inf
    iterations: int | None = None
    """Plans or neighbourhoods to try. Where this ends a search and not the clock, it is repeatable."""
    progress: Progress | None = None
    began: float = field(default_factory=monotonic)

    def left(self) -> float:
        """Seconds. Asking also reports progress, which is how a solve is cancelled."""
        self.report()
        return max(self.seconds - (monotonic() - self.began), 0)

    def report(self) -> None:
        if self.progress:
            self.progress(min((monotonic() - self.began) / self.seconds, 1) if self.seconds > 0 else 1)

    def overdrawn(self, by: float) -> bool:
        return not self.left() and monotonic() > self.began + self.seconds + by

    def part(self, share: float) -> "Budget":
        """A share of the time that is left."""
        return self.within(self.left() * share)

    def within(self, seconds: float) -> "Budget":
        """At most this much of the time that is left."""
        seconds = min(seconds, self.left())
        return replace(self, seconds=seconds, progress=lambda _: self.report(), began=monotonic())
