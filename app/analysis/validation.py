"""Validates a learned model against its log: simulates the log's own orders, and compares the lead times.

This guards against whatever discovery has misread. It checks their level, and their response to load.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import polars as pl

from app.analysis.prediction.days import as_logged
from app.analysis.prediction.training import Verdict
from app.core.compilation import Floats
from app.core.fields import DAY, HOUR, MINUTE, WEEK
from app.core.statistics import censored_quantiles, rank_correlation
from app.discovery import Discovery, Outcomes
from app.discovery.capacity.station import without_weekly_pattern
from app.process.log import Log, as_released
from app.process.model import UNLIMITED
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.simulation import Scenario, replicate, set_up

_NEWEST_ORDERS, _SAMPLES, _FEWEST_FINISHED = 2000, 2000, 10
_SHORTEST_PERIOD, _MOST_ORDERS = 2 * WEEK, 10_000
"""Where orders come by the minute, the newest could all be of one odd day."""
_LEVELS = np.array([0.5, 0.9])
_LEAST_SHIFT = np.array([0.1, 0.05])  # of each level: between two modes, a few orders move a quantile far
_GROSS, _GROSS_WITH_QUEUES = 1.3, 2.0  # queues make one history differ much from the next
_ORDERS_A_PERIOD, _FEWEST_PERIODS, _MOST_PERIODS = 20, 8, 100
"""A period also holds twice the backlog, so that it shares little luck with the next."""
_FOLLOWS = 0.7  # a rank correlation, at which half of the variation between periods is explained
_CLEAR, _NOTABLE_GROWTH = 2, 0.1  # standard errors; a share of the lead time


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


class Replay(NamedTuple):
    """The log's newest orders, and when each ends in a simulation of their releases, by replication."""

    orders: pl.DataFrame
    ends: Floats
    scenario: Scenario


def validated(
    found: Discovery, simpler: Iterable[tuple[Discovery, str]], log: Log, past: Outcomes, timezone: str
) -> tuple[Discovery, Verdict]:
    """Returns `found` if it agrees with the log, or else the first `simpler` one that does, with a doubt.

    Each simpler model comes with the words that say what is used in its place. If none agrees, the result
    is `found` with a doubt.
    """
    if not (replay := _replay(found, log, past, timezone)):
        return found, "agrees"
    if not (fault := mismatch(found, replay, past)):
        found = _with_response(found, replay, past)
        follows = (found.report.load_correlation or 0) >= _FOLLOWS and _has_queues(found)
        return found, "follows_queues" if follows and not found.model.load_doubt else "agrees"
    for other, description in simpler:
        if (own := _replay(other, log, past, timezone)) and not mismatch(other, own, past):
            has_queues = any(capacity.load for capacity in other.model.capacities.values())
            limit = "Its steps of unknown capacity" if has_queues else "Its dates"
            doubt = (
                f"The discovered model did not reproduce the log ({fault}), so {description} is used in its "
                f"place. {limit} do not respond to load or staffing."
            )
            return _doubted(_with_response(other, own, past), doubt), "agrees"
    return _doubted(
        found, f"The model does not reproduce the log ({fault}), so do not rely on its dates."
    ), "refuted"


def _doubted(found: Discovery, doubt: str) -> Discovery:
    model = found.model.replace(doubts=(doubt, *found.model.doubts))
    return replace(
        found, model=model, report=found.report.model_copy(update={"notes": (doubt, *found.report.notes)})
    )


def mismatch(found: Discovery, replay: Replay, past: Outcomes) -> Mismatch | None:
    """Compares Kaplan-Meier quantiles, with each simulated order censored when the real one was.

    A model follows recent changes, so it passes if it agrees with all the orders or with the newest ones.
    """
    orders, ends, _ = replay
    factor = _GROSS_WITH_QUEUES if _has_queues(found) else _GROSS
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
    fault = among(len(orders) // 5 if len(orders) >= _NEWEST_ORDERS else 0)
    newest = orders.tail(len(orders) // 3)
    if fault and newest["end"].is_finite().sum() >= max(len(newest) / 2, 50):
        return among(len(orders) - len(newest)) and fault
    return fault


def _has_queues(found: Discovery) -> bool:
    """Whether queues cause over a fifth of the waiting."""
    return found.report.delay_share <= 0.8 and any(task.duration.mean for task in found.model.tasks)


def _replay(found: Discovery, log: Log, past: Outcomes, timezone: str) -> Replay | None:
    orders = past.unbiased.filter(pl.col("release") < pl.col("watched_until"))
    lately = len(orders.filter(pl.col("release") > past.now - _SHORTEST_PERIOD))
    count = min(max(lately, _NEWEST_ORDERS), _MOST_ORDERS)
    orders = orders.tail(count)
    # Orders that were chosen for having finished cannot be compared with any that are released as they were.
    if orders["end"].is_finite().sum() < _FEWEST_FINISHED or orders["release"][0] < past.ends_from:
        return None
    released = tuple(OpenOrder(Order(**terms)) for terms in as_released(orders, log.orders))
    state = State(released[0].order.released_at, released, timezone=timezone)
    horizon, watch = past.now + DAY - state.as_of.timestamp(), orders["order_id"].to_list()
    models = (
        found.as_attended.phases(found.model, state.as_of)
        if found.as_attended
        else {state.as_of: found.model}
    )
    scenario = Scenario(models.pop(state.as_of), state, horizon, 0, models, watch=watch, arrivals_until=-1)
    return Replay(orders, _ends_in(scenario), scenario)


def _ends_in(scenario: Scenario) -> Floats:
    times = abs(replicate(set_up(scenario), range(max(_SAMPLES // len(scenario.watch), 1))).completions)
    return scenario.state.as_of.timestamp() + as_logged(times, scenario.model, scenario.state)


def _with_response(found: Discovery, replay: Replay, past: Outcomes) -> Discovery:
    """Checks the response to load: whether the model's lead times rise and fall as the log's do."""
    releases, ends, watched = replay.orders["release", "end", "watched_until"].to_numpy().T
    backlog = np.arange(len(releases)) - np.sort(np.minimum(ends, watched)).searchsorted(releases, "right")
    slow = float(np.quantile(past.lead_times, 0.9))
    # The first orders meet no older ones here, and of the last only the quick ones have ended.
    rows = np.flatnonzero((releases > releases[0] + slow) & (releases < past.now - slow))
    size = max(
        int(2 * backlog[rows].mean()) if len(rows) else 0, _ORDERS_A_PERIOD, len(rows) // _MOST_PERIODS
    )
    if (count := len(rows) // size) < _FEWEST_PERIODS:
        return found
    rows = rows[-count * size :]

    def by_period(values: Floats) -> Floats:
        return np.asarray(values[rows].reshape(count, size).mean(axis=1))

    def lead_times(ends: Floats) -> Floats:
        times = np.atleast_2d(np.minimum(ends, watched) - releases)
        return np.asarray(times.clip(0, 2 * slow).mean(axis=0))

    real, simulated = lead_times(ends), lead_times(replay.ends)
    correlation = round(rank_correlation(by_period(real), by_period(simulated)), 2)
    found = replace(found, report=found.report.model_copy(update={"load_correlation": correlation}))

    # An order of a Friday takes longer, and one of a Monday finds more others, whatever the load.
    crowding, lateness = (by_period(without_weekly_pattern(each, releases)) for each in (backlog + 0.0, real))
    if rank_correlation(crowding, lateness) < _CLEAR / sqrt(count):
        return found
    quiet, _, busy = (lateness[third].mean() for third in np.array_split(np.argsort(crowding), 3))
    model = found.model
    plenty = tuple(a.model_copy(update={"count": UNLIMITED}) if a.count else a for a in model.agents)
    unhindered = lead_times(
        _ends_in(replace(replay.scenario, model=model.replace(agents=plenty), later_models={}))
    )
    growth, queueing = busy - quiet, (simulated - unhindered)[rows].mean()
    if growth < _NOTABLE_GROWTH * real[rows].mean() or (queueing > growth / 4 and correlation > 0):
        return found
    doubt = (
        f"In the log, orders take {_in_words(growth)} longer when the backlog is large than when it is "
        "small, and in the model they do not. It may understate what more orders or fewer people would do."
    )
    report = found.report.model_copy(update={"notes": (doubt, *found.report.notes)})
    return replace(found, model=found.model.replace(load_doubt=doubt), report=report)


def _in_words(seconds: float) -> str:
    units = (("days", DAY), ("hours", HOUR), ("minutes", MINUTE))
    return next(
        (f"{seconds / size:,.1f} {unit}" for unit, size in units if seconds >= 2 * size),
        f"{seconds:.0f} seconds",
    )
