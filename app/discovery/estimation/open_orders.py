"""Estimates from a log alone which orders are still open, and which activities end an order."""

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import DAY, WEEK

_RARELY = 0.05
"""An activity after which so few orders go on is final: even finished orders get a late event at times."""
_UNHEARD_OF = 3  # times the longest wait after an activity
_FEWEST_ENDINGS, _FEWEST_STOPS = 5, 3
_LEAST_SHARE_OF_ENDINGS = 0.2
_FEWEST_FINISHED, _FEWEST_DORMANT = 20, 5
_DORMANT_ODDS = 4
"""Against going on. At even odds, as many slow orders would be dropped from the tail as dormant ones kept."""


def open_chances(events: pl.DataFrame, orders: pl.DataFrame, now: float) -> tuple[Floats, list[str]]:
    """Returns each order's probability of being open, and the final activities: those that nothing follows.

    Where orders end with final activities, any other is open unless orders evidently stop there too.
    """
    chances = np.zeros(len(orders))
    places = {}
    for (activity,), group in _with_waits(events, now).group_by("activity"):
        waits, last = np.sort(group["wait"].drop_nulls().to_numpy()), group.filter(pl.col("wait").is_null())
        places[activity] = waits, last["idle"].to_numpy(), last["order"].to_numpy()
        if len(waits) and len(last):
            chances[last["order"].to_numpy()] = _mixture(waits, last["idle"].to_numpy())
    lead_times = (orders["last"] - orders["release"]).to_numpy()
    final = sorted(name for name, (waits, idle, _) in places.items() if _is_final(waits, idle))
    ended = [order for name in final for order in places[name][2]]
    if final:
        too_long = 1.5 * float(np.quantile(lead_times[ended], 0.95))
        others = [place for name, place in places.items() if name not in final]
        stops = [_evident_stops(waits, idle, too_long) for waits, idle, _ in others]
        if len(ended) >= _LEAST_SHARE_OF_ENDINGS * sum(stops):
            for (waits, idle, rows), count in zip(others, stops, strict=True):
                if count < max(_FEWEST_STOPS, _RARELY * len(idle)):
                    chances[rows] = idle <= max(_UNHEARD_OF * waits.max(initial=0), too_long)
    running = events.filter(pl.col("end").is_null(), pl.col("start") >= now - lead_times.max())
    chances[running["order"].to_numpy()] = 1
    return chances, final


def recently_stopped(events: pl.DataFrame, now: float) -> pl.Series:
    """The orders that have not been inactive for long enough to rule out that they go on."""
    is_recent = pl.col("idle") < _UNHEARD_OF * pl.max("wait").over("activity")
    return _with_waits(events, now).filter(pl.col("wait").is_null(), is_recent)["order"]


def _with_waits(events: pl.DataFrame, now: float) -> pl.DataFrame:
    """Adds the `wait` for the order's next event, and how long it is `idle` if there is none."""
    done_at = pl.coalesce("end", "start").cum_max().over("order")
    return events.with_columns(wait=pl.col("start").shift(-1).over("order") - done_at, idle=now - done_at)


def _evident_stops(waits: Floats, idle: Floats, too_long: float) -> int:
    """Orders that are idle after one activity for far longer than any was, or than whole orders take."""
    longest = waits.max(initial=0)
    return int((idle > np.clip(too_long, longest, _UNHEARD_OF * longest)).sum())


def _mixture(waits: Floats, idle: Floats) -> Floats:
    """The chances of being open after one activity, by EM on how often and how soon orders went on."""
    longer = 1 - np.searchsorted(waits, idle) / len(waits)
    longer = np.maximum(longer, (idle < _UNHEARD_OF * waits[-1]) / (len(waits) + 1))
    ending = 0.5
    for _ in range(100):
        still_open = (1 - ending) * longer / ((1 - ending) * longer + ending + 1e-12)
        ending = (1 - still_open).sum() / (len(waits) + len(idle))
    return np.asarray(still_open)


def _is_final(waits: Floats, idle: Floats) -> bool:
    """Only the orders that have had time to go on count, or a long wait would look like the end."""
    stopped = (idle >= np.quantile(waits, 0.9)).sum() if len(waits) else len(idle)
    return bool(stopped >= _FEWEST_ENDINGS and len(waits) <= _RARELY * stopped)


def dormant_after(events: pl.DataFrame, orders: pl.DataFrame, now: float) -> dict[str, float]:
    """By activity, the inactivity after it from which an open order will most likely never go on.

    This is a mixture cure model. The orders that have been inactive far longer than finished ones took tell
    which share stops for good at each activity. A younger one is dormant once that explains its inactivity
    clearly better than a long wait does.
    """
    known = orders.filter(pl.col("left_at").is_null(), pl.col("watched_until") == now)
    finished = known.filter(pl.col("open") < 0.5)
    if len(finished) < _FEWEST_FINISHED:
        return {}
    beyond_doubt = max(3 * float(np.quantile(finished["last"] - finished["release"], 0.99)), WEEK)
    stopped = known.filter(pl.col("open") > 0.5, pl.col("last") < now - beyond_doubt)
    since = pl.coalesce("end", "start")
    waits = events.select("activity", since=since, wait=pl.col("start").shift(-1).over("order") - since)
    limits: dict[str, float] = {}
    for activity in sorted(stopped["last_activity"].unique()):
        went_on = waits.filter(activity=activity).drop_nulls("wait")
        # Behind a stoppage all orders wait. A dormant one has been overtaken.
        overtaken_before = went_on["since"].top_k(_FEWEST_FINISHED).min() or 0
        count = len(stopped.filter(pl.col("last") < overtaken_before, last_activity=activity))
        limits[activity] = round(max(beyond_doubt, 30 * DAY))
        if count >= _FEWEST_DORMANT:
            odds = count / max(len(went_on.filter(pl.col("since") < now - beyond_doubt)), 1)
            limits[activity] = round(np.quantile(went_on["wait"].clip(0), max(1 - odds / _DORMANT_ODDS, 0.9)))
    return limits
