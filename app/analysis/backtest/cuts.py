"""One cut of a backtest: predicts from a past instant, with only the data that was known then."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import ceil, inf

import numpy as np
import polars as pl

from app.analysis.backtest.baselines import from_kaplan_meier, from_lead_times
from app.analysis.prediction.dates import predict
from app.analysis.prediction.days import nearest_midnights
from app.analysis.promises.batch import BatchQuoteRequest, quote_batch
from app.analysis.promises.documents import Promise
from app.analysis.sampling.samples import Sampling
from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.core.compilation import Floats
from app.core.statistics import quantiles_of
from app.discovery import Outcomes, outcomes_of
from app.discovery.state.placement import StateBuilder
from app.process.log import LAST_SEEN, Log, terms_in
from app.process.model import Model
from app.process.orders import OrderTerms
from app.process.snapshot import Snapshot
from app.process.state import State

_LARGEST_BATCH = 2000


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
        self._states = StateBuilder(self._model)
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
            # Only the orders that did go on are scored, so a dormant one among them is taken to.
            scenario = scenario_of(model, state, WhatIf(seed=self._seed))
            scenario = replace(scenario, watch=watch, quoted=state.dormant.intersection(watch))
            prediction = predict(scenario, Sampling(replications))
            twin[known], raw[known] = (
                quantiles_of(each, self._levels).T for each in (prediction.times, prediction.simulated)
            )
        return self._predictions(orders.with_columns(at=now), twin, raw)

    def new_orders(self, orders: pl.DataFrame, batches: int, replications: int) -> Iterator[pl.DataFrame]:
        """Quotes all `orders`, which came after the cut, in batches: each on the state just before it began.

        The model stays that of the cut.
        """
        count = len(orders) and batches and max(min(batches, len(orders)), ceil(len(orders) / _LARGEST_BATCH))
        for number in range(count):
            batch = orders[number * len(orders) // count : (number + 1) * len(orders) // count]
            instant = datetime.fromtimestamp(batch["release"][0], UTC) - timedelta(microseconds=1)
            yield self.batch(batch, replications, instant)

    def batch(self, orders: pl.DataFrame, replications: int, as_of: datetime | None = None) -> pl.DataFrame:
        """Quotes each of `orders` as if alone, on the state at `as_of`. By default that is the cut."""
        log = self._data.log_at(datetime.fromtimestamp(orders["release"][-1], UTC))
        rows = orders.select("order_id", "release").join(
            log.orders.drop("released_at", "promised_at"), on="order_id", how="left", maintain_order="left"
        )
        terms = tuple(
            OrderTerms(
                id=row["order_id"],
                released_at=datetime.fromtimestamp(row.pop("release"), UTC),
                **terms_in(row),
            )
            for row in rows.iter_rows(named=True)
        )
        request = BatchQuoteRequest.model_construct(
            orders=terms, quantiles=tuple(self._levels), replications=replications, seed=self._seed
        )
        state = self._later_state(as_of) if as_of else self._state
        quotes = quote_batch(self._model, state, request, most_own_runs=1).quotes
        twin, raw = (np.array(list(map(_quantiles, each))) for each in (quotes, [q.raw for q in quotes]))
        return self._predictions(orders.with_columns(at="release"), twin, raw)

    def _later_state(self, instant: datetime) -> State:
        # Orders that had closed when the model was learned are left out only to save time.
        log = self._data.log_at(instant)
        since = min(self._cut, self._model.learned_until or self._cut)
        moved = log.events.filter(LAST_SEEN.gt(since))["order_id"].unique()
        events = log.events.filter(pl.col("order_id").is_in([*self._open_ids, *moved]))
        return self._state_at(instant, replace(log, events=events))

    def _state_at(self, instant: datetime, log: Log) -> State:
        snapshot, timezone = self._data.snapshot_at(instant), self._data.timezone
        return self._states.state(log, instant, snapshot, timezone)

    def _predictions(self, orders: pl.DataFrame, twin: Floats, raw: Floats) -> pl.DataFrame:
        ages = (orders["at"] - orders["release"]).to_numpy()
        quantiles = {
            "twin": twin,
            "raw": raw,
            "history": from_lead_times(self._past, ages, self._levels),
            "kaplan_meier": from_kaplan_meier(self._past, ages, self._levels),
        }
        if self._model.promises_days:
            at, timezone = orders["at"].to_numpy()[:, None], self._data.timezone
            quantiles = {
                name: np.maximum(nearest_midnights(at + times, 0, timezone) - at, 0)
                for name, times in quantiles.items()
            }
        return orders.select("order_id", "at").with_columns(**quantiles, by_day=self._model.promises_days)


def _quantiles(promise: Promise) -> list[float]:
    return [inf if seconds is None else seconds for seconds in promise.lead_time_seconds.quantiles]
