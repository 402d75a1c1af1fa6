"""Estimates durations, delays and routing probabilities, with their overrides and effects."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from app.core.cancellation import checkpoint
from app.core.compilation import Floats, Ints
from app.core.fields import DAY, HOUR, WEEK
from app.core.statistics import effective_size, kaplan_meier_weights, quantiles_of
from app.discovery.estimation.covariates import covariates_of, order_features
from app.discovery.estimation.decision_tree import Leaf, Sample, distinct_kinds, leaves
from app.discovery.estimation.effects import Effects, duration_effects, route_effects
from app.discovery.estimation.fitting import fit
from app.discovery.estimation.variation import normal_scores, persistence_of, swing_of, uncertainty_of
from app.discovery.resources.workforce import Workforce, time_in_hand
from app.discovery.training_log import TrainingLog
from app.process.calendars import Calendar
from app.process.distributions import Fixed
from app.process.graph import Node
from app.process.overrides import DurationOverride, ProbabilityOverride, When

_PRIOR_STEPS = 1.0  # a leaf's routing is shrunk towards its gateway's by this many pseudo-counts


class Route(NamedTuple):
    probability: float
    overrides: tuple[ProbabilityOverride, ...] = ()
    effects: Effects = ()


def _with_work(events: pl.DataFrame, workforce: Workforce, now: float) -> pl.DataFrame:
    """Adds `work`: the working time from `begin` to the end, or so far, less any interruptions."""
    hours = {name: None if agent.overtime else agent.calendar for name, agent in workforce.agents.items()}
    calendars = events["agent"].replace_strict(hours, default=None, return_dtype=pl.String)
    work = workforce.working_time(calendars, events["begin"], events["end"].fill_null(now))
    for response in workforce.responses:
        is_added = (events["agent"].is_in(list(response.crew)) & calendars.is_not_null()).fill_null(False)
        begun, ended = (
            response.overtime_by(events[side].fill_null(now).to_numpy()) for side in ("begin", "end")
        )
        work += is_added.to_numpy() * (ended - begun)
    finished = events.with_row_index("row").drop_nulls("end").sort("begin", "end", descending=[False, True])
    for own in finished.filter(pl.col("agent").is_in(list(workforce.interrupted))).partition_by("agent"):
        rows, first = own["row"].to_numpy(), own["begin"].gather([0] * len(own))
        begins = workforce.working_time(calendars.gather(rows), first, own["begin"])
        work[rows] = time_in_hand(begins, begins + work[rows])
    speeds = {name: float(agent.speed) for name, agent in workforce.agents.items()}
    speed = pl.col("agent").replace_strict(speeds, default=1.0, return_dtype=pl.Float64).fill_null(1)
    return events.with_columns(work=speed * np.maximum(work, 0))


def worked_events(
    events: pl.DataFrame, steps: pl.DataFrame, workforce: Workforce, now: float
) -> pl.DataFrame:
    """Adds `work` and `queue` to the events, and drops those that never ended although their order did."""
    # Where steps of one branch overlap, the overlap counts once, so that lead times come out as they were.
    enabled = steps.drop_nulls("event").select("event", "enabled", "queue")
    events = events.join(enabled, on="event", how="left", maintain_order="left")
    events = _with_work(events.with_columns(begin=pl.max_horizontal("start", "enabled")), workforce, now)
    credible = pl.col("end").is_not_null() | ((pl.col("open") > 0.5) & (pl.col("watched_until") == now))
    return events.filter(credible | ~credible.any().over("activity"))


def usual_wait(events: pl.DataFrame) -> float:
    """The mean residual wait, E[W²] / 2E[W]: an order found waiting is more likely in a long wait."""
    waits = events["queue"].drop_nulls().to_numpy()
    return round(float((waits**2).sum() / (2 * waits.sum())), 3) if waits.any() else 0.0


def needs_delay(steps: pl.DataFrame, work: float) -> bool:
    """Whether the moves to one target need a delay: not if it is slight, or queues and shifts explain it."""
    weights = (steps["weight"] * steps["recency"]).to_numpy()
    delay, queue, unexplained = np.average(
        steps.select("delay", "queue", "unexplained").to_numpy(), 0, weights
    )
    return bool(unexplained > max(0.1 * (delay + queue), 0.03 * work, 1.0))


class Estimator:
    """Estimates the parameters of one log's nodes. A duration comes as the fields of its node."""

    def __init__(self, history: TrainingLog, milestones: Mapping[str, int]) -> None:
        self.features = order_features(history.orders)
        self.covariates, self._milestones, self._now = covariates_of(self.features), milestones, history.now
        # Effects last longer than a level does, and rare labels need all the history that there is.
        self._memory = 1 / np.sqrt(history.orders["weight"].to_numpy())
        self._scores: dict[str, pl.DataFrame] = {}

    def task(self, node: str, events: pl.DataFrame, pool: list[str]) -> dict[str, Any]:
        """Fits one activity's duration, with overrides by class or segment and, within those, by agent."""
        seen = events["end"].is_not_null().to_numpy()
        if not seen.any():
            return {"duration": Fixed(value=float(events["work"].to_numpy().max())), "overrides": ()}
        weights = kaplan_meier_weights(events["work"].to_numpy(), events["weight"].to_numpy(), seen)[seen]
        samples = events.filter(seen).select(
            *("order", "event", "class", "segment"),
            agent=pl.when(pl.col("agent").is_in(pool)).then("agent"),
            seconds="work",
            time="start",
            weight=weights,
            recency=1.0,
        )
        return self._duration(node, samples, _task_leaves)

    def delay(self, node: str, steps: pl.DataFrame, calendar: Calendar | None) -> dict[str, Any]:
        """Fits the delay of the moves to one target, with overrides from a decision tree."""

        def tree(samples: pl.DataFrame, delays: Floats, weights: Floats) -> list[Leaf]:
            return leaves(Sample(samples, _lengths(delays, weights), weights, self._milestones))

        samples = steps.with_columns(seconds="delay", time="enabled", visit="target_visit")
        fields, day = self._duration(node, samples, tree), _whole_day(steps["delay"].to_numpy(), calendar)
        if day and not fields["effects"]:
            return fields | {"uncertainty": 0.0, "rounded_to": None}  # the values are whole days as they are
        return fields | {"rounded_to": day}

    def routes(self, steps: pl.DataFrame) -> dict[str, Route]:
        """The branching probabilities out of one source, by target, with overrides from a decision tree."""
        targets, outcomes = np.unique(steps["target"].to_numpy(), return_inverse=True)
        weights, orders = steps["weight"].to_numpy(), steps["order"].to_numpy().astype(int)
        overall = np.bincount(outcomes, weights) / weights.sum()

        def shares(rows: Ints) -> list[float]:
            size = effective_size(weights[rows])
            own = np.bincount(outcomes[rows], weights[rows], len(targets)) / weights[rows].sum()
            return [float(f"{p:.6g}") for p in (own * size + overall * _PRIOR_STEPS) / (size + _PRIOR_STEPS)]

        sample = Sample(steps.with_columns(visit="source_visit"), outcomes, weights, self._milestones)
        found = [(when, rows, shares(rows)) for when, rows in leaves(sample)]
        chances = np.empty((len(steps), len(targets)))
        for _, rows, own in reversed(found):
            chances[rows] = own
        effects = route_effects(self.covariates, orders, outcomes, chances, weights * self._memory[orders])
        return {
            target: Route(
                found[-1][2][index],
                tuple(
                    ProbabilityOverride(when=when, probability=own[index]) for when, _, own in found if when
                ),
                effects[index],
            )
            for index, target in enumerate(targets)
        }

    def with_persistence(self, nodes: Iterable[Node]) -> tuple[Node, ...]:
        """Call it last: it takes the durations of all nodes together."""
        shares = persistence_of(self._scores)
        return tuple(
            n.model_copy(update={"persistence": shares[n.id]}) if n.id in shares else n for n in nodes
        )

    def _duration(
        self, node: str, samples: pl.DataFrame, split: Callable[[pl.DataFrame, Floats, Floats], list[Leaf]]
    ) -> dict[str, Any]:
        """Distributions are fitted to what the effects leave unexplained out of sample."""
        samples = samples.with_columns(
            pl.col("order").cast(int), week=((self._now - pl.col("time")) // WEEK).cast(int)
        )
        orders, weeks, seconds, weights = (
            samples[n].to_numpy() for n in ("order", "week", "seconds", "weight")
        )
        checkpoint()
        effects, factors = duration_effects(
            self.covariates, orders, weeks, seconds, weights * self._memory[orders]
        )
        # A small factor magnifies noise, and says little about the orders that take the time.
        samples = samples.with_columns(
            seconds=np.minimum(seconds / factors, seconds.max()), weight=weights * np.minimum(factors, 1)
        ).filter(np.isfinite(factors))
        weeks, seconds = samples["week"].to_numpy(), samples["seconds"].to_numpy()
        weights = (samples["weight"] * samples["recency"]).to_numpy()
        found, scores = split(samples, seconds, weights), np.zeros(len(samples))
        for _, rows in reversed(found):
            scores[rows] = normal_scores(seconds[rows], weights[rows])
        *special, (_, duration) = [(when, fit(seconds[rows], weights[rows])) for when, rows in found]
        if varies := not isinstance(duration, Fixed):
            scored = samples.with_columns(score=scores).drop_nulls("event")
            self._scores[node] = scored.select("order", "week", "score", "weight")
        return {
            "duration": duration,
            "overrides": tuple(DurationOverride(when=when, duration=d) for when, d in special if when),
            "per_unit": None,
            "effects": effects,
            "persistence": 0.0,
            "swing": swing_of(scores, weeks, weights) if varies else 0.0,
            "uncertainty": uncertainty_of(seconds, weeks, weights) if varies else 0.0,
        }


def _task_leaves(events: pl.DataFrame, work: Floats, weights: Floats) -> list[Leaf]:
    everything = np.arange(len(events))

    def sample_within(rows: Ints) -> Sample:
        quartiles = quantiles_of(work[rows], [0.25, 0.5, 0.75], weights[rows])
        return Sample(events, np.searchsorted(quartiles, work), weights, {})

    groups: list[tuple[dict[str, str], Ints]] = []
    for field in ("class", "segment"):
        kinds = distinct_kinds(sample_within(everything), field, everything)
        groups = groups or [({field: kind}, rows) for kind, rows in kinds.items()]
    by_agent = [
        (given | {"agent": agent}, own)
        for given, rows in groups or [({}, everything)]
        for agent, own in distinct_kinds(sample_within(rows), "agent", rows).items()
    ]
    return [
        *(Leaf(When.model_validate(given), rows) for given, rows in by_agent + groups),
        Leaf(None, everything),
    ]


def _lengths(delays: Floats, weights: Floats) -> Ints:
    """Classes of length. Most are long ones, since those hold most of the time."""
    cuts = [
        *quantiles_of(delays, [0.5], weights),
        *quantiles_of(delays, [0.03, 0.2, 0.5], weights * delays),
    ]
    return np.searchsorted(np.unique(cuts), delays)


def _whole_day(delays: Floats, calendar: Calendar | None) -> float | None:
    """The length of a working day, if most delays are whole ones. Those of open orders need not be."""
    spans = (
        [s.span for s in calendar.shifts if calendar.shifts[0].days[0] in s.days] if calendar else [(0, DAY)]
    )
    day, lasting = float(sum(end - start for start, end in spans)), delays[delays > 2]
    slack = 2 + HOUR * (day == DAY)  # the clocks change
    return (
        day
        if len(lasting) and (np.abs(lasting - np.round(lasting / day) * day) <= slack).mean() > 0.8
        else None
    )
