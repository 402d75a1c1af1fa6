"""Exact search by branch and bound: simulates every combination that its upper bound does not rule out."""

from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, compiled
from app.strategy.search.bounds import bounds_among, orders_may_be_repeated
from app.strategy.search.genetic import Allowed
from app.strategy.simulation import Window, net_profits

_STEPS = 600_000_000
"""Periods of one product that may be simulated: enough for every choice of eight products in 36 periods."""
_HOPE_OF_PRUNING = 10_000


class BoundedChoice(NamedTuple):
    choice: Ints
    profit: float
    bound: float
    """No choice earns more. It equals `profit` if the enumeration came to its end."""


def tolerance(profit: float) -> float:
    """Profits that differ by less differ by rounding."""
    return 1e-11 * abs(profit) + 1e-9


def branch_and_bound(
    window: Window, allowed: Allowed, choice: Ints, profit: float, steps: int = _STEPS
) -> BoundedChoice:
    """Improves on `choice`, which earns `profit`, and returns the best choice found with an upper bound.

    The better the starting choice, the more is pruned. `steps` limits the product-periods simulated.
    """
    limits = _narrowed(window, allowed, profit)
    simulations = steps // window.demand.size
    combinations = np.log(np.isfinite(limits).sum(axis=1)).sum()
    is_complete = False
    # Where orders may be repeated, the bounds are too loose to prune much.
    hope = 1 if orders_may_be_repeated(window, np.isfinite(limits)) else _HOPE_OF_PRUNING
    if combinations <= np.log1p(simulations * hope):
        choice, profit, is_complete = _enumerate(
            window, limits, choice, profit, tolerance(profit), simulations
        )
    return BoundedChoice(
        choice, profit, profit if is_complete else max(float(limits.max(axis=1).sum()), profit)
    )


def _narrowed(window: Window, allowed: Allowed, profit: float) -> Floats:
    """Upper bounds, or minus infinity for what cannot reach `profit`. Pruning narrows the loads."""
    while True:
        limits = np.where(allowed, bounds_among(window, allowed), -np.inf)
        best = limits.max(axis=1, keepdims=True)
        hopeful = best - limits <= max(best.sum() - profit, 0) + tolerance(profit)
        if (hopeful == allowed).all():
            return limits
        allowed = hopeful


@compiled
def _enumerate(
    window: Window, limits: Floats, best: Ints, profit: float, rounding: float, simulations: int
) -> tuple[Ints, float, bool]:
    products, strategies = limits.shape
    rest = np.zeros(products + 1)
    for product in range(products - 1, -1, -1):
        rest[product] = rest[product + 1] + limits[product].max()
    trial, so_far, product = np.full((1, products), -1), np.zeros(products + 1), 0
    while product >= 0:
        trial[0, product] += 1
        if trial[0, product] == strategies:
            trial[0, product] = -1
            product -= 1
            continue
        so_far[product + 1] = so_far[product] + limits[product, trial[0, product]]
        if so_far[product + 1] + rest[product + 1] <= profit + rounding:
            continue
        if product < products - 1:
            product += 1
            continue
        if simulations == 0:
            return best, profit, False
        simulations -= 1
        earned = net_profits(window, trial)[0]
        if earned > profit + rounding:
            best, profit = trial[0].copy(), earned
    return best, profit, True
