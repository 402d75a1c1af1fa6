"""Prediction accuracy (remaining time and lead time) on four public logs, against three baselines.

Each log is a pair of files. The later one is cut at 20, 30, 40 and 50% of the span of its releases. At a cut,
every predictor sees the earlier file, the later one so far, and which orders are open. It gives the nine
deciles of the time that each open order has left, and of the lead times of orders that come before the next
cut. The twin has its default settings, and 400 replications. The loss is the mean pinball loss in hours, and
the coverage is the share of orders done by the ninth decile.
"""

from datetime import UTC, datetime

import numpy as np
import polars as pl

from app.analysis import ForecastRequest
from app.analysis.backtest.cuts import PointInTimeData
from app.analysis.backtest.evaluation import BacktestRequest, predict
from app.analysis.backtest.scores import Actuals
from app.core.fields import HOUR
from app.discovery import outcomes_of
from app.process.log import Log
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.twins.context import learn_from
from benchmarks import Figures
from benchmarks.data import public_log, renamed
from benchmarks.peers.boosting import Boosting

_STATED_BEST = {"bpic2012": 60.4, "work-orders": 49.6, "loan-stable": 0.74, "loan-circadian": 3.79}
"""The best loss for open orders that these baselines have reached elsewhere, with other settings."""
_SHARES = (0.2, 0.3, 0.4, 0.5)
_BASELINES = ("history", "kaplan_meier", "boosting")
_REQUEST = BacktestRequest(replications=ForecastRequest().replications)
_LEVELS = np.array(_REQUEST.quantiles)


def run() -> Figures:
    figures: Figures = {}
    for name, stated in _STATED_BEST.items():
        predictions = _predictions(name)
        for kind, is_new in (("open", False), ("new", True)):
            own = _figures(predictions.filter(is_new=is_new), np.inf if is_new else stated)
            figures |= {f"{name.replace('-', '_')}_{kind}_{figure}": value for figure, value in own.items()}
    return figures


def _predictions(name: str) -> pl.DataFrame:
    earlier, later = (renamed(public_log(f"{name}-{part}"), part) for part in ("earlier", "later"))
    log = Log(pl.concat([earlier.events, later.events]), pl.concat([earlier.orders, later.orders]))
    assert log.newest
    hindsight = outcomes_of(log, as_of=log.newest, open_ids=())
    releases = hindsight.orders.filter(pl.col("order_id").str.starts_with("later"))["release"].to_numpy()
    cuts = [datetime.fromtimestamp(releases[0] + share * np.ptp(releases), UTC) for share in _SHARES]

    def snapshot_at(instant: datetime) -> Snapshot:
        rows = hindsight.open_at(instant.timestamp())["order_id", "release"].rows()
        orders = (SnapshotOrder(id=id, released_at=datetime.fromtimestamp(at, UTC)) for id, at in rows)
        return Snapshot(as_of=instant, orders=tuple(orders))

    archive = PointInTimeData(
        log.until, snapshot_at, lambda cut: learn_from(log, snapshot_at(cut), cut, "UTC").model
    )
    predictions, parts = predict(archive, hindsight, cuts, _REQUEST), []
    for cut in cuts:
        peer = Boosting(log, hindsight, cut, _LEVELS)
        for (is_new,), rows in predictions.filter(cut=cut).group_by("is_new"):
            parts.append(rows.with_columns(boosting=peer.predict(rows, is_new)))
    return pl.concat(parts)


def _figures(rows: pl.DataFrame, stated: float) -> Figures:
    truth = Actuals(rows["took"].to_numpy(), rows["watched"].to_numpy())
    figures: Figures = {"orders": len(rows)}
    losses = {}
    for name in ("twin", "raw", *_BASELINES):
        deciles = rows[name].to_numpy()[:, : len(_LEVELS)]
        losses[name] = float(truth.losses(deciles, _LEVELS).mean() / HOUR)
        figures |= {f"{name}_loss": losses[name], f"{name}_coverage": truth.coverage(deciles)[-1]}
    return figures | {"gain": 1 - losses["twin"] / min(stated, *(losses[name] for name in _BASELINES))}
