"""Step functions of time, such as how many agents are on shift or how many tasks are in progress."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.core.compilation import Floats

Intervals = tuple[Floats, Floats]
"""Starts and ends."""


@dataclass(frozen=True)
class StepFunction:
    """Each height holds from its time until the next. Before the first time and after the last it is zero."""

    times: Floats
    heights: Floats

    def at(self, times: Floats) -> Floats:
        return np.append(self.heights, 0)[np.searchsorted(self.times, times, side="right") - 1]

    def area(self, starts: Floats, ends: Floats) -> Floats:
        """The integral from each start to its end."""
        so_far = np.append(0, np.cumsum(np.diff(self.times) * self.heights[:-1]))
        return np.asarray(np.interp(ends, self.times, so_far) - np.interp(starts, self.times, so_far))

    def intervals(self) -> Intervals:
        """The intervals in which it is above zero."""
        turns = self.times[np.diff(self.heights > 0, prepend=False)]
        return turns[0::2], turns[1::2]


def stacked(layers: Iterable[tuple[Intervals, int]]) -> StepFunction:
    """The step function that adds up sets of intervals, each set with its height."""
    times, steps = [np.zeros(1)], [np.zeros(1)]
    for (starts, ends), height in layers:
        times += [starts, ends]
        steps += [np.full(len(starts), height), np.full(len(ends), -height)]
    distinct, index = np.unique(np.concatenate(times), return_inverse=True)
    return StepFunction(distinct, np.cumsum(np.bincount(index, np.concatenate(steps)), dtype=float))


def combined(rule: Callable[..., Any], *functions: StepFunction) -> StepFunction:
    """Applies `rule` pointwise to the functions' heights. It must map zeros to zero."""
    times = np.unique(np.concatenate([each.times for each in functions]))
    return StepFunction(times, np.asarray(rule(*(each.at(times) for each in functions)), float))
