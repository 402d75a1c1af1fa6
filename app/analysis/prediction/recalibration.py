"""Corrects dates by the twin's own recent errors.

The twin predicts again, as it did at a few instants since its model was learned, and sees where the outcomes
fell. Those hindcasts start from the backlog of their time, so what the simulation explains is no error, and
nothing counts twice. They are uncorrected, so the correction does not feed on itself.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise
from math import floor, inf, sqrt

import numpy as np
import polars as pl

from app.analysis.prediction.blend import Blend, blend_of
from app.analysis.prediction.clock import WeeklyClock, mid_hour
from app.analysis.prediction.days import as_logged, nearest_midnights
from app.analysis.prediction.history import time_left
from app.analysis.prediction.quantiles import ANCHORS, between_anchors, sample_levels
from app.analysis.scenarios.horizon import patient_horizon
from app.core.compilation import Floats
from app.core.fields import HOUR, MINUTE
from app.core.memo import Memo, Same
from app.core.statistics import effective_size, kaplan_meier_weights, quantiles_of
from app.discovery import live_state
from app.process.caching import per_model
from app.process.graph import End
from app.process.log import FIRST_SEEN, LAST_SEEN, Log, as_released
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import NEWEST_FINISHED, OpenOrder, StateHistory
from app.process.timetable import since_monday
from app.simulation import Scenario, replicate, set_up

_LARGEST_FACTOR, _WORTH_A_DOUBT = 10, 1.3
"""A miss beyond the second is one that validation would call gross, so the model should be learned again."""
_HINDCASTS = 4
"""Several periods average out the luck of one, and each costs a simulation."""
_FEWEST_ORDERS, _MOST_ORDERS = 40, NEWEST_FINISHED // (_HINDCASTS + 1)
"""Hindcasts lie a median lead time apart, unless fewer or more orders than this arrive meanwhile."""
_REPLICATIONS = 39
"""An outcome lies below the k-th smallest of n samples with chance k / (n + 1), which gives exact deciles."""
_REACH = _LARGEST_FACTOR * _HINDCASTS
"""A hindcast simulates so many of its steps. Any later date needs the largest factor, or cannot be judged."""
_FEWEST_OUTCOMES = 20
_UNSURE = 0.05
"""With a greater chance of having ended, an order is not known to have been open since its last event."""
_SHARED_LUCK = 0.03
"""The correlation between the outcomes of one period, which more orders do not average away."""
_CLEAR = 2  # standard errors, at which a miss counts by half

_EVEN_CLOCK = WeeklyClock(np.ones(168))
_HINDCAST_SCHEMA = pl.Schema(
    {"order_id": pl.String(), "is_new": pl.Boolean(), "at": pl.Float64(), "left": pl.Array(pl.Float64, 3)}
)
_hindcasts, _factors = Memo[pl.DataFrame](4 * _HINDCASTS), Memo[dict[bool, Floats]](4)


@dataclass(frozen=True)
class Recalibration:
    """Factors on the time left at the `ANCHORS`."""

    factors: dict[bool, Floats] = field(default_factory=dict)
    """For new orders (True), and for open ones."""
    blend: Blend | None = None
    doubts: tuple[str, ...] = ()

    def applied(self, scenario: Scenario, times: Floats) -> Floats:
        """Scales sorted samples, in seconds from the state. Each order's come back sorted."""
        if all((own == 1).all() for own in self.factors.values()) or not scenario.watch:
            return times
        state, begins, orders = scenario.state, scenario.begins, scenario.watched
        kinds = [self.blend.is_new(e) if self.blend else e.order.released_at >= state.as_of for e in orders]
        by_kind = {
            kind: between_anchors(own, sample_levels(len(times))) for kind, own in self.factors.items()
        }
        factors = np.column_stack([by_kind[bool(kind)] for kind in kinds])
        # Work that is slower by a tenth does not make the weekend longer.
        clock = self.blend.members.opening_hours if self.blend else _EVEN_CLOCK
        starts = since_monday(state.as_of.timestamp() + begins, state.timezone)
        # An order that only waits for its earliest date is delivered then, however the model errs.
        earliest = np.array([seconds_after(state.as_of, e.order.earliest_at, -inf) for e in orders])
        is_scaled = (times > np.maximum(earliest, begins) + 0.001) & (times < inf)
        left = clock.operational(starts, np.where(is_scaled, times - begins, 0))
        return np.sort(np.where(is_scaled, begins + clock.real(starts, left * factors), times), axis=0)


def recalibration_of(scenario: Scenario, blend: Blend | None) -> Recalibration:
    """From the recent errors of a model with a predictor. Any other has the `calibration` that it states."""
    if blend is None:
        stated = scenario.model.calibration
        kinds = {True: stated.new_orders, False: stated.open_orders} if stated else {}
        return Recalibration({kind: np.array([f.low, f.median, f.high]) for kind, f in kinds.items()})
    state, history = blend.state, blend.history
    if history.finished.is_empty():
        return Recalibration()
    uncertain = {entry.order.id: chance for entry in state.orders if (chance := _ended(entry, blend.model))}
    key = Same(blend.model), Same(history.recent), state.timezone, state.dormant, uncertain
    factors = _factors.get(key, lambda: _recent_factors(blend, uncertain))
    return Recalibration(factors, blend, tuple(_doubts(factors)))


def factors_from(predicted: Floats, took: Floats, watched: Floats, orders: int) -> Floats:
    """By anchor, the factor that would have made these dates hold as often as they should (split conformal).

    `predicted` has a row for each date given, to so many `orders`. An outcome that lies beyond the time
    `watched` is censored. A miss counts the more, the further it exceeds the luck of one period, and the
    factor is NaN where too few dates have come to tell.
    """
    factors, median_miss = np.full(len(ANCHORS), np.nan), 0.0
    for anchor in (1, 0, 2):
        level, dates = ANCHORS[anchor], predicted[:, anchor]
        rows = (dates > 0) & (dates < inf)
        ratios, seen = np.minimum(took, watched)[rows] / dates[rows], (took <= watched)[rows]
        # A date counts by its length, as it does in the loss: the ratios of short ones are mostly noise.
        weights = np.minimum(dates[rows], np.quantile(dates[rows], 0.9)) if rows.any() else ratios
        count = effective_size(weights * (seen | (ratios >= 1))) * orders / max(len(took), 1)
        if count < _FEWEST_OUTCOMES:
            continue
        shares = kaplan_meier_weights(ratios, weights, seen) / weights.sum()
        # Dates that are whole days are often met exactly, and then hold at a range of levels.
        miss = max(level - shares[ratios <= 1.001].sum(), shares[ratios < 0.999].sum() - level, 0)
        miss /= sqrt(level * (1 - level) * (1 / count + _SHARED_LUCK))
        # A 90% date can hardly be shown to be too late, but it is if the median clearly is.
        median_miss = miss if anchor == 1 else median_miss
        credibility = 1 - 1 / (1 + (max(miss, median_miss) / _CLEAR) ** 4)
        if shares.sum() > level:
            (ratio,) = quantiles_of(ratios, [level / shares.sum()], shares)
        else:  # the outcomes that would decide are still to come, so this is only a bound
            ratio = max(quantiles_of(ratios, [level], weights)[0], np.nan_to_num(factors[1], nan=1.0))
        factors[anchor] = np.clip(ratio, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR) ** credibility
    return factors


def _ended(entry: OpenOrder, model: Model) -> float:
    """The chance that an open order has in truth ended with its last event."""
    ends = _ends_of(model)
    return min((sum(p.chances.get(end, 0) for end in ends) for p in entry.positions), default=0)


@per_model
def _ends_of(model: Model) -> list[str]:
    return [node.id for node in model.nodes if isinstance(node, End)]


def _recent_factors(blend: Blend, uncertain: Mapping[str, float]) -> dict[bool, Floats]:
    history, timezone, clock = blend.history, blend.state.timezone, blend.members.opening_hours
    outcomes = _outcomes(history, blend.state.dormant, uncertain)
    instants = _instants(history, outcomes["watched_until"].to_numpy().max())
    if len(instants) < 2:
        return {}
    made = pl.concat(_hindcast(history, outcomes, *period, timezone) for period in pairwise(instants))
    rows = made.join(outcomes, on="order_id", maintain_order="left")
    at, ends = rows["at"].to_numpy(), mid_hour(rows["end"].to_numpy(), timezone)
    starts = since_monday(at, timezone)

    def operational(left: Floats) -> Floats:
        return np.where(left < inf, clock.operational(starts, np.where(left < inf, left.clip(min=0), 0)), inf)

    dates = np.column_stack([operational(column) for column in rows["left"].to_numpy().T])
    took = operational(ends - at)
    watched = np.where(took < inf, inf, operational(rows["watched_until"].to_numpy() - at))
    for_new, for_open = (
        factors_from(dates[own], took[own], watched[own], rows.filter(own)["order_id"].n_unique())
        for own in (rows["is_new"].to_numpy(), ~rows["is_new"].to_numpy())
    )
    # Where new orders have not yet had time to show a change, the open ones tell of it.
    median = next((own[1] for own in (for_new, for_open) if own[1] > 0), 1.0)
    return {
        is_new: np.nan_to_num(own, nan=own[1] if own[1] > 0 else median)
        for is_new, own in ((True, for_new), (False, for_open))
    }


def _outcomes(
    history: StateHistory, dormant: Collection[str], uncertain: Mapping[str, float]
) -> pl.DataFrame:
    """Each recent order's `release`, its `end` or infinity, and until when it has been watched."""
    seconds, log = pl.col("first", "last", "released_at").dt.epoch("us") / 1e6, history.recent
    ended = pl.col("order_id").replace_strict(uncertain, default=0.0, return_dtype=pl.Float64)
    return (
        log.events.filter(~pl.col("order_id").is_in(list(dormant)))
        .group_by("order_id")
        .agg(first=FIRST_SEEN.min(), last=LAST_SEEN.max())
        .join(log.orders.select("order_id", "released_at").unique("order_id"), on="order_id", how="left")
        .join(history.finished.select("order_id", "end"), on="order_id", how="left")
        .with_columns(seconds)
        .select(
            "order_id",
            release=pl.min_horizontal("first", "released_at"),
            end=pl.coalesce("end", pl.when(ended > 0.5).then("last"), inf),
            # Up to the newest event, since a feed that has stopped must not make every open order look late.
            watched_until=pl.when(ended > _UNSURE).then("last").otherwise(pl.max("last")),
        )
        .sort("release", "order_id")
    )


def _instants(history: StateHistory, now: float) -> list[float]:
    """The newest of a fixed series, so that a hindcast serves until its data change."""
    predictor, arrivals = history.model.predictor, history.model.arrivals
    assert predictor
    step = float(time_left(predictor.history, np.zeros(1), np.array([0.5]))[0, 0])
    if arrivals:
        gap = arrivals.interarrival.mean
        step = min(max(step, _FEWEST_ORDERS * gap), _MOST_ORDERS * gap)
    begin, step = predictor.learned_at.timestamp(), max(round(step), MINUTE)
    last = floor((now - begin) / step)
    instants = [begin + number * step for number in range(max(last - _HINDCASTS, 0), last + 1)]
    # Before the first of the newest ends, not all orders that were open are at hand.
    known_from = history.finished["end"][0] if len(history.finished) >= NEWEST_FINISHED else begin
    return [instant for instant in instants if instant >= known_from]


def _hindcast(
    history: StateHistory, outcomes: pl.DataFrame, time: float, until: float, timezone: str
) -> pl.DataFrame:
    """For the orders that were open at `time` or came `until` a later one, the time `left` by anchor."""
    model, instant = history.model, datetime.fromtimestamp(time, UTC)
    orders = outcomes.filter(pl.col("release") <= until, pl.col("end") > time).select("order_id", "release")
    is_own = pl.col("order_id").is_in(orders["order_id"].implode())
    events = Log(history.recent.events.filter(is_own)).until(instant).events
    terms = history.recent.orders.filter(is_own)

    def predicted() -> pl.DataFrame:
        if orders.is_empty():
            return _HINDCAST_SCHEMA.to_frame()
        listed = Snapshot(
            as_of=instant, orders=tuple(SnapshotOrder(**own) for own in as_released(orders, terms))
        )
        state = live_state(model, Log(events), as_of=instant, snapshot=listed, timezone=timezone)
        # The orders that really came next stand in for drawn arrivals.
        first = model.replace(arrivals=model.arrivals and model.arrivals.replace(demand_factor=0))
        later, names = {datetime.fromtimestamp(until, UTC): model}, [e.order.id for e in state.orders]
        horizon = min(patient_horizon(model, state), _REACH * (until - time))
        scenario = Scenario(first, state, horizon, 0, later, watch=names, quoted=names)
        times = replicate(set_up(scenario), range(_REPLICATIONS)).completions.clip(max=horizon)
        blend, begins = blend_of(state), scenario.begins
        assert blend
        times = blend.mixed(scenario, np.sort(as_logged(times, model, state), axis=0))
        if model.promises_days:
            times = nearest_midnights(times, time, timezone) + HOUR / 2
        left = np.quantile(times, ANCHORS, axis=0, method="weibull") - begins
        kinds = [bool(blend.is_new(entry)) for entry in state.orders]
        return pl.DataFrame([names, kinds, time + begins, left.T], _HINDCAST_SCHEMA)

    digests = [int(table.hash_rows().sum()) for table in (orders, events, terms)]
    return _hindcasts.get((Same(model), time, until, timezone, digests), predicted)


def _doubts(factors: Mapping[bool, Floats]) -> Iterator[str]:
    factor = max((own[1:] for own in factors.values()), key=lambda own: abs(np.log(own)).max(), default=[1])
    if abs(np.log(worst := max(factor, key=lambda each: abs(np.log(each))))) >= np.log(_WORTH_A_DOUBT):
        yield (
            f"Orders have lately taken about {worst:.1f} times as long as the twin predicted. Its dates "
            "allow for that, but the process has changed or the model misreads it, so run a discovery."
        )
