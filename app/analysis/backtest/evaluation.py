"""Rolling-origin backtest: scores the twin's quantile predictions against actuals and two baselines."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from app.analysis.backtest.cuts import BacktestCut, PointInTimeData
from app.analysis.backtest.own_promise import OwnPromise, compare_promises, promise_verdict
from app.analysis.backtest.scores import Actuals, Score
from app.analysis.prediction.days import day_starts
from app.analysis.question import Answer, Levels, Question, ReplicationCount
from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import Document, Instant
from app.core.progress import Progress
from app.discovery import Outcomes
from app.process.log import Log

_MOST_CUTS = 50
_FEWEST_ORDERS = 20
_CLEAR_GAIN = 0.02
_BASELINES = ("history", "kaplan_meier")


class BacktestRequest(Question):
    cuts: (
        Annotated[int, Field(ge=1, le=_MOST_CUTS)]
        | Annotated[tuple[Instant, ...], Field(min_length=1, max_length=_MOST_CUTS)]
    ) = 4
    """The instants to go back to, or how many to spread over the later half of the history."""
    quantiles: Levels = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    replications: ReplicationCount = 200
    quotes: Annotated[int, Field(ge=0, le=1000)] = 25
    """In how many batches the orders that came after each cut are quoted. Each has a state of its own."""


class CutLoss(Document):
    cut: Instant
    orders: int
    twin_seconds: float
    baseline_seconds: float
    """The pinball loss of the baseline that is the better one overall."""


class Scores(Document):
    orders: int
    twin: Score
    raw: Score
    """The simulation alone."""
    history: Score
    """From the lead times of all finished orders, given the order's age."""
    kaplan_meier: Score
    """The same from the newest 2,000 orders, open ones included."""
    gain: float | None
    """The share of the better baseline's loss that the twin saves. Null if that loss is zero."""
    beats_history: bool
    """The gain is at least 2%, and the twin is ahead at most of the cuts."""
    by_cut: tuple[CutLoss, ...]


class Backtest(Answer):
    verdict: str
    cuts: tuple[Instant, ...]
    quantiles: tuple[float, ...]
    new_orders: Scores | None
    """Lead times, quoted on release. Null if no order came after a cut."""
    open_orders: Scores | None
    """The time left, of the orders open at each cut."""
    own_promise: OwnPromise | None = None
    """The company's own promises beside the twin's. Null unless 20 new orders have one that has passed."""


def backtest(
    data: PointInTimeData, actuals: Outcomes, request: BacktestRequest, progress: Progress | None = None
) -> Backtest:
    """Predicts from past instants (cuts), and returns pinball loss and coverage beside the baselines'.

    `actuals` chooses the cuts and scores the predictions, which see only `data`.
    """
    cuts = _cuts(actuals, request.cuts)
    predictions = predict(data, actuals, cuts, request, progress)
    new, old = (scores_of(predictions.filter(is_new=is_new), request.quantiles) for is_new in (True, False))
    as_of = request.as_of or datetime.fromtimestamp(actuals.now, UTC)
    own = _own_promise(predictions.filter("is_new"), data.log_at(as_of), request.quantiles, data.timezone)
    verdicts = [_verdict(kind, scores, request.quantiles) for kind, scores in [("new", new), ("open", old)]]
    return Backtest(
        as_of=as_of,
        seed=request.seed,
        warnings=tuple(_warnings(actuals, cuts, predictions)),
        verdict=" ".join([*verdicts, promise_verdict(own)] if own else verdicts),
        cuts=tuple(cuts),
        quantiles=request.quantiles,
        new_orders=new,
        open_orders=old,
        own_promise=own,
    )


def predict(
    data: PointInTimeData,
    actuals: Outcomes,
    cuts: Sequence[datetime],
    request: BacktestRequest,
    progress: Progress | None = None,
) -> pl.DataFrame:
    """Returns the predictions of every `BacktestCut`, with `cut`, `is_new`, `took` and `watched` added.

    The last level is the median.
    """
    times, parts = [cut.timestamp() for cut in cuts], []
    beyond = 2 * times[-1] - times[-2] if len(times) > 1 else actuals.now
    for number, (cut, period) in enumerate(zip(cuts, pairwise([*times, beyond]), strict=True)):
        backtest_cut = BacktestCut(data, cut, np.array([*request.quantiles, 0.5]), request.seed)
        parts.append(
            backtest_cut.open_orders(actuals, request.replications).with_columns(cut=cut, is_new=False)
        )
        arrivals = actuals.released_between(*period)
        for quoted, part in enumerate(
            backtest_cut.new_orders(arrivals, request.quotes, request.replications), 1
        ):
            parts.append(part.with_columns(cut=cut, is_new=True))
            if progress:
                progress((number + min(quoted / (request.quotes + 1), 1)) / len(cuts))
        if progress:
            progress((number + 1) / len(cuts))
    actual = actuals.orders.select("order_id", "end", "watched_until")
    return (
        pl.concat(parts)
        .join(actual, on="order_id", maintain_order="left")
        .with_columns(took=pl.col("end") - pl.col("at"), watched=pl.col("watched_until") - pl.col("at"))
        .drop("end", "watched_until")
    )


def scores_of(predictions: pl.DataFrame, quantiles: Sequence[float]) -> Scores | None:
    """Scores the rows from `predict`, for the twin and each baseline. None if there are no rows."""
    if predictions.is_empty():
        return None
    levels: Floats = np.array(quantiles)

    def score(rows: pl.DataFrame, name: str) -> Score:
        actual, predicted = (
            Actuals(rows["took"].to_numpy(), rows["watched"].to_numpy()),
            rows[name].to_numpy(),
        )
        return actual.score(predicted[:, :-1], predicted[:, -1], levels)

    scores = {name: score(predictions, name) for name in ("twin", "raw", *_BASELINES)}
    best_baseline = min(_BASELINES, key=lambda name: scores[name].pinball_loss_seconds)
    by_cut = tuple(
        CutLoss(
            cut=cut,
            orders=len(rows),
            twin_seconds=score(rows, "twin").pinball_loss_seconds,
            baseline_seconds=score(rows, best_baseline).pinball_loss_seconds,
        )
        for (cut,), rows in predictions.group_by("cut", maintain_order=True)
    )
    to_beat = scores[best_baseline].pinball_loss_seconds
    gain = 1 - scores["twin"].pinball_loss_seconds / to_beat if to_beat else None
    ahead = sum(loss.twin_seconds < loss.baseline_seconds for loss in by_cut)
    beats_history = (gain or 0) >= _CLEAR_GAIN and ahead > len(by_cut) / 2
    return Scores(orders=len(predictions), **scores, gain=gain, beats_history=beats_history, by_cut=by_cut)


def _own_promise(
    quoted: pl.DataFrame, log: Log, quantiles: Sequence[float], timezone: str
) -> OwnPromise | None:
    """Against the twin's dates at the level that is nearest to 90%."""
    promised = log.orders.select("order_id", promised=pl.col("promised_at").dt.epoch("us") / 1e6)
    rows = quoted.join(promised, on="order_id", maintain_order="left")
    if rows.is_empty():
        return None
    level = int(np.argmin(np.abs(np.array(quantiles) - 0.9)))
    at, own = rows["at"].to_numpy(), rows["promised"].to_numpy()
    if rows["by_day"].all():  # deliveries and the twin's dates stand at the start of their day
        own = day_starts(own, 0, timezone).clip(min=at)
    actual = Actuals(rows["took"].to_numpy(), rows["watched"].to_numpy())
    return compare_promises(actual, own - at, rows["twin"].to_numpy()[:, level])


def _cuts(actuals: Outcomes, wanted: int | Sequence[datetime]) -> list[datetime]:
    releases = actuals.orders["release"].to_numpy()
    if isinstance(wanted, int):
        if len(actuals.lead_times) < _FEWEST_ORDERS:
            raise InvalidInput(
                f"a backtest needs at least {_FEWEST_ORDERS} finished orders, and there are "
                f"{len(actuals.lead_times)}; import more history"
            )
        # Most orders should have had time to finish, or little could be scored.
        in_time = max(float(np.mean(releases < actuals.now - np.quantile(actuals.lead_times, 0.9))), 0.6)
        shares = np.linspace(min(0.5, in_time / 1.5), in_time, wanted, endpoint=False)
        return [
            datetime.fromtimestamp(round(time), UTC)
            for time in np.unique(np.quantile(releases, shares).round())
        ]
    first, last = (datetime.fromtimestamp(time, UTC) for time in (releases[0], actuals.now))
    for cut in wanted:
        if not first < cut < last:
            raise InvalidInput(
                f"the cut {cut.isoformat()} must lie inside the history, which runs from {first.isoformat()} "
                f"to {last.isoformat()}"
            )
    return sorted(set(wanted))


def _verdict(kind: str, scores: Scores | None, quantiles: Sequence[float]) -> str:
    if scores is None:
        return f"There were no {kind} orders to score."
    gain, highest = scores.gain or 0, int(np.argmax(quantiles))
    judgement = "beats" if scores.beats_history else "is no better than"
    text = (
        f"For {kind} orders the twin {judgement} history alone: its loss is {abs(gain):.0%} "
        f"{'lower' if gain > 0 else 'higher'}"
    )
    if (kept := scores.twin.coverage[highest]) is not None:
        text += f", and {kept:.0%} of its {100 * quantiles[highest]:g}% promises were kept"
    return text + "."


def _warnings(actuals: Outcomes, cuts: Sequence[datetime], predictions: pl.DataFrame) -> Iterator[str]:
    if (orders := predictions["order_id"].n_unique()) < 100:
        yield f"Only {orders} orders could be scored, so the figures are rough."
    if any(start < cut.timestamp() < end for start, end, _ in actuals.windows for cut in cuts):
        yield (
            "The log seems to hold only orders that finished inside its period. The slowest are then "
            "missing, and every predictor looks more cautious than it is."
        )
