"""Simulates the recent past again, to give the stack the simulation's predictions for real orders."""

from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np
import polars as pl

from app.analysis.prediction.levels import LEVELS
from app.analysis.promises.days import as_logged
from app.core.compilation import Floats
from app.discovery import Outcomes, live_state
from app.process.log import Log, terms_in
from app.process.model import Model
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import State
from app.simulation import Scenario, replicate, set_up

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.3, 1500
_FEWEST_FINISHED = 30
_INSTANTS = 8
_EVENTS_TO_SIMULATE = 3_000_000
_FEWEST_REPLICATIONS, _MOST_REPLICATIONS = 19, 59

_instant = partial(datetime.fromtimestamp, tz=UTC)


class Replay(NamedTuple):
    """The orders that were open at an instant or came soon after, and what the simulation said of them."""

    time: float
    orders: pl.DataFrame
    """Rows of `Outcomes.orders`."""
    quantiles: Floats
    """By order and level, the seconds left from `time`, or from a later release."""
    replications: int


def held_out_instants(past: Outcomes) -> list[float]:
    """Instants spread evenly among the newest releases, clear of a truncated end. None in a short history."""
    releases, ends = past.orders.filter("is_sound")["release"].to_numpy(), np.sort(past.orders["end"])
    if len(past.lead_times) < 2 * _FEWEST_FINISHED or not len(releases):
        return []
    first = releases[-max(min(int(_HELD_OUT_SHARE * len(releases)), _MOST_HELD_OUT), 1)]
    # Slow orders must have had time to show, and enough must have finished before to learn from.
    first = min(first, past.now - 1.5 * np.quantile(past.lead_times, 0.9))
    first = max(first, ends[max(_FEWEST_FINISHED, len(past.lead_times) // 3)])
    if len(held_out := releases[releases >= first]) < _FEWEST_FINISHED:
        return []
    instants = np.unique(np.quantile(held_out, np.linspace(0, 1, _INSTANTS + 1), method="lower"))
    return list(instants.tolist()) if len(instants) > 3 else []


def replays(model: Model, log: Log, past: Outcomes, instants: list[float], timezone: str) -> list[Replay]:
    """A replay from each instant but the last. The orders that came next stand in for drawn arrivals."""
    reach = 2 * float(np.quantile(past.lead_times, 0.95)) + 1
    pace = len(past.released_between(instants[0], instants[-1])) / (instants[-1] - instants[0])
    events = len(log.events) / len(past.orders) * pace * 1.5 * reach * (len(instants) - 1)
    count = int(np.clip(_EVENTS_TO_SIMULATE / max(events, 1), _FEWEST_REPLICATIONS, _MOST_REPLICATIONS))
    if events * count > 2 * _EVENTS_TO_SIMULATE and len(instants) > _INSTANTS:
        instants = instants[::2]
    arrivals = model.arrivals and model.arrivals.model_copy(update={"demand_factor": 0})
    without_arrivals, found = model.replace(arrivals=arrivals), []
    for seed, (time, next_time) in enumerate(pairwise(instants)):
        until = min(next_time, time + max(reach / 2, 30 / max(pace, 1e-9)))
        orders = pl.concat([past.open_at(time), past.released_between(time, until).filter("is_sound")])
        if orders.is_empty():
            continue
        state = _state(model, log, orders, _instant(time), timezone)
        horizon = min(until + 2 * reach, past.now + 1) - time
        watch, later = orders["order_id"].to_list(), {_instant(until): model}
        scenario = Scenario(without_arrivals, state, horizon, seed, later_models=later, watch=watch)
        times = as_logged(replicate(set_up(scenario), range(count)).completions, model, state)
        times = np.minimum(np.where(times == -inf, inf, times), horizon)  # a lost order is never done
        # A draw falls below the k-th smallest of n others with probability k / (n + 1), exactly.
        quantiles = np.quantile(times, LEVELS, axis=0, method="weibull").T
        begins = np.maximum(orders["release"].to_numpy() - time, 0)[:, None]
        found.append(Replay(time, orders, np.maximum(quantiles - begins, 0), count))
    return found


def _state(model: Model, log: Log, orders: pl.DataFrame, instant: datetime, timezone: str) -> State:
    # A log shows when the work ended, and not a delivery that waited for its earliest date.
    terms = log.orders.drop("released_at", "earliest_at").unique("order_id")
    rows = orders.select("order_id", "release").join(terms, on="order_id", how="left", maintain_order="left")
    listed = tuple(
        SnapshotOrder(id=row["order_id"], released_at=_instant(row.pop("release")), **terms_in(row))
        for row in rows.iter_rows(named=True)
    )
    events = log.events.filter(pl.col("order_id").is_in(orders["order_id"].implode()))
    snapshot = Snapshot(as_of=instant, orders=listed)
    return live_state(model, Log(events), as_of=instant, snapshot=snapshot, timezone=timezone)
