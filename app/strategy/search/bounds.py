"""Upper bounds on a product's profit under a strategy, whatever the other products choose.

No rule looks at stock, so products meet only in the total load on the plants. The higher that load, the
later and the less an order is delivered. A range of loads therefore gives a range for what has arrived.
"""

import numpy as np

from app.core.compilation import Floats, Ints
from app.strategy.search.genetic import Allowed
from app.strategy.simulation import BACKLOG, DELIVERY, HOLDING, PRICE, WIP, Plants, Window, plant_shares


def load_of(window: Window, choice: Ints) -> Floats:
    """All orders together, by sample and period."""
    load: Floats = window.wanted[:, np.arange(len(choice)), choice].sum(axis=1)
    return load


def load_range(window: Window, allowed: Allowed) -> tuple[Floats, Floats]:
    where = allowed[:, :, None]
    return (
        window.wanted.min(axis=2, where=where, initial=np.inf).sum(axis=1),
        window.wanted.max(axis=2, where=where, initial=0).sum(axis=1),
    )


def products_are_independent(window: Window, allowed: Allowed) -> bool:
    """Whether no choice can change the plants that another product's orders go to."""
    plants = window.plants
    fastest = np.where(plants.faster == 0, plants.as_fast, 0).max(axis=1)
    lightest, heaviest = load_range(window, allowed)
    is_settled = (heaviest <= fastest) | (heaviest == lightest) | (fastest == 0)
    return not window.shares_capacity or len(allowed) == 1 or bool(is_settled.all())


def upper_bounds(window: Window, lightest: Floats, heaviest: Floats) -> Floats:
    """Profit bounds by product and strategy, for any load in the range. For a single load they are exact."""
    samples = range(len(window.demand))
    total: Floats = np.sum(
        [_sample_upper_bounds(window, n, lightest[n], heaviest[n]) for n in samples], axis=0
    )
    return total / len(samples)


def _sample_upper_bounds(window: Window, sample: int, lightest: Floats, heaviest: Floats) -> Floats:
    opening, wanted, rates = window.opening, window.wanted[sample], window.rates[:, None]
    periods = wanted.shape[-1]
    received = opening.arrivals @ (np.arange(opening.arrivals.shape[1])[:, None] <= np.arange(periods))
    supplied = (opening.inventory[:, None] + received)[:, None]
    asked = (opening.backlog[:, None] + window.demand[sample].cumsum(axis=1))[:, None]
    arrived_early, under_way_early = _progress(window.plants, lightest)
    arrived_late, under_way_late = _progress(window.plants, heaviest)
    least, most = supplied + wanted @ arrived_late, supplied + wanted @ arrived_early
    # Summed by parts, profit is a function of each period's supply to date, with one kink where it meets
    # the demand to date. So its greatest value lies at that kink or at an end of the range.
    worth = -np.diff(rates[..., PRICE] - rates[..., DELIVERY], append=0)
    best = np.full(wanted.shape, -np.inf)
    for supply in (least, most, np.clip(asked, least, most)):
        sold = np.minimum(supply, asked)
        earned = worth * sold - rates[..., HOLDING] * (supply - sold) - rates[..., BACKLOG] * (asked - sold)
        best = np.maximum(best, earned)
    # As the load grows, the share under way rises and then falls, so it too is least at an end.
    wip = wanted @ np.minimum(under_way_early, under_way_late)
    wip += (opening.arrivals.sum(axis=1, keepdims=True) - received)[:, None]
    ceiling: Floats = (best - rates[..., WIP] * wip).sum(axis=-1)
    return ceiling


def _progress(plants: Plants, load: Floats) -> tuple[Floats, Floats]:
    """By period of order and later period, the shares of the order that have arrived and are under way."""
    shares, periods = plant_shares(plants, load, True), np.arange(len(load))
    has_arrived = (periods[:, None] + plants.lead_time)[..., None] <= periods
    arrived = np.einsum("op,opt->ot", shares, has_arrived)
    return arrived, np.triu(shares.sum(axis=1, keepdims=True) - arrived)
