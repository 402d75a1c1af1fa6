"""Learns sequence-dependent setups: work takes longer when the agent's order before was of another family."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.discovery.estimation.covariates import Covariate
from app.discovery.estimation.effects import duration_effects
from app.process.features import Features
from app.process.model import Agent
from app.process.setups import Changeover, SetupTimes

_FEWEST_OF_EACH, _FEWEST_CHANGEOVERS = 30, 15
_CLEAR_Z = 4.0  # noise passes it for one attribute in 30,000
_NOTABLE = 0.05  # of the mean work


def learn_setups(
    work: pl.DataFrame, agents: Iterable[Agent], covariates: Sequence[Covariate]
) -> dict[str, SetupTimes]:
    """By activity, for those that evidently have any. `work` comes from `worked_events`."""
    alone = [agent.id for agent in agents if agent.count == 1]
    turns = work.filter(pl.col("agent").is_in(alone)).drop_nulls("end").sort("agent", "start", "event")
    by_activity = turns.filter(pl.col("work") > 0).group_by("activity", maintain_order=True)
    return {name: setup for (name,), own in by_activity if (setup := _setup(own, covariates))}


def _setup(turns: pl.DataFrame, covariates: Sequence[Covariate]) -> SetupTimes | None:
    orders, work = turns["order"].to_numpy().astype(int), turns["work"].to_numpy()
    follows = (turns["agent"] == turns["agent"].shift()).fill_null(False).to_numpy()

    def changes(covariate: Covariate) -> tuple[Ints, Ints, np.ndarray]:
        target = covariate.codes[orders]
        source = np.roll(target, 1)
        return source, target, follows & (source >= 0) & (target >= 0)

    def extra(covariate: Covariate, seconds: Floats) -> tuple[float, float]:
        source, target, known = changes(covariate)
        return _extra_time(seconds[known], (source != target)[known], target[known])

    capped = np.minimum(work, np.quantile(work, 0.99))
    best = max((c for c in covariates if c.labels), key=lambda c: extra(c, capped)[1], default=None)
    if best is None or extra(best, capped)[1] < _CLEAR_Z - 1:
        return None
    # What the orders' size explains would only blur the estimate.
    others = [each for each in covariates if each.attribute != best.attribute]
    _, factors = duration_effects(others, orders, np.zeros(len(work), int), work, np.ones(len(work)))
    rest = work - work.mean() * np.nan_to_num(factors, nan=1.0)
    seconds, z = extra(best, rest)
    if z < _CLEAR_Z or seconds < _NOTABLE * work.mean():
        return None
    source, target, known = changes(best)
    changeovers = _changeovers(rest[known], source[known], target[known], seconds, best.labels or [])
    return SetupTimes(attribute=best.attribute, duration=round(seconds), changeovers=tuple(changeovers))


def _extra_time(seconds: Floats, changed: np.ndarray, family: Ints) -> tuple[float, float]:
    """What a change adds, and its z-score. Families may differ in their work, so each is its own control."""
    if min(changed.sum(), (~changed).sum()) < _FEWEST_OF_EACH:
        return 0.0, 0.0
    x, y = _within(changed.astype(float), family), _within(seconds, family)
    spread = max(float(x @ x), 1e-9)
    slope = float(x @ y) / spread
    error = np.sqrt(((x * (y - slope * x)) ** 2).sum()) / spread
    return slope, float(slope / max(error, 1e-9))


def _within(values: Floats, family: Ints) -> Floats:
    return np.asarray(values - (np.bincount(family, values) / np.maximum(np.bincount(family), 1))[family])


def _changeovers(
    seconds: Floats, source: Ints, target: Ints, usual: float, labels: list[str]
) -> Iterator[Changeover]:
    """The changes that clearly take another time than the `usual` one."""
    pairs = pl.DataFrame({"source": source, "target": target, "seconds": seconds}).group_by(
        "source", "target"
    )
    means = pairs.agg(pl.len(), mean=pl.mean("seconds"), variance=pl.var("seconds") / pl.len())
    means, is_kept = means.filter(pl.col("len") >= _FEWEST_CHANGEOVERS), pl.col("source") == pl.col("target")
    both = means.filter(~is_kept).join(means.filter(is_kept), on="target").sort("source", "target")
    extra, variance = pl.col("mean") - pl.col("mean_right"), pl.col("variance") + pl.col("variance_right")
    for before, after, own, error in both.select("source", "target", extra, variance.sqrt()).iter_rows():
        if abs(own - usual) > max((_CLEAR_Z - 0.5) * error, _NOTABLE * usual):
            yield Changeover(source=labels[before], target=labels[after], duration=max(round(own), 0))


def without_setups(
    work: pl.DataFrame, setups: Mapping[str, SetupTimes], features: Sequence[Features]
) -> pl.DataFrame:
    """Takes the setups out of the `work`, and adds whether each event `saves_setup`: null if it has none.

    Where an agent stands for several people, their sequences are not known, and are taken for one.
    """
    seconds, saves = work["work"].to_numpy(writable=True), np.full(len(work), np.nan)
    turns = work.with_row_index("row").filter(pl.col("activity").is_in(list(setups)))
    for (activity,), own in turns.sort("agent", "start", "event").group_by("activity"):
        setup, rows = setups[activity], own["row"].to_numpy()
        families = pl.Series([setup.family_of(features[order]) for order in own["order"]], dtype=pl.String)
        own = own.with_columns(family=families).with_columns(
            before=pl.col("family").forward_fill().shift().over("agent")
        )
        spent = np.array([setup.seconds(*change) for change in own.select("before", "family").iter_rows()])
        # Real setups vary, so some work seems to take less than no time. The total must still be right.
        net = np.maximum(seconds[rows] - spent, 0)
        seconds[rows] = net * max((seconds[rows] - spent).sum(), 0) / max(net.sum(), 1e-9)
        saves[rows] = (own["before"] == own["family"]).cast(pl.Float64).to_numpy()
    return work.with_columns(work=seconds, saves_setup=pl.Series(saves).fill_nan(None).cast(pl.Boolean))
