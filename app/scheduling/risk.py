"""Estimates how far real completion times deviate from a plan that is made with mean durations."""

import numpy as np

from app.process.caching import per_model
from app.process.graph import Timed
from app.process.model import Model
from app.process.sampling import DistributionTable, draw
from app.scheduling.search import Risk

_POINTS = 64


@per_model
def risk_of(model: Model) -> Risk:
    """The variance and drift of a completion time, for each second ahead, from the model's durations.

    Variance adds up along a chain of work, so it grows in step with the time ahead.
    """
    distributions = DistributionTable()
    indexes = [distributions.add(node.duration) for node in model.nodes if isinstance(node, Timed)]
    rows, values = distributions.arrays()
    tails = (np.arange(_POINTS) + 0.5) / _POINTS
    draws = np.array([[draw(rows[index], values, tail) for tail in tails] for index in indexes])
    if not draws.any():
        return Risk()
    work = draws.mean(axis=1).sum()
    return Risk(float(draws.var(axis=1).sum() / work), float(0.2 * draws.std(axis=1).sum() / work))
