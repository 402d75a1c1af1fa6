"""Builds the window of periods on which a choice is evaluated: past demand, or sampled future demand."""

import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.strategy.demand_forecast import sample_demand
from app.strategy.history import History
from app.strategy.rules import STRATEGIES, signal_of, wanted_orders
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import Plants, Window

_MOST_ORDERS = 40_000_000


def evaluation_periods(history: History, basis: Basis, settings: StrategySettings) -> range:
    if history.periods < 2:
        raise InvalidInput("a decision needs the snapshots of at least two periods before it; send more")
    if basis == "future":
        return range(history.periods, history.periods + settings.horizon)
    return range(max(history.periods - (settings.past_periods or history.periods), 1), history.periods)


def evaluation_window(history: History, basis: Basis, settings: StrategySettings) -> Window:
    span = evaluation_periods(history, basis, settings)
    samples = settings.samples if basis == "future" else 1
    if samples * len(history.products) * len(STRATEGIES) * len(span) > _MOST_ORDERS:
        fewer = "samples or horizon" if basis == "future" else "past_periods"
        raise InvalidInput(f"{len(history.products):,} products do not fit in memory so; lower {fewer}")
    if basis == "past":
        return replay_window(history, span, settings)
    random = np.random.default_rng([settings.seed, history.periods])
    return _window(history, span, sample_demand(history.demand, len(span), samples, random), settings)


def replay_window(history: History, span: range, settings: StrategySettings) -> Window:
    """A window with the actual demand, opening with the stock that was recorded just before it."""
    return _window(history, span, history.demand[None, :, span.start : span.stop], settings)


def next_period_window(history: History, settings: StrategySettings) -> Window:
    """A window of the next period. Only its orders are meaningful, since its demand is not known."""
    span = range(history.periods, history.periods + 1)
    return _window(history, span, np.zeros((1, len(history.products), 1)), settings)


def _window(history: History, span: range, demand: Floats, settings: StrategySettings) -> Window:
    plants = history.plants_in(span.start, span.stop)
    safety = settings.z * np.sqrt(_mean_lead_time(plants))
    wanted = np.empty((len(demand), len(history.products), len(STRATEGIES), len(span)))
    for sample, drawn in enumerate(demand):
        known = np.hstack([history.demand[:, : span.start], drawn[:, :-1]])
        signal = signal_of(known, history.estimate[:, : span.stop - 1])
        wanted[sample] = wanted_orders(np.ascontiguousarray(signal), settings.alpha, safety)
    rates = history.rates[:, span.start : span.stop].copy()
    opening = history.stocks[span.start - 1]
    return Window(wanted, np.nan_to_num(demand).copy(), rates, plants, settings.capacity == "shared", opening)


def _mean_lead_time(plants: Plants) -> Floats:
    """Weighted by capacity, since an order is sized before it is given to a plant."""
    total = plants.capacity.sum(axis=1)
    mean: Floats = (plants.capacity * plants.lead_time).sum(axis=1) / np.where(total > 0, total, 1)
    return mean
