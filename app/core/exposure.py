"""The risk sets of a life table with delayed entry: who was open at which age during a period."""

from typing import NamedTuple, Self

import numpy as np

from app.core.compilation import Floats


class Exposure(NamedTuple):
    """The ages at which spans entered a period, left it, and ended in it, each sorted."""

    entries: Floats
    exits: Floats
    ages: Floats

    @classmethod
    def of(cls, begins: Floats, ends: Floats, start: float, end: float) -> Self:
        """A span that has not ended has an infinite end."""
        inside = (ends >= start) & (begins <= end)
        begins, ends = begins[inside], ends[inside]
        entries, exits = np.maximum(start - begins, 0), np.minimum(ends, end) - begins
        return cls(np.sort(entries), np.sort(exits), np.sort(exits[ends <= end]))

    def at_risk(self, ages: Floats) -> Floats:
        return np.searchsorted(self.entries, ages, "right") - np.searchsorted(self.exits, ages) + 0.0
