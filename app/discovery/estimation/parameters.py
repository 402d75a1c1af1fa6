"""Estimates durations, delays and routing probabilities, each with the overrides that the data support."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.core.statistics import effective_size, kaplan_meier_weights, quantiles_of
from app.discovery.estimation.decision_tree import Sample, distinct_kinds, leaves
from app.discovery.estimation.fitting import fit
from app.discovery.resources.workforce import Workforce, time_in_hand
from app.process.distributions import Distribution, Fixed
from app.process.overrides import DurationOverride, ProbabilityOverride, When

_PRIOR_STEPS = 1.0  # a leaf's routing is shrunk towards its gateway's by this many pseudo-counts


class Timing(NamedTuple):
    duration: Distribution
    overrides: tuple[DurationOverride, ...] = ()


class Route(NamedTuple):
    probability: float
    overrides: tuple[ProbabilityOverride, ...] = ()


def _with_work(events: pl.DataFrame, workforce: Workforce, now: float) -> pl.DataFrame:
    """Adds `work`: the working time from `begin` to the end, or so far, less any interruptions."""
    hours = {name: None if agent.overtime else agent.calendar for name, agent in workforce.agents.items()}
    calendars = events["agent"].replace_strict(hours, default=None, return_dtype=pl.String)
    work = workforce.working_time(calendars, events["begin"], events["end"].fill_null(now))
    finished = events.with_row_index("row").drop_nulls("end").sort("begin", "end", descending=[False, True])
    for own in finished.filter(pl.col("agent").is_in(list(workforce.interrupted))).partition_by("agent"):
        rows, first = own["row"].to_numpy(), own["begin"].gather([0] * len(own))
        begins = workforce.working_time(calendars.gather(rows), first, own["begin"])
        work[rows] = time_in_hand(begins, begins + work[rows])
    speeds = {name: agent.speed for name, agent in workforce.agents.items()}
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


def task_timing(events: pl.DataFrame, pool: list[str]) -> Timing:
    """Fits one activity's duration, with overrides by class or segment and, within those, by agent."""
    seen = events["end"].is_not_null().to_numpy()
    if not seen.any():
        return Timing(Fixed(value=float(events["work"].to_numpy().max())))
    weights = kaplan_meier_weights(events["work"].to_numpy(), events["weight"].to_numpy(), seen)[seen]
    events = events.filter(seen).with_columns(agent=pl.when(pl.col("agent").is_in(pool)).then("agent"))
    work, everything = events["work"].to_numpy(), np.arange(len(events))

    def sample_within(rows: Ints) -> Sample:
        quartiles = quantiles_of(work[rows], [0.25, 0.5, 0.75], weights[rows])
        return Sample(events, np.searchsorted(quartiles, work), weights, {})

    groups: list[tuple[dict[str, str], Ints]] = []
    for field in ("class", "segment"):
        kinds = distinct_kinds(sample_within(everything), field, everything)
        groups = groups or [({field: kind}, rows) for kind, rows in kinds.items()]
    for given, rows in list(groups) or [({}, everything)]:
        by_agent = distinct_kinds(sample_within(rows), "agent", rows)
        groups += [(given | {"agent": agent}, own) for agent, own in by_agent.items()]
    overrides = (
        DurationOverride(when=When.model_validate(given), duration=fit(work[rows], weights[rows]))
        for given, rows in groups
    )
    return Timing(fit(work, weights), tuple(overrides))


def needs_delay(steps: pl.DataFrame, work: float) -> bool:
    """Whether the moves to one target need a delay: not if it is slight, or queues and shifts explain it."""
    weights = (steps["weight"] * steps["recency"]).to_numpy()
    delay, queue, unexplained = np.average(
        steps.select("delay", "queue", "unexplained").to_numpy(), 0, weights
    )
    return bool(unexplained > max(0.1 * (delay + queue), 0.03 * work, 1.0))


def delay_timing(steps: pl.DataFrame, milestones: Mapping[str, int]) -> Timing:
    """Fits the delay of the moves to one target, with overrides from a decision tree."""
    weights, delays = (steps["weight"] * steps["recency"]).to_numpy(), steps["delay"].to_numpy()
    sample = Sample(steps.with_columns(visit="target_visit"), _lengths(delays, weights), weights, milestones)
    *special, default = [(when, fit(delays[rows], weights[rows])) for when, rows in leaves(sample)]
    return Timing(default[1], tuple(DurationOverride(when=when, duration=d) for when, d in special if when))


def _lengths(delays: Floats, weights: Floats) -> Ints:
    """Classes of length. Most are long ones, since those hold most of the time."""
    cuts = [
        *quantiles_of(delays, [0.5], weights),
        *quantiles_of(delays, [0.03, 0.2, 0.5], weights * delays),
    ]
    return np.searchsorted(np.unique(cuts), delays)


def routes(steps: pl.DataFrame, milestones: Mapping[str, int]) -> dict[str, Route]:
    """The branching probabilities out of one source, by target, with overrides from a decision tree."""
    targets, outcomes = np.unique(steps["target"].to_numpy(), return_inverse=True)
    weights = steps["weight"].to_numpy()
    overall = np.bincount(outcomes, weights) / weights.sum()

    def shares(rows: Ints) -> list[float]:
        size = effective_size(weights[rows])
        own = np.bincount(outcomes[rows], weights[rows], len(targets)) / weights[rows].sum()
        return [
            float(f"{share:.6g}") for share in (own * size + overall * _PRIOR_STEPS) / (size + _PRIOR_STEPS)
        ]

    sample = Sample(steps.with_columns(visit="source_visit"), outcomes, weights, milestones)
    *special, default = [(when, shares(rows)) for when, rows in leaves(sample)]
    return {
        target: Route(
            default[1][index],
            tuple(ProbabilityOverride(when=when, probability=own[index]) for when, own in special if when),
        )
        for index, target in enumerate(targets)
    }
