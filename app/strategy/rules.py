"""The make-to-order and make-to-stock ordering rules. An order depends only on earlier periods."""

from typing import Literal, get_args

import numpy as np

from app.core.compilation import Floats, compiled

Strategy = Literal[
    "mto",
    "mts_average",
    "mts_regression",
    "mts_safety_stock",
    "mts_two_periods",
    "mts_smoothing",
    "net_mto",
    "net_average",
    "net_smoothing",
    "net_regression",
    "net_safety_stock",
    "no_orders",
]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
FIRST_NET, NO_ORDERS = STRATEGIES.index("net_mto"), STRATEGIES.index("no_orders")
GROSS_STRATEGIES, NET_STRATEGIES = STRATEGIES[:FIRST_NET], STRATEGIES[FIRST_NET:]
"""A gross rule orders a forecast, whatever is in stock. A net rule tops up the inventory position."""
PAPER_NAMES: dict[Strategy, str] = dict(
    zip(STRATEGIES, ("MTO", "MTS1", "MTS2", "MTS3", "MTS4"), strict=False)
)

_AVERAGE, _REGRESSION, _SAFETY_STOCK, _SMOOTHING = 1, 2, 3, 5


def signal_of(demand: Floats, estimate: Floats) -> Floats:
    """What every rule reads: the mean of demand and estimate, or the demand where nobody made an estimate."""
    return np.where(np.isnan(estimate), demand, (demand + estimate) / 2)


@compiled
def wanted_orders(signal: Floats, alpha: float, safety: Floats) -> Floats:
    """The gross rules' orders before any limit of capacity, by product, strategy and period.

    `signal` goes by product and period, and is NaN before a product's launch. The orders are for the last
    `len(safety)` periods, of which the very last is the one after the signal ends. `safety` is the number
    of standard deviations that safety stock adds in each.
    """
    products, periods = signal.shape
    skipped = periods - len(safety)
    wanted = np.zeros((products, FIRST_NET, len(safety)))
    for product in range(products):
        count, mean, squares, moment, latest, smoothed = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for period in range(periods):
            value = signal[product, period]
            if np.isnan(value):
                continue
            previous, latest = latest if count else value, value
            smoothed = alpha * value + (1 - alpha) * smoothed if count else value
            # Welford's updates, which keep their digits where demand is large and steady.
            count += 1
            surprise = value - mean
            mean += surprise / count
            squares += surprise * (value - mean)
            moment += surprise * (count - 1) / 2
            if period >= skipped:
                slope = 12 * moment / (count**3 - count) if count > 1 else 0.0
                deviation = np.sqrt(squares / (count - 1)) if count > 1 else 0.0
                orders = wanted[product, :, period - skipped]
                orders[0] = latest
                orders[1] = mean
                orders[2] = max(mean + slope * (count + 1) / 2, 0.0)
                orders[3] = mean + safety[period - skipped] * deviation
                orders[4] = alpha * previous + (1 - alpha) * latest
                orders[5] = smoothed
    return wanted


def smoothed_forecast(gross: Floats) -> Floats:
    """By product and period, from the result of `wanted_orders`."""
    return gross[:, _SMOOTHING]


def order_up_to_levels(gross: Floats, demand: Floats, cover: Floats, z: float) -> Floats:
    """The inventory position that each net rule but `no_orders` aims for, by product, rule and period.

    `gross` is the result of `wanted_orders`, and `demand` is the actual demand behind its signal. `cover` is
    the protection interval: the lead time, and the one period until the next order.
    """
    periods = gross.shape[-1]
    mean, trend, smoothed = gross[:, _AVERAGE], gross[:, _REGRESSION], gross[:, _SMOOTHING]
    slope = 2 * (trend - mean) / (np.isfinite(demand).cumsum(axis=1)[:, -periods:] + 1)
    # Stock has to absorb the spread of the demand itself, which averaging with an estimate would hide.
    actual = wanted_orders(demand, 0.0, np.ones(periods))
    safety = z * (actual[:, _SAFETY_STOCK] - actual[:, _AVERAGE]) * np.sqrt(cover)
    midway = np.maximum(trend + slope * (cover - 1) / 2, 0)
    levels = (np.zeros_like(mean), cover * mean, cover * smoothed, cover * midway, cover * smoothed + safety)
    return np.stack(levels, axis=1)
