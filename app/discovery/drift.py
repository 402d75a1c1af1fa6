"""Drift detection: tests recent arrivals, durations and routing against what a model expects."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime
from math import sqrt

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import DAY, Document, Instant, Name
from app.discovery.mining.observation import Observation, observe
from app.discovery.training_log import TrainingLog, prepare
from app.process.graph import Timed
from app.process.log import Log
from app.process.model import Model
from app.process.overrides import Context
from app.process.timetable import Timetable, working_time

_MOST_EVENTS = 100_000
_FEWEST_SAMPLES = 20
_CRITICAL_Z = 3.5  # standard errors; a model has many parameters, and each is a chance of a false alarm
_NOTABLE_RATIO, _NOTABLE_SHARE = 0.1, 0.05


class Comparison(Document):
    expected: float
    observed: float
    samples: int
    drifted: bool
    """The difference is statistically significant and at least 10%; for a probability, five points."""


class DurationDrift(Comparison):
    """Mean seconds of work, or of a delay."""

    node: Name


class RouteDrift(Comparison):
    """The share of the orders at a gateway that take an edge."""

    gateway: Name
    to: Name


class Drift(Document):
    since: Instant
    drifted: bool = False
    """Whether any parameter has drifted, or the events have activities that the model lacks."""
    arrivals: Comparison | None = None
    """Orders a day. Null if the model has no arrivals."""
    durations: tuple[DurationDrift, ...] = ()
    routing: tuple[RouteDrift, ...] = ()
    unknown_activities: tuple[str, ...] = ()


def drift_of(
    model: Model,
    log: Log,
    *,
    since: datetime,
    as_of: datetime,
    timezone: str = "UTC",
    open_ids: Collection[str] | None = None,
) -> Drift:
    """Compares the events from `since` to `as_of` with the model, and returns which parameters have drifted.

    Each gets a z-test and a minimum effect size. `log` needs to hold only the orders that were open at some
    time after `since`.
    """
    log = log.until(as_of)
    if log.events.is_empty():
        return Drift(since=since)
    history = prepare(log, as_of, open_ids, _MOST_EVENTS, timezone=timezone, endings=model.endings)
    is_whole = len(history.orders) == log.events["order_id"].n_unique()
    start = since.timestamp() if is_whole else max(since.timestamp(), history.orders["release"][0])
    arrivals = _arrivals(model, history, start, as_of.timestamp(), timezone)
    evenly = replace(history, orders=history.orders.with_columns(weight=1.0), windows=[])
    seen = observe(model, evenly, timezone, keep_agents=None)
    durations, routing = tuple(_durations(model, seen, start)), tuple(_routing(model, seen, start))
    return Drift(
        since=datetime.fromtimestamp(start, since.tzinfo),
        drifted=bool(seen.unknown_activities)
        or any(part and part.drifted for part in (arrivals, *durations, *routing)),
        arrivals=arrivals,
        durations=durations,
        routing=routing,
        unknown_activities=tuple(seen.unknown_activities),
    )


def _arrivals(
    model: Model, history: TrainingLog, start: float, end: float, timezone: str
) -> Comparison | None:
    if model.arrivals is None or end <= start:
        return None
    exposure, releases = end - start, history.orders.filter(pl.col("release") >= start)["release"].to_numpy()
    if profile := model.arrivals.weekly_profile:
        timetable = Timetable(0, start, end, timezone)
        calendar = timetable.add(profile)
        exposure = working_time(*timetable.arrays(), calendar, start, end)
    expected, days = (
        exposure * model.arrivals.demand_factor / model.arrivals.interarrival.mean,
        (end - start) / DAY,
    )
    miss = abs(len(releases) - expected)
    return Comparison(
        expected=expected / days,
        observed=len(releases) / days,
        samples=len(releases),
        drifted=miss > max(_CRITICAL_Z * sqrt(expected), _NOTABLE_RATIO * expected),
    )


def _durations(model: Model, seen: Observation, start: float) -> Iterator[DurationDrift]:
    circumstances = seen.steps.drop_nulls("event").select("event", "after", "age", "passed")
    work = seen.work.filter(pl.col("start") >= start).drop_nulls("end").join(circumstances, on="event")
    visit = pl.col("event").rank().over("order", "activity")
    samples = [
        work.with_columns(node="activity", seconds="work", visit=visit, weight=1.0),
        seen.delays.filter(pl.col("enabled") >= start).with_columns(
            node="target", seconds="delay", visit="target_visit", agent=None
        ),
    ]
    # Only the short cases end before a timer cuts them, so their mean says nothing about drift.
    cut_short = {name for timer in model.timers if timer.interrupting for name in timer.attached_to}
    for (name,), own in (
        group for part in samples for group in part.sort("node").group_by("node", maintain_order=True)
    ):
        if isinstance(node := model.node[name], Timed) and name not in cut_short:
            means = np.array([node.duration_in(context).mean for context in _contexts(own, seen)])
            seconds, weights = own["seconds"].to_numpy(), own["weight"].to_numpy()
            error = np.sqrt(((weights * (seconds - means)) ** 2).sum()) / weights.sum()
            notable = max(_NOTABLE_RATIO * float(np.average(means, weights=weights)), 1)
            yield DurationDrift(node=name, **dict(_compared(means, seconds, weights, error, notable)))


def _routing(model: Model, seen: Observation, start: float) -> Iterator[RouteDrift]:
    choices = seen.choices.filter(pl.col("enabled") >= start).with_columns(visit="source_visit", agent=None)
    for (gateway,), own in choices.sort("source").group_by("source", maintain_order=True):
        contexts, weights = _contexts(own, seen), own["weight"].to_numpy()
        for edge in model.edges_from[gateway]:
            known = {context: edge.probability_in(context) for context in set(contexts)}
            chances, taken = np.array([known[context] for context in contexts]), own["target"] == edge.target
            error = sqrt(max(weights @ (chances * (1 - chances)), 1)) / weights.sum()
            compared = _compared(chances, taken.to_numpy().astype(float), weights, error, _NOTABLE_SHARE)
            yield RouteDrift(gateway=gateway, to=edge.target, **dict(compared))


def _contexts(steps: pl.DataFrame, seen: Observation) -> list[Context]:
    bits = seen.milestones
    names = {
        mask: frozenset(task for task, bit in bits.items() if mask & bit) for mask in steps["passed"].unique()
    }
    rows = steps.select("agent", "class", "segment", "after", "visit", "age", "passed").rows()
    return [Context._make((*row[:-1], names[row[-1]])) for row in rows]


def _compared(
    expected: Floats, observed: Floats, weights: Floats, error: float, notable: float
) -> Comparison:
    wanted, found = (float(np.average(values, weights=weights)) for values in (expected, observed))
    samples = round(weights.sum())
    drifted = samples >= _FEWEST_SAMPLES and abs(found - wanted) > max(_CRITICAL_Z * error, notable)
    return Comparison(expected=wanted, observed=found, samples=samples, drifted=bool(drifted))
