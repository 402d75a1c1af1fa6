"""The reasons why a log cannot support a promise, in the words with which every answer then begins."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from app.core.fields import DAY, WEEK
from app.core.statistics import kaplan_meier_weights
from app.discovery.estimation.open_orders import recently_stopped
from app.discovery.training_log import TrainingLog

_FEWEST_FINISHED = 30
_LEAST_REACH = 0.8  # of the Kaplan-Meier curve
_SHORTEST_SPAN = 1.5  # in lead times of a slow order
_MOST_DORMANT, _MOST_UNPROVEN = 0.05, 0.1  # shares of all orders


def doubts_about(history: TrainingLog, presumed: pl.DataFrame) -> tuple[str, ...]:
    """`presumed` are the orders that count as closed only because they are inactive."""
    return (*_about_length(history), *_about_endings(history, presumed))


def _about_length(history: TrainingLog) -> Iterator[str]:
    orders = history.orders
    finished = (orders["open"] < 0.5).to_numpy()
    times = np.where(finished, orders["last"], orders["watched_until"]) - orders["release"].to_numpy()
    if not finished.any():
        yield "No order has finished yet, so the log cannot support a promise. Orders will take longer."
    elif not times[finished].any():
        yield "Every finished order ends as it begins, so the log shows no lead time to promise."
    elif finished.sum() < _FEWEST_FINISHED:
        yield f"Fewer than {_FEWEST_FINISHED} orders have finished, so any date is a rough guess."
    elif (reach := kaplan_meier_weights(times, np.ones(len(times)), finished).mean()) < _LEAST_REACH:
        yield (
            f"The log is too short to show how long orders take: about {1 - reach:.0%} of them last longer "
            "than any that has finished, so dates may be too early."
        )
    elif history.rests_on_finished:
        yield (
            "The log begins to show finished orders later than open ones, and many of those are still open. "
            "Dates rest on the finished orders, and are too early if the backlog has been growing."
        )
    elif history.now - orders["release"][0] < _SHORTEST_SPAN * np.quantile(times[finished], 0.9):
        yield "The log is hardly longer than a slow order takes, so any date is a rough guess."
    elif history.now - orders["release"][0] < 2 * WEEK and np.median(times[finished]) >= DAY:
        yield "The log covers under two weeks, too few to learn the working days, so dates may be days off."


def _about_endings(history: TrainingLog, presumed: pl.DataFrame) -> Iterator[str]:
    orders = history.orders
    if history.final and len(presumed):
        unproven = presumed["order"].is_in(recently_stopped(history.events, history.now).implode()).sum()
        if unproven > _MOST_UNPROVEN * len(orders):
            yield (
                f"{unproven:,} of {len(orders):,} orders were presumed closed before a final step, "
                "though they may only be waiting. If they are open, dates are too early; name "
                "the activities that finish an order."
            )
    if (dormant := orders["is_dormant"].sum()) > _MOST_DORMANT * len(orders):
        yield (
            f"{dormant:,} of {len(orders):,} orders were never closed: they have been inactive far longer "
            "than those that went on. Dates leave them out, and are too early if they are still due."
        )
