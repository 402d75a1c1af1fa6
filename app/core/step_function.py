"""Quantities that change in steps over time: who is on shift, how many tasks are in hand."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.core.compilation import Floats

Stretches = tuple[Floats, Floats]
"""Starts and ends."""


@dataclass(frozen=True)
class StepFunction:
    """Each height holds from its time until the next. Before the first time and after the last it is zero."""

    times: Floats
    heights: Floats

    def at(self, times: Floats) -> Floats:
        return np.append(self.heights, 0)[np.searchsorted(self.times, times, side="right") - 1]

    def area(self, starts: Floats, ends: Floats) -> Floats:
        so_far = np.append(0, np.cumsum(np.diff(self.times) * self.heights[:-1]))
        return np.asarray(np.interp(ends, self.times, so_far) - np.interp(starts, self.times, so_far))

    def stretches(self) -> Stretches:
        """Where it is above zero."""
        turns = self.times[np.diff(self.heights > 0, prepend=False)]
        return turns[0::2], turns[1::2]


def stacked(layers: Iterable[tuple[Stretches, int]]) -> StepFunction:
    """The sum of stretches, each with its height."""
    times, steps = [np.zeros(1)], [np.zeros(1)]
    for (starts, ends), height in layers:
        times += [starts, ends]
        steps += [np.full(len(starts), height), np.full(len(ends), -height)]
    distinct, index = np.unique(np.concatenate(times), return_inverse=True)
    return StepFunction(distinct, np.cumsum(np.bincount(index, np.concatenate(steps)), dtype=float))


def combined(rule: Callable[..., Any], *staircases: StepFunction) -> StepFunction:
    """The rule is given each one's heights, and must make zero of zeros."""
    times = np.unique(np.concatenate([each.times for each in staircases]))
    return StepFunction(times, np.asarray(rule(*(each.at(times) for each in staircases)), float))
