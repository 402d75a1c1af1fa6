"""What each stage on the way to a date is worth: the accuracy benchmark with that stage left out.

A figure is the pinball loss without the stage over the loss with it, so a stage that helps is above 1. `low`
and `high` bound a 90% interval from resampling the cuts of each data set, and `kept` is the share of 90%
dates kept. It runs every other cut, with 200 replications and six batches of new orders.

The stages of `prediction` share one simulation. The predictor's are left out together with recalibration,
which would make up for them, and are compared with leaving out that alone. Those of `learning` each take a
run of their own. A stage stays only if it lowers the held-out loss beyond noise, or mends coverage.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import polars as pl

from app.analysis.backtest.scores import Actuals
from app.analysis.prediction import dates
from app.analysis.prediction.recalibration import Recalibration
from app.analysis.sampling.samples import Sampling
from app.core.memo import Same
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.process.predictor import StackWeights
from app.simulation import Scenario
from benchmarks import Figures
from benchmarks.accuracy import KINDS, groups_of, predictions
from benchmarks.cuts import LEVELS, PROTOCOLS, DataSet, data_set

_REPLICATIONS, _BATCHES, _CUTS, _RESAMPLES = 200, 6, 6, 2000
_DECILES, _NINETY = 9, 8


def _without_member(name: str) -> Callable[[StackWeights], dict[str, Any]]:
    def changes(weights: StackWeights) -> dict[str, Any]:
        left = dict(weights) | {name: 0}
        return {
            "weights": StackWeights(**{member: share / sum(left.values()) for member, share in left.items()})
        }

    return changes


_IN_THE_PREDICTOR: dict[str, Callable[[StackWeights], dict[str, Any]]] = {
    "recalibration": lambda _: {},
    "simulation": _without_member("simulation"),
    "direct_model": _without_member("direct"),
    "history": _without_member("history"),
}
_IN_LEARNING: dict[str, tuple[str, Callable[..., object]]] = {
    "validation": ("app.analysis.validation.mismatch", lambda *_: None),
    "weekly_clock": ("app.analysis.prediction.training.weekly_pace", lambda *_: np.ones(168)),
    "persistence": ("app.discovery.estimation.parameters.persistence_of", lambda _: {}),
    "recent_waits": (
        "app.discovery.mining.transitions.with_recency",
        lambda steps, _: steps.with_columns(recency=1.0),
    ),
}


def run(
    data: Sequence[str] = tuple(PROTOCOLS),
    cuts: int = _CUTS,
    parts: Sequence[str] = ("prediction", "learning"),
) -> Figures:
    """`parts` may also name single stages of learning."""
    learning = [stage for stage in _IN_LEARNING if stage in parts or "learning" in parts]
    stages = [*(_IN_THE_PREDICTOR if "prediction" in parts else ()), *learning]
    figures: Figures = {}
    resampled: dict[tuple[str, str], list[np.ndarray]] = {}
    for name in data:
        rows = _rows(data_set(name), cuts, "prediction" in parts, learning)
        for kind, is_new in KINDS.items():
            own = rows.filter(is_new=is_new)
            figures[f"{name}_{kind}_kept"] = _kept(own, "twin")
            for stage in stages:
                ratios = _ratios(own, stage)
                figures |= {
                    f"{name}_{kind}_{stage}": ratios[0],
                    f"{name}_{kind}_{stage}_kept": _kept(own, stage),
                }
                resampled.setdefault((name, stage), []).append(ratios)
    for group, names in groups_of(data).items():
        for stage in ["", *stages] if names else ():
            kept = [
                figures[f"{name}_{kind}_{stage}_kept".replace("__", "_")] for name in names for kind in KINDS
            ]
            figures[f"{group}_{stage or 'all'}_kept"] = float(
                np.mean([k for k in kept if isinstance(k, float)])
            )
            if stage:
                ratios = np.mean([each for name in names for each in resampled[name, stage]], axis=0)
                low, high = np.quantile(ratios[1:], [0.05, 0.95]).tolist()
                figures |= {
                    f"{group}_{stage}": ratios[0],
                    f"{group}_{stage}_low": low,
                    f"{group}_{stage}_high": high,
                }
    return {name.replace("-", "_"): value for name, value in figures.items()}


def _rows(data: DataSet, cuts: int, with_predictor: bool, learning: Sequence[str]) -> pl.DataFrame:
    """The questions of the cuts, with the `twin`'s predictions, and a column of those without each stage."""
    keys, parts = ["order_id", "is_new"], []
    variants = {stage: replace(data) for stage in learning}  # each keeps the model that it learned
    for cut in data.cuts(None if data.protocol.learns_once else cuts):
        with _collecting(_IN_THE_PREDICTOR if with_predictor else {}) as collected:
            twin = predictions(data, cut, _REPLICATIONS, _BATCHES)
        rows = data.questions(cut).join(twin.select(*keys, "twin"), on=keys)
        for stage, found in collected.items():
            # An order that the twin took for finished was not predicted, in any variant.
            own = [found.get(name, usual) for name, usual in rows["order_id", "twin"].iter_rows()]
            rows = rows.with_columns(**{stage: np.array(own)})
        for stage, variant in variants.items():
            with patch(*_IN_LEARNING[stage]):
                other = predictions(variant, cut, _REPLICATIONS, _BATCHES)
            rows = rows.join(other.select(*keys, pl.col("twin").alias(stage)), on=keys)
        parts.append(rows)
    return pl.concat(parts)


@contextmanager
def _collecting(
    stages: dict[str, Callable[[StackWeights], dict[str, Any]]],
) -> Iterator[dict[str, dict[str, Any]]]:
    """Also makes every prediction without each stage. Yields the times left by stage and order."""
    collected: dict[str, dict[str, Any]] = {stage: {} for stage in stages}

    @cache
    def edited(model: Same[Model], stage: str) -> Model:
        if not (predictor := model.value.predictor):
            return model.value
        stacks = {"new_orders": predictor.new_orders, "open_orders": predictor.open_orders}
        stacks = {kind: own.model_copy(update=stages[stage](own.weights)) for kind, own in stacks.items()}
        return model.value.replace(predictor=predictor.model_copy(update=stacks))

    def predict(scenario: Scenario, sampling: Sampling, *more: Any) -> dates.Prediction:
        prediction, history = dates.predict(scenario, sampling, *more), scenario.state.history
        assert history
        with patch.multiple(
            dates, _sample=lambda *_: prediction.samples, recalibration_of=lambda *_: Recalibration()
        ):
            for stage in stages:
                model = edited(Same(scenario.model), stage)
                state = replace(scenario.state, history=replace(history, model=model))
                times = dates.predict(replace(scenario, model=model, state=state), sampling).times
                left = (quantiles_of(times, LEVELS) - scenario.begins).T.clip(min=0)
                collected[stage].update(zip(scenario.watch, left, strict=True))
        return prediction

    with ExitStack() as patches:
        for module in ("backtest.cuts", "promises.batch"):
            patches.enter_context(patch(f"app.analysis.{module}.predict", predict))
        yield collected


def _ratios(rows: pl.DataFrame, stage: str) -> np.ndarray:
    """The loss without the stage over the loss with it; then the same for each resample of the cuts."""
    cuts = rows["cut"].rank("dense").to_numpy().astype(int) - 1
    count, truth = cuts.max() + 1, Actuals(*rows["took", "watched"].to_numpy().T)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    reference = "recalibration" if stage in _IN_THE_PREDICTOR and stage != "recalibration" else "twin"
    without, with_it = (
        np.vstack([np.ones(count), weights])
        @ np.bincount(cuts, truth.losses(rows[name].to_numpy()[:, :_DECILES], LEVELS[:_DECILES]).mean(axis=1))
        for name in (stage, reference)
    )
    return np.asarray(without / np.maximum(with_it, 1e-9))


def _kept(rows: pl.DataFrame, column: str) -> float | None:
    return Actuals(*rows["took", "watched"].to_numpy().T).coverage(rows[column].to_numpy())[_NINETY]
