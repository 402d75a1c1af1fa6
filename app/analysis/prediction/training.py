"""Learns the predictor: fits the members, and backtests them on the newest orders to weigh them."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from math import inf
from typing import Any

import numpy as np
import polars as pl

from app.analysis.prediction.digest import digest_of
from app.analysis.prediction.examples import Examples
from app.analysis.prediction.levels import LEVELS, at_levels
from app.analysis.prediction.members import Members
from app.analysis.prediction.replays import Replay, held_out_instants, replays
from app.analysis.prediction.stacking import (
    CAUTIOUS_LEVEL,
    PRIOR_WEIGHTS,
    Trial,
    corrections_from,
    weights_from,
)
from app.core.compilation import Floats
from app.discovery import Outcomes
from app.process.log import Log
from app.process.model import Model
from app.process.predictor import DirectModel, Predictor, Stack, StackWeights

_FEWEST_FINISHED = 30
_REGULAR = 1.05
_FILLING = 3  # lead times


def learn_predictor(
    model: Model, log: Log, past: Outcomes, timezone: str, model_at: Callable[[datetime], Model]
) -> Predictor | None:
    """Returns the predictor for `model`, or None if too few orders have finished.

    `model_at` learns the simulation's model from the data up to an earlier instant.
    """
    if len(past.lead_times) < _FEWEST_FINISHED:
        return None
    instants, (quick, slow) = held_out_instants(past), np.quantile(past.lead_times, [0.1, 0.9])
    # The simulation has a regular process right, and without a backtest the others would only blur it.
    if not instants and slow <= _REGULAR * quick:
        return None
    examples, trials, replayed = Examples(log, past, timezone), dict[bool, Trial](), list[Replay]()
    if instants:
        earlier = model_at(datetime.fromtimestamp(instants[0], UTC))
        replayed = replays(earlier, log, past, instants, timezone)
        trials = dict(trials_of(replayed, examples.fit(instants[0]), examples, past))
    members = examples.fit(past.now)
    # While a log still fills from its empty start, every backlog is larger than those before.
    has_filled = past.now - past.orders["release"][0] > _FILLING * slow
    # The members know of any slowdown that `model` has learned since, so that must not count as a backlog.
    known = [*replayed, *replays(model, log, past, instants[:2], timezone)] if replayed and has_filled else []
    return Predictor(
        learned_at=datetime.fromtimestamp(past.now, UTC),
        learned_for=digest_of(model),
        weekly_pace=members.weekly_pace,
        features=examples.term_names,
        waits_for_first_step=examples.waits_for_first_step,
        history=members.history,
        new_orders=_stack(members.new_orders, trials.get(True), _experience(known, is_new=True)),
        open_orders=_stack(members.open_orders, trials.get(False), _experience(known, is_new=False)),
    )


def trials_of(
    replayed: list[Replay], members: Members, examples: Examples, past: Outcomes
) -> Iterator[tuple[bool, Trial]]:
    """The predictions of all members for the replays' new orders (True), and for their open ones."""
    rows = pl.concat(
        replay.orders.with_columns(
            simulated=replay.quantiles,
            period=period,
            is_new=pl.col("release") > replay.time,
            at=pl.col("release").clip(lower_bound=replay.time),
        )
        for period, replay in enumerate(replayed)
    )
    for (is_new,), own in rows.group_by("is_new", maintain_order=True):
        at, ids = own["at"].to_numpy(), own["order_id"]
        features = examples.on_release(ids) if is_new else examples.under_way(ids, at)
        predicted = [own["simulated"].to_numpy(), *members.quantiles(features, is_new)]
        limits = np.full(len(at), inf)
        for start, end, _ in past.windows:
            limits = np.where((at >= start) & (at <= end), end - at, limits)
        yield (
            is_new,
            Trial(
                np.array([_within(quantiles, limits) for quantiles in predicted]),
                own["end"].to_numpy() - at,
                own["watched_until"].to_numpy() - at,
                own["period"].to_numpy(),
                ids.n_unique(),
                replayed[0].replications,
            ),
        )


def _within(quantiles: Floats, limits: Floats) -> Floats:
    """Where the log holds only orders that finished in its period, no later end could have been seen."""
    possible = np.append(LEVELS, 1)[(quantiles <= limits[:, None]).sum(axis=1)]
    return np.minimum(at_levels(quantiles, possible[:, None] * LEVELS), limits[:, None])


def _experience(replayed: list[Replay], *, is_new: bool) -> dict[str, Any]:
    """The longest simulated median among the new orders or the open ones, and the most that were open."""
    own = [each.quantiles[(each.orders["release"] > each.time).to_numpy() == is_new] for each in replayed]
    if not (most := max(map(len, own), default=0)):
        return {}
    longest = round(float(at_levels(np.concatenate(own), np.array([0.5])).max()))
    return {"longest_simulated": longest, "most_open": None if is_new else most}


def _stack(direct: DirectModel, trial: Trial | None, experience: dict[str, Any]) -> Stack:
    weights = (weights_from(trial) if trial else PRIOR_WEIGHTS).round(3)
    shares = StackWeights(**dict(zip(StackWeights.model_fields, weights.tolist(), strict=True)))
    if trial is None:
        return Stack(weights=shares, direct=direct, high_level=CAUTIOUS_LEVEL)
    factors, high_level = corrections_from(trial, weights)
    return Stack(
        weights=shares,
        direct=direct,
        factors=tuple(factors.round(3).tolist()),
        high_level=round(high_level, 3),
        tested_orders=trial.orders,
        **experience,
    )
