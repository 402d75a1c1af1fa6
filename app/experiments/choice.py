"""Ranking and selection: finds the cheapest option from posterior draws of a response surface."""

import numpy as np

from app.core.compilation import Floats

CONFIDENCE = 0.95


def probability_cheapest(costs: Floats) -> Floats:
    """Each option's probability of being the cheapest, from a row of costs for each posterior draw."""
    return np.bincount(costs.argmin(axis=1), minlength=costs.shape[1]) / len(costs)


def most_informative_points(costs: Floats, count: int) -> list[int]:
    """Up to `count` points whose runs would best tell the leading options apart.

    `costs` are posterior draws by option and condition, and the points are numbered through both. A clear
    leader is still simulated under every condition: a surrogate can be sure and wrong beside a cliff.
    """
    totals, points = costs.mean(axis=2), costs.reshape(len(costs), -1)
    chances, leader = probability_cheapest(totals), int(totals.mean(axis=0).argmin())
    if chances[leader] >= CONFIDENCE:
        doubts = np.ptp(costs[:, leader], axis=0)
        return [leader * len(doubts) + int(index) for index in np.argsort(-doubts)[:count] if doubts[index]]
    margins = totals - totals[:, [leader]]
    threats = (margins < 0).mean(axis=0) / (margins.var(axis=0) + 1e-12)
    is_open, chosen = np.ptp(points, axis=0) > 0, list[int]()
    margins, points = margins - margins.mean(axis=0), points - points.mean(axis=0)
    while is_open.any() and len(chosen) < count:
        explained = (margins.T @ points) ** 2 / ((points**2).sum(axis=0) + 1e-12)
        chosen.append(int(np.where(is_open, threats @ explained, -1).argmax()))
        is_open[chosen] = False
        learned = points[:, chosen[-1]] / (np.linalg.norm(points[:, chosen[-1]]) + 1e-12)
        margins, points = (part - np.outer(learned, learned @ part) for part in (margins, points))
    return chosen
