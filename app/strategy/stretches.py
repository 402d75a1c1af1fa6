"""The periods on which a choice is judged: the past replayed, or futures drawn."""

import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.strategy.futures import sample_demand
from app.strategy.history import History
from app.strategy.rules import STRATEGIES, signal_of, wanted_orders
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import Plants, Stretch

_MOST_ORDERS = 40_000_000


def judged_periods(history: History, basis: Basis, settings: StrategySettings) -> range:
    if history.periods < 2:
        raise InvalidInput("a decision needs the snapshots of at least two periods before it; send more")
    if basis == "future":
        return range(history.periods, history.periods + settings.horizon)
    return range(max(history.periods - (settings.past_periods or history.periods), 1), history.periods)


def judged_stretch(history: History, basis: Basis, settings: StrategySettings) -> Stretch:
    span = judged_periods(history, basis, settings)
    samples = settings.samples if basis == "future" else 1
    if samples * len(history.products) * len(STRATEGIES) * len(span) > _MOST_ORDERS:
        fewer = "samples or horizon" if basis == "future" else "past_periods"
        raise InvalidInput(f"{len(history.products):,} products do not fit in memory so; lower {fewer}")
    if basis == "past":
        return replayed(history, span, settings)
    random = np.random.default_rng([settings.seed, history.periods])
    return _stretch(history, span, sample_demand(history.demand, len(span), samples, random), settings)


def replayed(history: History, span: range, settings: StrategySettings) -> Stretch:
    """With the demand that came, from the stock that was recorded just before."""
    return _stretch(history, span, history.demand[None, :, span.start : span.stop], settings)


def coming_period(history: History, settings: StrategySettings) -> Stretch:
    """Good for its orders alone, since its demand is not known."""
    span = range(history.periods, history.periods + 1)
    return _stretch(history, span, np.zeros((1, len(history.products), 1)), settings)


def _stretch(history: History, span: range, demand: Floats, settings: StrategySettings) -> Stretch:
    plants = history.plants_in(span.start, span.stop)
    safety = settings.z * np.sqrt(_mean_lead_time(plants))
    wanted = np.empty((len(demand), len(history.products), len(STRATEGIES), len(span)))
    for sample, drawn in enumerate(demand):
        known = np.hstack([history.demand[:, : span.start], drawn[:, :-1]])
        signal = signal_of(known, history.estimate[:, : span.stop - 1])
        wanted[sample] = wanted_orders(np.ascontiguousarray(signal), settings.alpha, safety)
    rates = history.rates[:, span.start : span.stop].copy()
    opening = history.stocks[span.start - 1]
    return Stretch(
        wanted, np.nan_to_num(demand).copy(), rates, plants, settings.capacity == "shared", opening
    )


def _mean_lead_time(plants: Plants) -> Floats:
    """Weighted by capacity, since an order is sized before it is given to a plant."""
    total = plants.capacity.sum(axis=1)
    mean: Floats = (plants.capacity * plants.lead_time).sum(axis=1) / np.where(total > 0, total, 1)
    return mean
