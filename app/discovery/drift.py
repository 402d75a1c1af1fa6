"""Drift detection: tests recent arrivals, durations and routing against what a model expects."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from math import inf, sqrt

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import DAY, WEEK, Document, Instant, Name
from app.discovery.estimation.covariates import order_features
from app.discovery.mining.observation import Observation, observe
from app.discovery.training_log import TrainingLog, prepare
from app.process.distributions import std_of
from app.process.features import NO_FEATURES, Features
from app.process.graph import Delay, OrderDuration, Timed, branch_probabilities
from app.process.log import Log
from app.process.model import Model
from app.process.overrides import Context
from app.process.timetable import Timetable, working_time

_MOST_EVENTS = 100_000
_FEWEST_SAMPLES = 20
_CRITICAL_Z = 3.5  # standard errors; a model has many parameters, and each is a chance of a false alarm
_NOTABLE_RATIO, _NOTABLE_SHARE = 0.1, 0.05
_TIME_TO_SHOW = 2  # mean durations; in a shorter period, most of them are imputed


class Comparison(Document):
    expected: float
    observed: float
    samples: int
    drifted: bool
    """The difference is statistically significant and at least 10%; for a probability, five points."""


class DurationDrift(Comparison):
    """Mean seconds of work or of a delay; at a task with a hidden queue, of the whole time there."""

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
    time after `since`. What the model was learned from is no drift: learning it again would change nothing.
    """
    log = log.until(as_of)
    if log.events.is_empty():
        return Drift(since=since)
    history = prepare(log, as_of, open_ids, _MOST_EVENTS, timezone=timezone, endings=model.endings)
    is_whole = len(history.orders) == log.events["order_id"].n_unique()
    start = since.timestamp() if is_whole else max(since.timestamp(), history.orders["release"][0])
    learned_until = model.learned_until.timestamp() if model.learned_until else -inf
    if has_news := history.now > learned_until + 1:
        start = max(start, learned_until)
    arrivals = _arrivals(model, history, start, as_of.timestamp(), timezone)
    evenly = replace(history, orders=history.orders.with_columns(weight=1.0), windows=[])
    seen = observe(model, evenly, timezone, keep_agents=None)
    features = order_features(history.orders) if model.attribute_names else []
    period = as_of.timestamp() - start
    durations = (*_durations(model, seen, features, start, period), *_sojourns(model, seen, start))
    routing = tuple(_routing(model, seen, features, start, period))
    if not has_news:
        calm = {"drifted": False}
        arrivals = arrivals and arrivals.model_copy(update=calm)
        durations = tuple(entry.model_copy(update=calm) for entry in durations)
        routing = tuple(entry.model_copy(update=calm) for entry in routing)
    return Drift(
        since=datetime.fromtimestamp(start, since.tzinfo),
        drifted=(has_news and bool(seen.unknown_activities))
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
    relative_variance = model.arrivals.swing**2 / max(days / 7, 1) + model.arrivals.uncertainty**2
    gaps = model.arrivals.interarrival
    # Orders that come in lumps vary more than Poisson's do.
    error = sqrt(
        expected * max((std_of(gaps) / gaps.mean) ** 2, 1)
        + min(expected, len(releases)) ** 2 * relative_variance
    )
    return Comparison(
        expected=expected / days,
        observed=len(releases) / days,
        samples=len(releases),
        drifted=miss > max(_CRITICAL_Z * error, _NOTABLE_RATIO * expected),
    )


def _durations(
    model: Model, seen: Observation, features: Sequence[Features], start: float, period: float
) -> Iterator[DurationDrift]:
    circumstances = seen.steps.drop_nulls("event").select("event", "after", "age", "passed")
    work = seen.work.filter(pl.col("start") >= start).drop_nulls("end").join(circumstances, on="event")
    visit = pl.col("event").rank().over("order", "activity")
    # The events do not show how a fitted queue's time divides into delay, waiting and work.
    fitted = [task for task, capacity in model.capacities.items() if capacity.sojourn is not None]
    hidden = [task for task in fitted if model.capacities[task].basis != "observed"]
    work = work.filter(~pl.col("activity").is_in(hidden))
    samples = [
        work.with_columns(node="activity", seconds="work", visit=visit, weight=1.0, enabled="start"),
        seen.delays.filter(pl.col("enabled") >= start, ~pl.col("task").is_in(fitted)).with_columns(
            node="target", seconds="delay", visit="target_visit", agent=None
        ),
    ]
    # Only the short cases end before a timer cuts them, so their mean says nothing about drift.
    cut_short = {name for timer in model.timers if timer.interrupting for name in timer.attached_to}
    held = {node.id for node in model.nodes if isinstance(node, Delay) and node.batch}
    for (name,), own in (
        group for part in samples for group in part.sort("node").group_by("node", maintain_order=True)
    ):
        if isinstance(node := model.node[name], Timed) and name not in cut_short | held:
            durations = [node.duration_for(c) for c in _contexts(own, seen, model, name, features)]
            means, stds = _moments(durations)
            seconds, weights = own["seconds"].to_numpy(), own["weight"].to_numpy()
            mean, variance = (float(np.average(v, weights=weights)) for v in (means, (seconds - means) ** 2))
            usual = node.swing * variance / max(period / WEEK, 1) + (node.uncertainty * mean) ** 2
            # A few samples of a skewed duration lack its rare long ones, so they understate their own error.
            by_model = float(np.linalg.norm(weights * stds) / weights.sum())
            error = sqrt(max(_clustered_error(own, seconds - means), by_model) ** 2 + usual)
            notable = max(_NOTABLE_RATIO * mean, 1) if period >= _TIME_TO_SHOW * mean else inf
            yield DurationDrift(node=name, **dict(_compared(means, seconds, weights, error, notable)))


def _moments(durations: Sequence[OrderDuration]) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each."""
    distinct = {id(each.distribution): each.distribution for each in durations}
    stds = {key: std_of(distribution) for key, distribution in distinct.items()}
    means = np.array([each.mean for each in durations])
    return means, np.array([stds[id(each.distribution)] * each.factor for each in durations])


def _sojourns(model: Model, seen: Observation, start: float) -> Iterator[DurationDrift]:
    """The whole time at each task with a hidden queue. The fuller it is, the more that varies by chance."""
    visits = seen.steps.filter(pl.col("enabled") >= start).drop_nulls(["event", "end"])
    for task, capacity in model.capacities.items():
        own = visits.filter(task=task)
        if capacity.sojourn and capacity.basis != "observed" and len(own):
            seconds, means = (own["end"] - own["enabled"]).to_numpy(), np.full(len(own), capacity.sojourn)
            notable = capacity.sojourn * max((capacity.load or 0) ** 2, 2 * _NOTABLE_RATIO) * 1.5
            compared = _compared(
                means, seconds, own["weight"].to_numpy(), _clustered_error(own, seconds - means), notable
            )
            yield DurationDrift(node=task, **dict(compared))


def _routing(
    model: Model, seen: Observation, features: Sequence[Features], start: float, period: float
) -> Iterator[RouteDrift]:
    notable = _NOTABLE_SHARE * max(WEEK / max(period, DAY), 1)  # each weekday has its own mix
    choices = seen.choices.filter(pl.col("enabled") >= start).with_columns(visit="source_visit", agent=None)
    for (gateway,), own in choices.sort("source").group_by("source", maintain_order=True):
        contexts, weights = _contexts(own, seen, model, gateway, features), own["weight"].to_numpy()
        edges = model.edges_from[gateway]
        known = {context: branch_probabilities(edges, context) for context in set(contexts)}
        for edge, chances in zip(edges, np.array([known[context] for context in contexts]).T, strict=True):
            taken = (own["target"] == edge.target).to_numpy().astype(float)
            error = sqrt(max(weights @ (chances * (1 - chances)), 1)) / weights.sum()
            error = max(error, _clustered_error(own, taken - chances))
            compared = _compared(chances, taken, weights, error, notable)
            yield RouteDrift(gateway=gateway, to=edge.target, **dict(compared))


def _clustered_error(samples: pl.DataFrame, misses: Floats) -> float:
    """The standard error of the mean miss. The samples of one order move together, as do those of one day."""
    weights = samples["weight"].to_numpy()
    parts = weights * (misses - np.average(misses, weights=weights)) / weights.sum()
    clusters = (
        np.unique(key, return_inverse=True)[1] for key in (samples["order"], samples["enabled"] // DAY)
    )
    plain = float(np.linalg.norm(weights * misses) / weights.sum())
    return max(plain, *(float(np.linalg.norm(np.bincount(codes, parts))) for codes in clusters))


def _contexts(
    steps: pl.DataFrame, seen: Observation, model: Model, node: str, features: Sequence[Features]
) -> list[Context]:
    bits = seen.milestones
    names = {
        mask: frozenset(task for task, bit in bits.items() if mask & bit) for mask in steps["passed"].unique()
    }
    rows = steps.select("agent", "class", "segment", "after", "visit", "age", "passed", "order").rows()
    asked = model.attributes_at.get(node)

    def known(order: int) -> Features:
        return Features(model.usual_features | features[order]).only(asked) if asked else NO_FEATURES

    return [Context._make((*row[:-2], names[row[-2]], known(row[-1]))) for row in rows]


def _compared(
    expected: Floats, observed: Floats, weights: Floats, error: float, notable: float
) -> Comparison:
    wanted, found = (float(np.average(values, weights=weights)) for values in (expected, observed))
    samples = round(weights.sum())
    drifted = samples >= _FEWEST_SAMPLES and abs(found - wanted) > max(_CRITICAL_Z * error, notable)
    return Comparison(expected=wanted, observed=found, samples=samples, drifted=bool(drifted))
