"""Upper bounds on a product's profit under a strategy, whatever the other products choose.

A gross rule's orders are known in advance, and so are a net rule's while capacity cuts none. Products then
meet only in the total load on the plants. The higher that load, the later and the less an order is
delivered. A range of loads therefore gives a range for what has arrived.
"""

import numpy as np

from app.core.compilation import Floats, Ints
from app.strategy.rules import FIRST_NET, NO_ORDERS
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


def orders_may_be_repeated(window: Window, allowed: Allowed) -> bool:
    """Whether shared capacity may cut the order of a net rule, which then asks for the rest again."""
    is_short = load_range(window, allowed)[1] > window.plants.capacity.sum(axis=1)
    return bool(allowed[:, FIRST_NET:NO_ORDERS].any() and is_short.any())


def products_are_independent(window: Window, allowed: Allowed) -> bool:
    """Whether no choice can change the plants that another product's orders go to."""
    plants = window.plants
    fastest = np.where(plants.faster == 0, plants.as_fast, 0).max(axis=1)
    lightest, heaviest = load_range(window, allowed)
    is_settled = (heaviest <= fastest) | (heaviest == lightest) | (fastest == 0)
    is_apart = bool(is_settled.all()) and not orders_may_be_repeated(window, allowed)
    return not window.shares_capacity or len(allowed) == 1 or is_apart


def bounds_among(window: Window, allowed: Allowed) -> Floats:
    """Profit bounds by product and strategy, for any choice among the allowed."""
    if not orders_may_be_repeated(window, allowed):
        return upper_bounds(window, *load_range(window, allowed))
    # A repeated order only comes later. So at most all arrives from the fastest plant, and at least nothing.
    periods = np.arange(window.demand.shape[-1])
    earliest = np.minimum.accumulate((periods + window.plants.lead_time.min(axis=1))[::-1])[::-1]
    arrived = (earliest[:, None] <= periods).astype(float)
    nothing = np.zeros_like(arrived)
    samples = range(len(window.demand))
    bounds: Floats = np.mean(
        [_sample_upper_bounds(window, n, (arrived, nothing), (nothing, nothing)) for n in samples], axis=0
    )
    return bounds


def upper_bounds(window: Window, lightest: Floats, heaviest: Floats) -> Floats:
    """Profit bounds by product and strategy, for any load in the range. For a single load they are exact."""
    samples, plants = range(len(window.demand)), window.plants
    total: Floats = np.sum(
        [
            _sample_upper_bounds(window, n, _progress(plants, lightest[n]), _progress(plants, heaviest[n]))
            for n in samples
        ],
        axis=0,
    )
    return total / len(samples)


def _sample_upper_bounds(
    window: Window, sample: int, early: tuple[Floats, Floats], late: tuple[Floats, Floats]
) -> Floats:
    opening, wanted, rates = window.opening, window.wanted[sample], window.rates[:, None]
    periods = wanted.shape[-1]
    received = opening.arrivals @ (np.arange(opening.arrivals.shape[1])[:, None] <= np.arange(periods))
    supplied = (opening.inventory[:, None] + received)[:, None]
    asked = (opening.backlog[:, None] + window.demand[sample].cumsum(axis=1))[:, None]
    (arrived_early, under_way_early), (arrived_late, under_way_late) = early, late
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
