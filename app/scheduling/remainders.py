"""The expected remaining time (mean residual life) of tasks and delays that have begun."""

from collections.abc import Sequence

import numpy as np

from app.core.compilation import Floats, Ints, Rows, compiled
from app.process.distributions import Distribution
from app.process.sampling import DistributionTable, draw_remainder


def remainders(spent: Sequence[tuple[Distribution, float]]) -> list[float]:
    """The mean of what is left of each duration, given the time spent on it."""
    distributions = DistributionTable()
    # By identity, since hashing an empirical distribution reads all of its values.
    distinct = {id(distribution): distribution for distribution, _ in spent}
    index = {key: distributions.add(distribution) for key, distribution in distinct.items()}
    which, times = (
        np.array([index[id(distribution)] for distribution, _ in spent], int),
        np.array([t for _, t in spent], float),
    )
    return list(_mean_remainders(*distributions.arrays(), which, times))


@compiled
def _mean_remainders(distributions: Rows, values: Floats, which: Ints, spent: Floats) -> Floats:
    points, means = 128, np.zeros(len(which))
    for index in range(len(which)):
        for point in range(points):
            means[index] += draw_remainder(
                distributions[which[index]], values, spent[index], (point + 0.5) / points
            )
        means[index] /= points
    return means
