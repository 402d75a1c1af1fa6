"""The make-to-order and make-to-stock ordering rules. An order depends only on earlier periods."""

from typing import Literal, get_args

import numpy as np

from app.core.compilation import Floats, compiled

Strategy = Literal[
    "mto", "mts_average", "mts_regression", "mts_safety_stock", "mts_two_periods", "mts_smoothing"
]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
PAPER_NAMES: dict[Strategy, str] = dict(
    zip(STRATEGIES, ("MTO", "MTS1", "MTS2", "MTS3", "MTS4"), strict=False)
)

_COUNT = len(STRATEGIES)


def signal_of(demand: Floats, estimate: Floats) -> Floats:
    """What every rule reads: the mean of demand and estimate, or the demand where nobody made an estimate."""
    return np.where(np.isnan(estimate), demand, (demand + estimate) / 2)


@compiled
def wanted_orders(signal: Floats, alpha: float, safety: Floats) -> Floats:
    """The orders before any limit of capacity, by product, strategy and period.

    `signal` goes by product and period, and is NaN before a product's launch. The orders are for the last
    `len(safety)` periods, of which the very last is the one after the signal ends. `safety` is the number
    of standard deviations that safety stock adds in each.
    """
    products, periods = signal.shape
    skipped = periods - len(safety)
    wanted = np.zeros((products, _COUNT, len(safety)))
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
