"""Builds the window of periods on which a choice is evaluated: past demand, or sampled future demand."""

import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput, unknown
from app.strategy.demand_forecast import sample_demand
from app.strategy.history import History
from app.strategy.rules import (
    FIRST_NET,
    NET_STRATEGIES,
    STRATEGIES,
    order_up_to_levels,
    signal_of,
    smoothed_forecast,
    wanted_orders,
)
from app.strategy.search.genetic import Allowed
from app.strategy.settings import Basis, StrategySettings
from app.strategy.simulation import Plants, Stock, Window, plant_shares

_MOST_PRODUCT_PERIODS = 6_700_000
_MOST_OPENING_COVER = 0.25
"""The share of a replay that its opening inventory may last."""


def allowed_strategies(history: History, settings: StrategySettings) -> Allowed:
    """A mask, by product and strategy, of what the settings permit."""
    for product in sorted(settings.product_strategies.keys() - set(history.products)):
        raise InvalidInput(f"product_strategies: {unknown('product', product, history.products)}")
    lists = (settings.product_strategies.get(product, settings.strategies) for product in history.products)
    return np.array([[strategy in listed for strategy in STRATEGIES] for listed in lists])


def evaluation_periods(history: History, basis: Basis, settings: StrategySettings) -> range:
    if history.periods < 2:
        raise InvalidInput("a decision needs the snapshots of at least two periods before it; send more")
    if basis == "future":
        return range(history.periods, history.periods + settings.horizon)
    return range(max(history.periods - (settings.past_periods or history.periods), 1), history.periods)


def evaluation_window(history: History, basis: Basis, settings: StrategySettings) -> Window:
    span = evaluation_periods(history, basis, settings)
    samples = settings.samples if basis == "future" else 1
    if samples * len(history.products) * len(span) > _MOST_PRODUCT_PERIODS:
        fewer = "samples or horizon" if basis == "future" else "past_periods"
        raise InvalidInput(f"{len(history.products):,} products do not fit in memory so; lower {fewer}")
    if basis == "past":
        demand = history.demand[None, :, span.start : span.stop]
        return _window(history, span, demand, _without_excess(history, span, settings), settings)
    random = np.random.default_rng([settings.seed, history.periods])
    demand = sample_demand(history.demand, len(span), samples, random)
    return _window(history, span, demand, history.stocks[span.start - 1], settings)


def replay_window(history: History, span: range, settings: StrategySettings) -> Window:
    """A window with the actual demand, opening with the stock that was recorded just before it."""
    demand = history.demand[None, :, span.start : span.stop]
    return _window(history, span, demand, history.stocks[span.start - 1], settings)


def next_period_window(history: History, settings: StrategySettings) -> Window:
    """A window of the next period. Only its orders are meaningful, since its demand is not known."""
    span, demand = range(history.periods, history.periods + 1), np.zeros((1, len(history.products), 1))
    return _window(history, span, demand, history.stocks[span.start - 1], settings)


def _without_excess(history: History, span: range, settings: StrategySettings) -> Stock:
    """No net rule orders while old stock lasts, so a replay that it fills would not tell them apart."""
    stock = history.stocks[span.start - 1]
    periods = max(_MOST_OPENING_COVER * len(span), history.lead_time[span.start].max() + 1)
    most = stock.backlog + periods * np.nan_to_num(history.demand[:, span.start : span.stop]).mean(axis=1)
    has_gross_rule = allowed_strategies(history, settings)[:, :FIRST_NET].any(axis=1)
    return stock._replace(
        inventory=np.where(has_gross_rule, stock.inventory, np.minimum(stock.inventory, most))
    )


def _window(
    history: History, span: range, demand: Floats, opening: Stock, settings: StrategySettings
) -> Window:
    plants, is_shared = history.plants_in(span.start, span.stop), settings.capacity == "shared"
    safety = settings.z * np.sqrt(_mean_lead_time(plants, plants.capacity))
    samples, products, periods = demand.shape
    named = set(settings.strategies).union(*settings.product_strategies.values())
    net_rules = 0 if named.isdisjoint(NET_STRATEGIES) else len(NET_STRATEGIES)
    wanted = np.zeros((samples, products, len(STRATEGIES), periods))
    required = np.zeros((samples, periods, products, net_rules))
    served = np.nan_to_num(demand).copy()
    for sample, drawn in enumerate(demand):
        known = np.ascontiguousarray(np.hstack([history.demand[:, : span.start], drawn[:, :-1]]))
        signal = np.ascontiguousarray(signal_of(known, history.estimate[:, : span.stop - 1]))
        wanted[sample, :, :FIRST_NET] = gross = wanted_orders(signal, settings.alpha, safety)
        if net_rules:
            cover = _expected_lead_time(plants, smoothed_forecast(gross), is_shared=is_shared) + 1
            levels = order_up_to_levels(gross, known, cover, settings.z)
            used_up = served[sample].cumsum(axis=1) - served[sample] - opening.position()[:, None]
            to_date = np.maximum(levels + used_up[:, None], 0)
            required[sample, :, :, :-1] = to_date.transpose(2, 0, 1)  # the last rule orders nothing
            wanted[sample, :, FIRST_NET:-1] = np.diff(np.maximum.accumulate(to_date, axis=2), prepend=0)
    rates = history.rates[:, span.start : span.stop].copy()
    return Window(wanted, required, served, rates, plants, is_shared, opening)


def _expected_lead_time(plants: Plants, forecast: Floats, *, is_shared: bool) -> Floats:
    """By period, of the plants that the forecast demand would go to. A slow plant in reserve adds nothing."""
    loads = [forecast.sum(axis=0)] if is_shared else np.ascontiguousarray(forecast)
    return np.array([_mean_lead_time(plants, plant_shares(plants, load, is_shared)) for load in loads])


def _mean_lead_time(plants: Plants, weights: Floats) -> Floats:
    """A mean over the plants, since an order is sized before it is given to one."""
    total = weights.sum(axis=1)
    mean: Floats = (weights * plants.lead_time).sum(axis=1) / np.where(total > 0, total, 1)
    return mean
