"""Estimates the arrival process and the terms of new orders: mix, attributes, due dates and value."""

import json

import numpy as np
import polars as pl
import scipy

from app.core.compilation import Floats
from app.core.fields import HOUR, MINUTE, WEEK
from app.core.statistics import effective_size
from app.discovery.estimation.fitting import fit
from app.discovery.training_log import TrainingLog
from app.process.distributions import Distribution
from app.process.features import Features, label_of
from app.process.graph import Timed
from app.process.model import Arrivals, Model
from app.process.orders import ProfitCurve
from app.process.timetable import Timetable, working_times

_RECENT_GAPS = 3000
_MOST_KINDS = 50
_MOST_EXAMPLES = 300
_MEMORIES, _TESTED_WEEKS = (8, 4, 2), 16  # in weeks
_MOST_SWING = 0.5


def learn_arrivals(history: TrainingLog, timezone: str) -> Arrivals | None:
    """Returns the arrivals, with a weekly profile in `timezone`. None if too few orders have arrived."""
    releases = _releases(history)
    starts, ends = _undistorted_gaps(releases, history)
    if len(starts) < 4 or (ends - starts).mean() < 0.01:
        return None
    profile = _weekly_profile(ends, timezone)
    gaps = ends - starts
    if profile:
        timetable = Timetable(0, starts[0], ends[-1], timezone)
        calendars = np.full(len(gaps), timetable.add(profile))
        gaps = working_times(*timetable.arrays(), calendars, starts, ends)
    gaps, recent = gaps[-_RECENT_GAPS:], history.orders.tail(_RECENT_GAPS)
    gaps, swing, uncertainty = _weekly_demand(gaps, ends[-_RECENT_GAPS:])
    due_after = _fitted(recent["due_at"] - recent["release"])
    return Arrivals(
        interarrival=fit(gaps, np.ones(len(gaps))),
        swing=round(swing, 3),
        uncertainty=round(uncertainty, 3),
        weekly_profile=profile,
        classes=_mix(recent["class"]),
        segments=_mix(recent["segment"]),
        due_after=due_after,
        lost_after_due=due_after and _fitted(recent["lost_at"] - recent["due_at"]),
        value=_fitted(order_values(recent)),
        profit_factors=_profit_factors(recent),
    )


def _releases(history: TrainingLog) -> Floats:
    """Dated orders are spread over their day's first hour. Ties would make demand seem lumpy."""
    releases = history.orders["release"].to_numpy()
    firsts = history.events.filter(pl.col("order").is_first_distinct())["activity"]
    if (
        not history.dated
        or firsts.is_in(list(history.dated)).sum() < 0.9 * len(firsts)
        or (releases % MINUTE).any()
    ):
        return releases
    return np.sort(releases + np.random.default_rng(0).uniform(0, HOUR, len(releases)))


def _weekly_demand(gaps: Floats, ends: Floats) -> tuple[Floats, float, float]:
    """Gaps at the present rate, the swing around that rate, and its relative standard error.

    The rate is smoothed exponentially, where that would have forecast the weekly counts clearly better.
    """
    weeks = np.unique((ends - ends[-1] - 1) // WEEK, return_inverse=True)[1]
    counts, expected = np.bincount(weeks), np.bincount(weeks, gaps) / gaps.mean()
    steady = gaps, 0.0, min(float(gaps.std() / gaps.mean() / np.sqrt(len(gaps))), _MOST_SWING)
    if len(counts) < 6 or counts.mean() < 5 or not expected.all():
        return steady
    levelled = gaps * (counts / expected)[weeks]  # as if every week had had the mean rate
    ages = np.arange(2, len(counts) + 1)[:, None] - np.arange(len(counts))
    weights = [(ages > 0) * np.exp(-np.abs(ages) / memory) for memory in (np.inf, *_MEMORIES)]
    levels = [own @ counts / (own @ expected) for own in weights]
    errors = [np.mean(((counts[2:] - own[:-1] * expected[2:]) ** 2)[-_TESTED_WEEKS:]) for own in levels]
    best, tested = int(np.argmin(errors)), counts[2:][-_TESTED_WEEKS:]
    noise = max(levelled.var() / levelled.mean() ** 2, 1) * tested.mean()
    if errors[0] * len(tested) < noise * scipy.special.chdtri(len(tested), 0.001):
        return steady
    # The best of several memories gains a little by chance, so it must beat the plain mean clearly.
    best = best if errors[best] < 0.85 * errors[0] else 0
    swing = np.sqrt(max(errors[best] - noise, 0)) / tested.mean()
    uncertainty = np.sqrt(errors[best] / effective_size(weights[best][-1])) / tested.mean()
    return levelled / levels[best][-1], min(float(swing), _MOST_SWING), min(float(uncertainty), _MOST_SWING)


def with_examples(model: Model, features: list[Features]) -> Model:
    """Gives the arrivals a sample of recent orders' features, of those on which the model depends.

    The sample is stratified by work, so that the few large orders load the simulation as they do the company.
    """
    recent = [known.only(model.attribute_names) for known in features[-_RECENT_GAPS // 2 :]]
    if not model.arrivals or not any(recent):
        return model
    work = np.zeros(len(recent))
    for node in model.tasks if any(task.effects for task in model.tasks) else model.nodes:
        if isinstance(node, Timed):
            factors = [e.factors_of([known.get(e.attribute) for known in recent]) for e in node.effects]
            work += node.duration.mean * np.prod(factors, axis=0)
    count = min(len(recent), _MOST_EXAMPLES)
    rows = np.argsort(work, kind="stable")[((np.arange(count) + 0.5) * len(recent) / count).astype(int)]
    examples = tuple(
        {n: label_of(v) if isinstance(v, tuple) else v for n, v in recent[r].items()} for r in rows
    )
    shown = frozenset[str]().union(*examples)
    mixes = {name: mix for name, mix in model.arrivals.attributes.items() if name not in shown}
    return model.replace(arrivals=model.arrivals.replace(examples=examples, attributes=mixes))


def _undistorted_gaps(releases: Floats, history: TrainingLog) -> tuple[Floats, Floats]:
    """Leaves out the end of a window, where the slow orders are missing, and the hole after it."""
    kept = history.is_sound(releases[:-1])
    return releases[:-1][kept], releases[1:][kept]


def _weekly_profile(releases: Floats, timezone: str) -> tuple[float, ...] | None:
    """Relative arrival rates by hour of the week, if a chi-squared test shows that they vary."""
    if len(releases) < 50 or np.ptp(releases) < WEEK:
        return None
    counts = _by_hour_of_week(releases, timezone)
    hours = np.maximum(_by_hour_of_week(np.arange(releases[0], releases[-1], HOUR), timezone), 1)
    even = hours * counts.sum() / hours.sum()

    def varies(axis: int) -> bool:
        seen, expected = counts.sum(axis), even.sum(axis)
        return bool(((seen - expected) ** 2 / expected).sum() > scipy.special.chdtri(len(seen) - 1, 1e-4))

    if not varies(0) and not varies(1):
        return None
    rates = counts / hours
    smooth = np.outer(rates.sum(axis=1), rates.sum(axis=0)) / rates.sum()
    trust = counts.sum() / (counts.sum() + 10 * np.count_nonzero(smooth))
    # An hour with none of the many that its day and its time would bring is closed, as on a short Friday.
    is_closed = (counts == 0) & (smooth * hours > 7)
    profile = np.where(is_closed, 0, trust * rates + (1 - trust) * smooth)
    return tuple((profile / profile.mean()).round(4).ravel().tolist())


def _by_hour_of_week(times: Floats, timezone: str) -> Floats:
    local = (
        pl.Series((times * 1e6).astype(np.int64))
        .cast(pl.Datetime("us", "UTC"))
        .dt.convert_time_zone(timezone)
    )
    hours = (local.dt.weekday().to_numpy().astype(int) - 1) * 24 + local.dt.hour().to_numpy()
    return np.bincount(hours, minlength=168).reshape(7, 24).astype(float)


def _mix(kinds: pl.Series) -> dict[str, float]:
    counts = kinds.drop_nulls().value_counts(name="n").sort("n", kinds.name, descending=[True, False])
    if counts["n"].sum() < len(kinds) / 2:
        return {}
    return {kind: round(count / len(kinds), 6) for kind, count in counts.head(_MOST_KINDS).iter_rows()}


def _fitted(values: pl.Series) -> Distribution | None:
    """A term that most orders lack is left out."""
    known = values.drop_nulls().clip(0, 3e9).to_numpy()
    return fit(known, np.ones(len(known))) if len(known) >= max(len(values) / 2, 1) else None


def _corners(profit: str) -> tuple[float, ...]:
    curve = json.loads(profit)
    return (ProfitCurve(**curve) if isinstance(curve, dict) else ProfitCurve(due=curve)).corners


def order_values(orders: pl.DataFrame) -> pl.Series:
    """Each order's profit on its due date."""
    return pl.Series("value", [profit and _corners(profit)[1] for profit in orders["profit"]], pl.Float64)


def _profit_factors(orders: pl.DataFrame) -> ProfitCurve:
    totals = (
        np.array([_corners(profit) for profit in orders["profit"].drop_nulls()]).reshape(-1, 5).sum(axis=0)
    )
    if totals[1] <= 0:
        return ProfitCurve(due=1)
    return ProfitCurve(
        **dict(zip(ProfitCurve.model_fields, (totals / totals[1]).round(4).tolist(), strict=True))
    )
