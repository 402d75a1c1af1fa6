"""One cut of a backtest: predicts from a past instant, with only the data that was known then."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import inf

import numpy as np
import polars as pl

from app.analysis.backtest.baselines import from_kaplan_meier, from_lead_times
from app.analysis.promises.calibration import calibrated
from app.analysis.promises.days import as_logged, nearest_midnights
from app.analysis.promises.quote import Promise, Quote, QuoteRequest, quote
from app.analysis.scenarios.horizon import patient_horizon
from app.core.compilation import Floats
from app.core.statistics import quantiles_of
from app.discovery import Outcomes, live_state, outcomes_of
from app.process.log import FIRST_SEEN, Log, terms_in
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import State
from app.simulation import Scenario, replicate, set_up

_AT_ONCE = 0.02  # orders released within this share of the median lead time get the same quote


@dataclass(frozen=True)
class PointInTimeData:
    """What a twin knew at any instant."""

    log_at: Callable[[datetime], Log]
    snapshot_at: Callable[[datetime], Snapshot | None]
    model_at: Callable[[datetime], Model]
    timezone: str = "UTC"


class BacktestCut:
    """Predicts with the model and state of one past instant.

    Predictions have a row for each order: `order_id`, the time `at` which it was made, and for each of
    `twin`, `raw`, `history` and `kaplan_meier` the remaining seconds at each level.
    """

    def __init__(self, data: PointInTimeData, cut: datetime, levels: Floats, seed: int) -> None:
        self._data, self._cut, self._levels, self._seed = data, cut, levels, seed
        self._model, log = data.model_at(cut), data.log_at(cut)
        self._state = self._state_at(cut, log)
        self._open_ids = [entry.order.id for entry in self._state.orders]
        self._past = outcomes_of(
            log, as_of=cut, open_ids=self._open_ids, timezone=data.timezone, endings=self._model.endings
        )

    def open_orders(self, actuals: Outcomes, replications: int) -> pl.DataFrame:
        """Predicts each order that really was open. One that the twin took for finished has no time left."""
        model, state, now = self._model, self._state, self._cut.timestamp()
        orders = actuals.open_at(now).join(
            self._past.orders, on="order_id", how="semi", maintain_order="left"
        )
        known = orders["order_id"].is_in(self._open_ids).to_numpy()
        twin, raw = np.zeros((2, len(orders), len(self._levels)))
        if known.any():
            watch = orders["order_id"].filter(known).to_list()
            scenario = Scenario(model, state, patient_horizon(model, state), self._seed, watch=watch)
            times = replicate(set_up(scenario), range(replications)).completions
            times[times == -inf] = inf
            entries = {entry.order.id: entry for entry in state.orders}
            corrected = calibrated(times, model, state, [entries[name] for name in watch])
            times = as_logged(times, model, state)
            twin[known], raw[known] = (quantiles_of(each, self._levels).T for each in (corrected, times))
        return self._predictions(orders.with_columns(at=now), twin, raw)

    def new_orders(self, orders: pl.DataFrame, quotes: int, replications: int) -> Iterator[pl.DataFrame]:
        """Quotes evenly among `orders`, which came after the cut, each on the state just before it came.

        The model stays that of the cut. A quote also stands for the orders of its kind that follow at once.
        """
        lead_times, scored = self._past.lead_times, set[str]()
        at_once = _AT_ONCE * float(np.median(lead_times)) if len(lead_times) else 0
        for row in np.unique(((np.arange(quotes) + 0.5) * len(orders) / quotes).astype(int))[: len(orders)]:
            first = orders.row(int(row), named=True)
            if first["order_id"] in scored:
                continue
            alike = orders.filter(
                pl.col("release").is_between(first["release"], first["release"] + at_once),
                *(pl.col(kind).eq_missing(pl.lit(first[kind], pl.String)) for kind in ("class", "segment")),
                ~pl.col("order_id").is_in(list(scored)),
            )
            scored.update(alike["order_id"])
            answer = self._quote(
                first["order_id"], datetime.fromtimestamp(first["release"], UTC), replications
            )
            twin, raw = (np.tile(_quantiles(promise), (len(alike), 1)) for promise in (answer, answer.raw))
            yield self._predictions(alike.with_columns(at="release"), twin, raw)

    def _quote(self, order_id: str, released_at: datetime, replications: int) -> Quote:
        log = self._data.log_at(released_at)
        rows = log.orders.filter(pl.col("order_id") == order_id).to_dicts()
        terms = OrderTerms(**terms_in(rows[0] if rows else {}) | {"released_at": released_at})
        # Orders that had closed by the cut are left out only to save time.
        moved = log.events.filter(FIRST_SEEN.gt(self._cut))["order_id"].unique()
        events = log.events.filter(pl.col("order_id").is_in([*self._open_ids, *moved]))
        state = self._state_at(released_at - timedelta(microseconds=1), replace(log, events=events))
        levels = tuple(self._levels)
        request = QuoteRequest(order=terms, quantiles=levels, replications=replications, seed=self._seed)
        return quote(self._model, state, request)

    def _state_at(self, instant: datetime, log: Log) -> State:
        snapshot, timezone = self._data.snapshot_at(instant), self._data.timezone
        return live_state(self._model, log, as_of=instant, snapshot=snapshot, timezone=timezone)

    def _predictions(self, orders: pl.DataFrame, twin: Floats, raw: Floats) -> pl.DataFrame:
        ages = (orders["at"] - orders["release"]).to_numpy()
        predicted = {
            "twin": twin,
            "raw": raw,
            "history": from_lead_times(self._past, ages, self._levels),
            "kaplan_meier": from_kaplan_meier(self._past, ages, self._levels),
        }
        if self._model.promises_days:
            at, timezone = orders["at"].to_numpy()[:, None], self._data.timezone
            predicted = {
                name: np.maximum(nearest_midnights(at + times, 0, timezone) - at, 0)
                for name, times in predicted.items()
            }
        return orders.select("order_id", "at").with_columns(**predicted)


def _quantiles(promise: Promise) -> list[float]:
    return [inf if seconds is None else seconds for seconds in promise.lead_time_seconds.quantiles]
