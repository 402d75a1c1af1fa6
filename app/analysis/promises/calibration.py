"""Quantile calibration: corrects simulated times by the model's error on recent orders.

The model is backtested at instants of the recent past. A quantile is corrected only so far as its error in
coverage is statistically significant. The correction is a factor, so answers still respond to load and
staffing.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from math import inf, sqrt

import numpy as np
import polars as pl
from scipy.special import ndtri

from app.analysis.promises.days import as_logged, nearest_midnights
from app.core.compilation import Floats
from app.core.statistics import censored_quantiles
from app.discovery import Outcomes, live_state
from app.process.log import Log, terms_in
from app.process.model import Calibration, Factors, Model
from app.process.profit import seconds_after
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import OpenOrder, State
from app.simulation import Scenario, replicate, set_up

_LEVELS = {"low": 0.1, "median": 0.5, "high": 0.9}
_REPLICATIONS = 19  # a draw falls below the k-th smallest of 19 others with probability k / 20, exactly
_RECENT_ORDERS, _FEWEST_ORDERS = 2000, 50
_FEWEST_INSTANTS, _MOST_INSTANTS = 6, 24
_EVENTS_TO_SIMULATE = 3_000_000
_NEGLIGIBLE_MISS, _NEGLIGIBLE_CHANGE = 0.02, 0.03

_instant = partial(datetime.fromtimestamp, tz=UTC)


def calibrated(completions: Floats, model: Model, state: State, orders: Sequence[OpenOrder]) -> Floats:
    """Applies the model's calibration to `completions`: seconds from the state, by replication and order.

    Each order's come back sorted, and `inf` stays so. If the model promises days, each is the start of one.
    """
    completions, as_of = np.sort(as_logged(completions, model, state), axis=0), state.as_of
    if model.calibration is None or not orders:
        return completions
    scores = ndtri((np.arange(len(completions)) + 0.5) / len(completions))
    for_new, for_open = (
        np.interp(scores, ndtri([*_LEVELS.values()]), [getattr(factors, name) for name in _LEVELS])[:, None]
        for factors in (model.calibration.new_orders, model.calibration.open_orders)
    )
    factors = np.where([entry.order.released_at >= as_of for entry in orders], for_new, for_open)
    begins = np.maximum([seconds_after(as_of, entry.order.released_at) for entry in orders], 0)
    earliest = np.array([seconds_after(as_of, entry.order.earliest_at, -inf) for entry in orders])
    # An order that only waits for its earliest date is delivered then, however the model errs.
    corrected = np.maximum(begins + (completions - begins) * factors, earliest)
    if model.promises_days:
        corrected = nearest_midnights(corrected, as_of.timestamp(), state.timezone)
    return np.sort(np.where(completions > np.maximum(earliest, begins), corrected, completions), axis=0)


def learn_calibration(model: Model, log: Log, past: Outcomes, timezone: str) -> Calibration | None:
    """Backtests the model and returns its factors. None if it needs none, or history is too short to tell."""
    if len(past.lead_times) < _FEWEST_ORDERS or not (reach := 2 * float(np.quantile(past.lead_times, 0.95))):
        return None
    instants = _instants(past, len(log.events) / len(past.orders), reach)
    if len(instants) <= _FEWEST_INSTANTS:
        return None
    backtest = _Backtest(model, log, past, reach, timezone)
    predictions = pl.concat(backtest.run(*period, seed) for seed, period in enumerate(pairwise(instants)))
    new, old = (
        Factors(**{name: _factor(predictions.filter(is_new=is_new), name) for name in _LEVELS})
        for is_new in (True, False)
    )
    return None if new == old == Factors() else Calibration(new_orders=new, open_orders=old)


def _instants(past: Outcomes, events_an_order: float, reach: float) -> list[float]:
    """Backtest instants, evenly among recent releases, clear of a log's empty start and truncated end."""
    releases = past.orders["release"].to_numpy()
    first = max(len(releases) - _RECENT_ORDERS, len(releases) // 5)
    usable = releases[first:][past.orders["is_sound"].to_numpy()[first:]]
    if len(usable) < _FEWEST_ORDERS:
        return []
    cost = (
        _REPLICATIONS * events_an_order * (len(releases) - first) * reach / max(np.ptp(releases[first:]), 1)
    )
    count = int(np.clip(_EVENTS_TO_SIMULATE / cost, _FEWEST_INSTANTS, _MOST_INSTANTS))
    return list(np.unique(np.quantile(usable, np.linspace(0, 1, count + 1), method="lower")).tolist())


class _Backtest:
    """Predicts the orders open at an instant, and those that came next, which stand in for drawn arrivals."""

    def __init__(self, model: Model, log: Log, past: Outcomes, reach: float, timezone: str) -> None:
        self._model, self._log, self._past, self._reach, self._timezone = model, log, past, reach, timezone
        arrivals = model.arrivals and model.arrivals.model_copy(update={"demand_factor": 0})
        self._without_arrivals = model.replace(arrivals=arrivals)

    def run(self, time: float, next_time: float, seed: int) -> pl.DataFrame:
        """For each order, the seconds predicted at each level, really taken, and observed."""
        until = min(next_time, time + self._reach / 2)
        coming = self._past.released_between(time, until).filter("is_sound")
        orders = pl.concat([self._past.open_at(time), coming])
        scenario = Scenario(
            self._without_arrivals,
            self._state(orders, _instant(time)),
            horizon=min(until + self._reach, self._past.now + 1) - time,
            seed=seed,
            later_models={_instant(until): self._model},
            watch=orders["order_id"].to_list(),
        )
        completions = replicate(set_up(scenario), range(_REPLICATIONS)).completions
        completions = as_logged(completions, self._model, scenario.state)
        times = np.sort(np.where(completions == -inf, inf, completions), axis=0)  # a lost order is never done
        # Where the log holds only orders that finished in its period, no later end could have been seen.
        limit = next((end - time for start, end, _ in self._past.windows if start <= time <= end), inf)
        possible = (
            (times <= limit).sum(axis=0) if limit <= scenario.horizon else np.full(len(orders), len(times))
        )

        def quantile(level: float) -> Floats:
            ranks = np.clip(np.rint(level * (possible + 1)).astype(int), 1, np.maximum(possible, 1))
            return np.asarray(np.minimum(times[ranks - 1, np.arange(len(orders))], scenario.horizon))

        begin = pl.col("release").clip(lower_bound=time)
        return orders.select(
            "order_id",
            at=pl.lit(time),
            is_new=pl.col("release") > time,
            took=pl.col("end") - begin,
            watched=pl.col("watched_until") - begin,
            **{name: pl.lit(quantile(level)) - (begin - time) for name, level in _LEVELS.items()},
        )

    def _state(self, orders: pl.DataFrame, instant: datetime) -> State:
        # A log shows when the work ended, and not a delivery that waited for its earliest date.
        terms = self._log.orders.drop("released_at", "earliest_at")
        rows = orders.select("order_id", "release").join(
            terms, on="order_id", how="left", maintain_order="left"
        )
        listed = tuple(
            SnapshotOrder(id=row["order_id"], released_at=_instant(row.pop("release")), **terms_in(row))
            for row in rows.iter_rows(named=True)
        )
        events = self._log.events.filter(pl.col("order_id").is_in(orders["order_id"].implode()))
        snapshot = Snapshot(as_of=instant, orders=listed)
        return live_state(self._model, Log(events), as_of=instant, snapshot=snapshot, timezone=self._timezone)


def _factor(predictions: pl.DataFrame, name: str) -> float:
    level, predictions = (
        _LEVELS[name],
        predictions.filter(pl.col(name) > 0, pl.col(name) <= pl.col("watched")),
    )
    if (
        predictions["at"].n_unique() < _FEWEST_INSTANTS - 1
        or predictions["order_id"].n_unique() < _FEWEST_ORDERS
    ):
        return 1.0
    predictions = predictions.with_columns(kept=pl.col("took") <= pl.col(name) + 0.001)
    miss = abs(predictions["kept"].to_numpy().mean() - level)
    tolerance = max(3 * _standard_error(predictions, level), _NEGLIGIBLE_MISS)
    if miss <= tolerance:
        return 1.0
    predicted, took, watched = predictions.select(name, "took", "watched").to_numpy().T
    (ratio,) = censored_quantiles(np.minimum(took, watched) / predicted, took <= watched, np.array([level]))
    factor = round(float(np.clip(ratio, 0.01, 100) ** (1 - (tolerance / miss) ** 2)), 3)
    return factor if abs(factor - 1) > _NEGLIGIBLE_CHANGE else 1.0


def _standard_error(predictions: pl.DataFrame, level: float) -> float:
    """The standard error of the coverage, clustered two ways: by instant and by order."""
    surplus = predictions.with_columns(surplus=pl.col("kept") - pl.col("kept").mean())
    by_instant, by_order = (
        surplus.group_by(key).agg(pl.sum("surplus"))["surplus"] for key in ("at", "order_id")
    )
    variance = sum(np.sort((sums**2).to_numpy()).sum() for sums in (by_instant, by_order))
    variance -= (surplus["surplus"] ** 2).to_numpy().sum()
    return sqrt(max(variance, level * (1 - level) * predictions["order_id"].n_unique())) / len(predictions)
