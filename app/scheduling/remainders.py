"""How much longer something is expected to take that has already begun."""

from collections.abc import Sequence

import numpy as np

from app.core.compilation import Floats, Ints, Rows, compiled
from app.process.distributions import Distribution
from app.process.sampling import DistributionTable, draw_remainder


def remainders(spent: Sequence[tuple[Distribution, float]]) -> list[float]:
    """The mean of what is left of each duration, given the time spent on it."""
    laws = DistributionTable()
    distinct = {id(law): law for law, _ in spent}  # hashing an empirical law reads all of its values
    index = {key: laws.add(law) for key, law in distinct.items()}
    which, times = np.array([index[id(law)] for law, _ in spent], int), np.array([t for _, t in spent], float)
    return list(_mean_remainders(*laws.arrays(), which, times))


@compiled
def _mean_remainders(laws: Rows, values: Floats, which: Ints, spent: Floats) -> Floats:
    points, means = 128, np.zeros(len(which))
    for index in range(len(which)):
        for point in range(points):
            means[index] += draw_remainder(laws[which[index]], values, spent[index], (point + 0.5) / points)
        means[index] /= points
    return means
