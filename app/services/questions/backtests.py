"""The job that backtests a twin's predictions on its own history."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Literal

import polars as pl

from app.analysis import warm_up
from app.analysis.backtest.cuts import PointInTimeData
from app.analysis.backtest.evaluation import Backtest, BacktestRequest, backtest
from app.core.progress import Progress
from app.discovery import Endings, Refresh, outcomes_of
from app.process.capacity.knowledge import StatedCapacity
from app.process.log import Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.services.history.events import log_until
from app.services.history.merging import in_order
from app.services.history.statuses import statuses_at, stopped_among
from app.services.history.terms import current_snapshot
from app.services.jobs.kinds import Attempt, JobKind
from app.services.twins.context import learn_from, open_ids_in
from app.services.twins.discoveries import current_model, require_history
from app.services.twins.models import model_known_by
from app.services.twins.twins import present_of
from app.store.database import repeatable_read
from app.store.history import terms
from app.store.history.events import stored_events
from app.store.history.replacements import replaced_after
from app.store.history.snapshots import snapshot_in_force
from app.store.twins.models import newest_version

Learning = Literal["discovered", "refreshed", "none"]


class TwinBacktestRequest(Refresh, BacktestRequest):
    learning: Learning | None = None
    """At each cut the model is `discovered` anew, or the given one is `refreshed` or, with `none`, used as it
    is. By default in the way that the current model came about."""


def backtest_in(
    log_at: Callable[[datetime], Log],
    snapshot_at: Callable[[datetime], Snapshot | None],
    given_at: Callable[[datetime], Model],
    request: TwinBacktestRequest,
    as_of: datetime,
    timezone: str,
    progress: Progress,
    endings: Endings | None = None,
    stated: StatedCapacity | None = None,
) -> Backtest:
    """Backtests on point-in-time data, given as functions of the cut's instant."""

    def model_at(cut: datetime) -> Model:
        if request.learning == "none":
            return given_at(cut)
        drawn = (given_at(cut), request) if request.learning == "refreshed" else None
        return learn_from(log_at(cut), snapshot_at(cut), cut, timezone, drawn, endings, stated).model

    log = log_at(as_of)
    open_ids = open_ids_in(log, snapshot_at(as_of), as_of, timezone, endings)
    actuals = outcomes_of(log, as_of=as_of, open_ids=open_ids, timezone=timezone, endings=endings)
    data = PointInTimeData(log_at, snapshot_at, model_at, timezone)
    return backtest(data, actuals, request.model_copy(update={"as_of": as_of}), progress)


def backtest_twin(attempt: Attempt, request: TwinBacktestRequest) -> Backtest:
    """Backtest the twin on its own history.

    At each cut, the model, the state and the calibration come from before it. Predictions for new and for
    open orders are scored against what happened, beside those from history alone.
    """
    twin, engine = attempt.twin, attempt.backend.engine
    as_of = request.as_of or present_of(twin)
    with repeatable_read(engine) as db:
        events, dated = log_until(db, twin, as_of).events, terms.dated_terms(db, twin.id, as_of=as_of)
        current = newest_version(db, twin.id)

    def snapshot_at(instant: datetime) -> Snapshot | None:
        with engine.begin() as db:
            return current_snapshot(db, twin.id, instant)

    def log_at(instant: datetime) -> Log:
        with engine.begin() as db:
            stopped = stopped_among(
                statuses_at(db, twin.id, instant, snapshot_in_force(db, twin.id, instant))
            )
            ids = replaced_after(db, twin.id, instant)
            former = stored_events(db, twin.id, ids, instant), terms.dated_terms(db, twin.id, ids, instant)
        then, said = events, dated
        if ids:
            is_kept = ~pl.col("order_id").is_in(ids)
            then = in_order(pl.concat([events.filter(is_kept), former[0].drop("id")]))
            said = pl.concat([dated.filter(is_kept), former[1]]).sort("known_at", "order_id")
        return Log(then, terms.terms_at(said, instant), stopped).until(instant)

    origin = current.origin if current else "discovered"
    learning = request.learning or (origin if origin in ("discovered", "refreshed") else "none")
    return backtest_in(
        log_at,
        snapshot_at,
        partial(model_known_by, engine, twin),
        request.model_copy(update={"learning": learning}),
        as_of,
        twin.timezone,
        attempt.report,
        model.endings if (model := current_model(engine, twin)) else None,
        model.stated_capacity if model else None,
    )


BACKTEST = JobKind(
    "backtest",
    "backtests",
    TwinBacktestRequest,
    Backtest,
    backtest_twin,
    role="quote",
    precondition=require_history,
    warm_up=warm_up,
    example={"cuts": 4, "quantiles": [0.5, 0.9]},
)
