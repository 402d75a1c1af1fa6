"""Prediction accuracy on public data, for new and for open orders, against three baselines.

At each cut, every predictor is trained afresh on the data so far, and is told which orders are open. It gives
quantiles for those, and for the orders that come before the next cut. The twin has its default settings, and
400 replications. The loss is the mean pinball loss of the nine deciles in hours, `ratio` is the twin's over
the best baseline's, and `kept` is the share of orders done by a date. `low` and `high` bound a 90% interval
from resampling the cuts. Neighbouring cuts share open orders, so for those it is too narrow.
"""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import polars as pl

from app.analysis import ForecastRequest
from app.analysis.backtest.cuts import BacktestCut
from app.analysis.backtest.evaluation import BacktestRequest
from app.analysis.backtest.own_promise import compare_promises
from app.analysis.backtest.scores import Actuals
from app.core.compilation import Floats
from app.core.fields import HOUR
from benchmarks import Figures
from benchmarks.cuts import BASELINES, LEVELS, PROTOCOLS, DataSet, data_set

_REPLICATIONS = ForecastRequest().replications
_BATCHES = BacktestRequest().quotes
_DECILES = 9
_SHOWN = {percent: LEVELS.tolist().index(percent / 100) for percent in (50, 80, 90, 95)}
_RESAMPLES = 2000
_THIRDS = ("kept_90_small_backlog", "kept_90_medium_backlog", "kept_90_large_backlog")
KINDS = {"new": True, "open": False}


def run(data: Sequence[str] = tuple(PROTOCOLS), cuts: int | None = None, batches: int = _BATCHES) -> Figures:
    figures: Figures = {}
    for name in data:
        known = data_set(name)
        rows = pl.concat(
            known.baselines(cut).join(
                predictions(known, cut, batches=batches), on=["order_id", "is_new"], suffix="_twin"
            )
            for cut in known.cuts(None if known.protocol.learns_once else cuts)
        )
        for kind, is_new in KINDS.items():
            own = figures_of(rows.filter(is_new=is_new))
            figures |= {f"{name}_{kind}_{figure}": value for figure, value in own.items()}
    for group, names in groups_of(data).items():
        for figure in ("ratio", *(f"kept_{percent}" for percent in _SHOWN), *_THIRDS):
            values = [figures.get(f"{name}_{kind}_{figure}") for name in names for kind in KINDS]
            if numbers := [value for value in values if isinstance(value, float)]:
                figures[f"{group}_mean_{figure}"] = float(np.mean(numbers))
    return {name.replace("-", "_"): value for name, value in figures.items()}


def groups_of(data: Sequence[str]) -> dict[str, list[str]]:
    """The data sets over which figures are averaged."""
    real, companies = (
        [n for n in data if getattr(PROTOCOLS[n], flag)] for flag in ("is_real", "learns_once")
    )
    return {
        "real": real,
        "real_held_out": [name for name in real if PROTOCOLS[name].is_held_out],
        "companies": companies,
        "companies_held_out": [name for name in companies if PROTOCOLS[name].is_held_out],
    }


def predictions(
    data: DataSet, cut: datetime, replications: int = _REPLICATIONS, batches: int = _BATCHES
) -> pl.DataFrame:
    """For each `order_id` and `is_new` of one cut, the `twin`'s predictions and the `raw` simulated ones."""
    twin, arrivals = BacktestCut(data.known, cut, LEVELS, seed=0), data.arrivals(cut)
    new = twin.new_orders(arrivals, data.protocol.sample or batches, replications)
    if data.protocol.is_table:
        new = iter([twin.batch(arrivals, replications)])
    parts = [
        twin.open_orders(data.actuals, replications).with_columns(is_new=False),
        *(part.with_columns(is_new=True) for part in new),
    ]
    return pl.concat(parts).drop("at", "by_day")


def kept_by_backlog(rows: pl.DataFrame) -> Figures:
    """The share of 90% dates kept in each third of the predictions, by the orders that were open then."""
    thirds = np.array_split(np.argsort(rows["backlog"].to_numpy(), kind="stable"), 3)
    return {
        name: Actuals(*own["took", "watched"].to_numpy().T).coverage(own["twin"].to_numpy())[_SHOWN[90]]
        for name, own in zip(_THIRDS, map(rows.__getitem__, thirds), strict=True)
    }


def figures_of(rows: pl.DataFrame, twin: str = "twin") -> Figures:
    """Scores the predictions in the column `twin`. The rows are all new orders, or all open ones."""
    figures: Figures = {"orders": len(rows)}
    if rows.is_empty():
        return figures
    cuts = rows["cut"].rank("dense").to_numpy().astype(int) - 1
    count = cuts.max() + 1
    resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    truth = Actuals(rows["took"].to_numpy(), rows["watched"].to_numpy())

    def resampled(values: np.ndarray) -> Floats:
        return np.asarray(resamples @ np.bincount(cuts, values))

    losses = {
        name: truth.losses(rows[name].to_numpy()[:, :_DECILES], LEVELS[:_DECILES]).mean(axis=1) / HOUR
        for name in dict.fromkeys((twin, "raw", *BASELINES))
        if name in rows.columns
    }
    figures |= {f"{name}_loss": float(loss.mean()) for name, loss in losses.items()}
    best = min(BASELINES, key=lambda name: losses[name].mean())
    ratio = float(losses[twin].mean() / losses[best].mean())
    figures |= _with_interval("ratio", ratio, resampled(losses[twin]) / resampled(losses[best]))

    dates, ninety = rows[twin].to_numpy(), _SHOWN[90]
    coverage, has_come = truth.coverage(dates), dates[:, ninety] <= truth.watched
    kept = resampled(has_come & (truth.took <= dates[:, ninety] + 0.001)) / resampled(has_come).clip(min=1)
    figures |= {f"kept_{percent}": coverage[level] for percent, level in _SHOWN.items()}
    figures |= _with_interval("kept_90", coverage[ninety], kept)
    figures |= kept_by_backlog(rows)
    figures[f"{best}_kept_90"] = truth.coverage(rows[best].to_numpy())[ninety]
    if rows["is_new"].all() and rows["promised"].count():
        figures |= _own_promise(rows, twin, [np.flatnonzero(cuts == cut) for cut in range(count)], resamples)
    return figures


def _own_promise(rows: pl.DataFrame, twin: str, cuts: list[np.ndarray], resamples: np.ndarray) -> Figures:
    """The mean 90% date, scaled until it is kept as often as the company's own, over the company's."""
    took, watched, promised = rows.select("took", "watched", "promised").to_numpy().T

    def ratio(name: str, weights: np.ndarray) -> float:
        at = np.concatenate([np.tile(cut, weight) for cut, weight in zip(cuts, weights, strict=True)])
        dates = rows[name].to_numpy()[at, _SHOWN[90]]
        own = compare_promises(Actuals(took[at], watched[at]), promised[at], dates)
        return own.twin_mean_seconds / own.mean_seconds if own and own.twin_mean_seconds else np.nan

    once, spread = np.ones(len(cuts), int), np.array([ratio(twin, weights) for weights in resamples[:400]])
    return {
        "own_promise_kept": float(np.mean(took <= promised)),
        **_with_interval("own_promise_ratio", ratio(twin, once), spread),
        "boosting_own_promise_ratio": ratio("boosting", once),
    }


def _with_interval(name: str, value: float | None, resampled: Floats) -> Figures:
    low, high = np.quantile(resampled, [0.05, 0.95]).tolist()
    return {name: value, f"{name}_low": low, f"{name}_high": high}
