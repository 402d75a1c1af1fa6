"""The job that keeps a twin's model current: it learns anew when that is called for, and does no harm."""

from datetime import datetime, timedelta
from statistics import geometric_mean
from typing import Annotated, Literal

import polars as pl
from pydantic import Field

from app.analysis import warm_up
from app.core.fields import DAY, Document, Seconds
from app.process.log import FIRST_SEEN
from app.services.history.events import log_until
from app.services.jobs.kinds import Attempt, JobKind
from app.services.order_dates.refreshes import post_refresh
from app.services.problems import NotYet
from app.services.questions.accuracy import AccuracyQuery, read_accuracy
from app.services.questions.backtests import Learning, TwinBacktestRequest, backtest_twin
from app.services.twins.discoveries import DiscoveryRequest, discover_model, require_history
from app.services.twins.twins import present_of
from app.store.database import repeatable_read
from app.store.twins.models import find_version

_FEWEST_ORDERS = 20
"""That a comparison rests on. A backtest asks for as many."""
_FEWEST_OPEN = 5
"""With fewer, one odd order would decide."""
_MOST_ORDERS = 1000
"""That two models are compared on. It bounds the cost of a review, which may come daily."""
_NOISE = 0.02
"""The share of a loss below which a backtest calls no difference clear."""

Cause = Literal["no_model", "drift", "age"]


class RelearningRequest(Document):
    max_age: Annotated[Seconds, Field(gt=0)] = 30 * DAY
    """A model is old once the twin's data reaches this far beyond what it was learned from."""


class Relearned(Document):
    verdict: str
    cause: Cause | None = None
    """Why a new model was called for. Null if none was."""
    adopted: bool = False
    model_version: int | None
    """The current one, after this job."""
    old_loss_seconds: float | None = None
    new_loss_seconds: float | None = None
    """The pinball loss on the newest orders, of the present model and of one learned just before them."""


def relearn(attempt: Attempt, request: RelearningRequest) -> Relearned:
    """Learn a new model if that is called for, and no worse.

    It is called for if the twin has no model, or one that has drifted or grown old. Stated capacities, named
    endings, stock steps and a structure that was kept carry over. A model that was sent is never replaced.
    """
    twin = attempt.twin
    if (current := find_version(attempt.db, twin.id, twin.model_version or 0)) is None:
        return _adopt(
            attempt, Relearned(verdict="The first model was learned.", cause="no_model", model_version=None)
        )
    kept = Relearned(verdict="The model is neither old nor has it drifted.", model_version=current.version)
    if current.learned_until is None or current.origin not in ("discovered", "refreshed"):
        return kept.model_copy(update={"verdict": "The model was sent, not learned, so it is left as it is."})
    if not (cause := _cause(attempt, current.learned_until, timedelta(seconds=request.max_age))):
        return kept
    kept = kept.model_copy(update={"cause": cause})
    if not (cut := _cut(attempt, current.learned_until)):
        return kept.model_copy(update={"verdict": "Too few orders have come since to judge a new model by."})
    # Neither may have seen the orders that it is judged on, so the new one is learned at the cut for this.
    learning: Learning = "refreshed" if current.origin == "refreshed" else "discovered"
    old, new = _loss(attempt, cut, "none"), _loss(attempt, cut, learning)
    kept = kept.model_copy(update={"old_loss_seconds": old, "new_loss_seconds": new})
    if new > old * (1 + _NOISE):
        return kept.model_copy(
            update={"verdict": "A new model was worse on the newest orders, so the old stays."}
        )
    verdict = "A new model was no worse on the newest orders, so one was learned from all the data."
    return _adopt(
        attempt, kept.model_copy(update={"verdict": verdict}), keep_structure=learning == "refreshed"
    )


def _cause(attempt: Attempt, learned_until: datetime, max_age: timedelta) -> Cause | None:
    twin = attempt.twin
    if twin.newest_data_at and twin.newest_data_at - learned_until > max_age:
        return "age"
    attempt.report(0, "Looking for drift")
    return "drift" if read_accuracy(attempt.backend, twin.name, AccuracyQuery()).drift.drifted else None


def _cut(attempt: Attempt, learned_until: datetime) -> datetime | None:
    """Of the orders that the model has not seen, the older half teaches, and the newer judges."""
    with repeatable_read(attempt.backend.engine) as db:
        events = log_until(db, attempt.twin, present_of(attempt.twin)).events
    starts = (
        events.group_by("order_id").agg(at=FIRST_SEEN.min()).filter(pl.col("at") > learned_until)["at"].sort()
    )
    if len(starts) < 2 * _FEWEST_ORDERS:
        return None
    first_judge: datetime = starts[-min(len(starts) // 2, _MOST_ORDERS)]
    return max(first_judge - timedelta(seconds=1), learned_until)


def _loss(attempt: Attempt, cut: datetime, learning: Learning) -> float:
    """The geometric mean of the losses of the orders that came after the cut, and of those open at it.

    Both count alike: recent errors keep a stale model's quotes right, while its open orders' dates go wrong.
    """
    attempt.report(0, "Scoring the present model" if learning == "none" else "Scoring a new model")
    found = backtest_twin(attempt, TwinBacktestRequest(cuts=(cut,), learning=learning, quotes=10))
    parts = [part for part in (found.new_orders, found.open_orders) if part and part.orders >= _FEWEST_OPEN]
    return geometric_mean([max(part.twin.pinball_loss_seconds, 1) for part in parts] or [1])


def _adopt(attempt: Attempt, outcome: Relearned, keep_structure: bool = False) -> Relearned:
    version = discover_model(attempt, DiscoveryRequest(keep_structure=keep_structure)).model_version
    if (version or 0) > (attempt.twin.model_version or 0) + 1:
        raise NotYet("another model was stored while this one was learned, and that one stays")
    post_refresh(attempt)
    return outcome.model_copy(update={"adopted": True, "model_version": version})


RELEARNING = JobKind(
    "relearning",
    "relearnings",
    RelearningRequest,
    Relearned,
    relearn,
    precondition=require_history,
    warm_up=warm_up,
    example={"max_age": "P30D"},
)
