"""Validates a learned model against its log: simulates the log's own orders, and compares the lead times.

This guards against whatever discovery has misread. Calibration corrects small errors; this finds gross ones.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl

from app.analysis.prediction.days import as_logged
from app.core.fields import DAY, HOUR, MINUTE
from app.core.statistics import censored_quantiles
from app.discovery import Discovery, Outcomes
from app.process.log import Log, as_released
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.simulation import Scenario, replicate, set_up

_NEWEST_ORDERS, _SAMPLES, _FEWEST_FINISHED = 2000, 2000, 10
_LEVELS = np.array([0.5, 0.9])
_LEAST_SHIFT = np.array([0.1, 0.05])  # of each level: between two modes, a few orders move a quantile far
_GROSS, _GROSS_WITH_QUEUES = 1.3, 2.0  # queues make one history differ much from the next


class Mismatch(NamedTuple):
    """A quantile of the lead time, in seconds, on which a model and its log differ grossly."""

    level: float
    simulated: float
    logged: float

    def __str__(self) -> str:
        return (
            f"{self.level:.0%} of orders took up to {_in_words(self.logged)} in the log, "
            f"and {_in_words(self.simulated)} in simulation"
        )


def validated(
    found: Discovery, simpler: Iterable[tuple[Discovery, str]], log: Log, past: Outcomes, timezone: str
) -> tuple[Discovery, bool]:
    """Returns `found` if it agrees with the log, or else the first `simpler` one that does, with a doubt.

    Each simpler model comes with the words that say what is used in its place. If none agrees, the result
    is `found` with a doubt, and False.
    """
    if not (fault := mismatch(found, log, past, timezone)):
        return found, True
    for other, description in simpler:
        if not mismatch(other, log, past, timezone):
            has_queues = any(capacity.load for capacity in other.model.capacities.values())
            limit = "Its steps of unknown capacity" if has_queues else "Its dates"
            return _doubted(
                other,
                f"The discovered model did not reproduce the log ({fault}), so {description} is used in its "
                f"place. {limit} do not respond to load or staffing.",
            ), True
    return _doubted(
        found, f"The model does not reproduce the log ({fault}), so do not rely on its dates."
    ), False


def _doubted(found: Discovery, doubt: str) -> Discovery:
    model = found.model.replace(doubts=(doubt, *found.model.doubts))
    return replace(
        found, model=model, report=found.report.model_copy(update={"notes": (doubt, *found.report.notes)})
    )


def mismatch(found: Discovery, log: Log, past: Outcomes, timezone: str) -> Mismatch | None:
    """Compares Kaplan-Meier quantiles, with each simulated order censored when the real one was.

    A model follows recent changes, so it passes if it agrees with all the orders or with the newest ones.
    """
    orders = past.unbiased.filter(pl.col("release") < pl.col("watched_until")).tail(_NEWEST_ORDERS)
    # Orders that were chosen for having finished cannot be compared with any that are released as they were.
    if orders["end"].is_finite().sum() < _FEWEST_FINISHED or orders["release"][0] < past.ends_from:
        return None
    ends = _simulated_ends(found.model, log, orders, past.now, timezone)
    factor = _GROSS if found.report.delay_share > 0.8 or not _has_work(found.model) else _GROSS_WITH_QUEUES
    resolution = DAY / 2 if found.model.promises_days else MINUTE

    def among(first: int) -> Mismatch | None:
        own = orders[first:]
        logged = censored_quantiles(*past.lead_time_samples(own), _LEVELS)
        copies = pl.concat([own] * len(ends)).with_columns(end=ends[:, first:].ravel())
        copies = copies.with_columns(end=pl.when(pl.col("end") <= past.now + 1).then("end").otherwise(inf))
        noise = np.maximum(
            2.5 * np.sqrt(_LEVELS * (1 - _LEVELS) / max(own["end"].is_finite().sum(), 1)), _LEAST_SHIFT
        )
        low, simulated, high = (
            censored_quantiles(*past.lead_time_samples(copies), np.clip(_LEVELS + side * noise, 0.001, 0.999))
            for side in (-1, 0, 1)
        )
        is_off = (logged < low / factor - resolution) | (logged > high * factor + resolution)
        return next((Mismatch(_LEVELS[n], simulated[n], logged[n]) for n in np.flatnonzero(is_off)), None)

    # The simulation starts empty, which the company did not if older orders were left out.
    fault = among(len(orders) // 5 if len(orders) == _NEWEST_ORDERS else 0)
    newest = orders.tail(len(orders) // 3)
    if fault and newest["end"].is_finite().sum() >= max(len(newest) / 2, 50):
        return among(len(orders) - len(newest)) and fault
    return fault


def _has_work(model: Model) -> bool:
    return any(task.duration.mean for task in model.tasks)


def _simulated_ends(model: Model, log: Log, orders: pl.DataFrame, now: float, timezone: str) -> np.ndarray:
    """When each order ends, by replication, if the same orders are released at the same times."""
    released = tuple(OpenOrder(Order(**terms)) for terms in as_released(orders, log.orders))
    state = State(released[0].order.released_at, released, timezone=timezone)
    start = state.as_of.timestamp()
    scenario = Scenario(
        model, state, now + DAY - start, watch=orders["order_id"].to_list(), arrivals_until=-1
    )
    times = replicate(set_up(scenario), range(max(_SAMPLES // len(orders), 1))).completions
    return start + as_logged(np.where(times == -inf, inf, times), model, state)


def _in_words(seconds: float) -> str:
    units = (("days", DAY), ("hours", HOUR), ("minutes", MINUTE))
    return next(
        (f"{seconds / size:,.1f} {unit}" for unit, size in units if seconds >= 2 * size),
        f"{seconds:.0f} seconds",
    )
