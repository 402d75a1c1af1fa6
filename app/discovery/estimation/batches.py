"""Discovers batches: tasks that begin at set times, once enough orders gather, or after a longest wait."""

from collections.abc import Container, Mapping

import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import HOUR, MINUTE
from app.discovery.resources.workforce import Workforce
from app.process.batches.edits import with_batch_rules
from app.process.batches.rules import BatchRule, SetTime
from app.process.calendars import WEEKDAYS, Calendar
from app.process.model import Model

_FEWEST_RELEASES = 10
"""A few bursts can have the same size or wait by chance."""
_AT_ONCE = MINUTE  # orders that are ready to start within this of each other were released together
_EXPLAINED = 0.9  # the share of the orders that a rule must account for
_RARE = 0.01


def learn_batches(
    steps: pl.DataFrame, workforce: Workforce, dated: Container[str]
) -> tuple[pl.DataFrame, dict[str, BatchRule]]:
    """Returns the steps with what a batch explains taken out of their delays, and the batches by task."""
    batches = {}
    delay, unexplained, enabled = (steps[n].to_numpy().copy() for n in ("delay", "unexplained", "enabled"))
    for (task,), own in steps.with_row_index("row").group_by("target", maintain_order=True):
        seen, rows = own.drop_nulls(["event", "ready"]), own["row"].to_numpy()
        if task not in workforce.pools or task in dated or len(seen) < 2 * _FEWEST_RELEASES:
            continue
        calendar = workforce.calendars.get(workforce.pool_calendars[task] or "")
        if calendar and (slot := _slot(calendar)):
            if rule := _set_times(seen, calendar, workforce.timezone):
                batches[task] = rule
                delay[rows] = _runs_missed(delay[rows], seen["delay"].to_numpy(), slot)
                unexplained[rows] *= delay[rows] > 0
        elif rule := _gathering(seen):
            batches[task], delay[rows], unexplained[rows] = rule, 0, 0
            enabled[seen["row"].to_numpy()] = seen["ready"].to_numpy()  # any queue begins at the release
    return steps.with_columns(delay=delay, unexplained=unexplained, enabled=enabled), batches


def with_batches(model: Model, batches: Mapping[str, BatchRule]) -> Model:
    """The model with each batch before its task. An order that one holds is not abandoned."""
    own = {task: batch for task, batch in batches.items() if task in model.node}
    if not own:
        return model
    patience = max(model.abandoned_after or 0, *(2 * (batch.longest_hold or 0) for batch in own.values()))
    return with_batch_rules(model, own, abandoned_after=patience)


def _slot(calendar: Calendar) -> float | None:
    """The length of the shifts, if they are alike and so short that each is one run of a job."""
    lengths = {shift.span[1] - shift.span[0] for shift in calendar.shifts}
    most_a_day = max(sum(day in shift.days for shift in calendar.shifts) for day in WEEKDAYS)
    return max(lengths) if len(lengths) == 1 and most_a_day * max(lengths) <= HOUR else None


def _set_times(moves: pl.DataFrame, calendar: Calendar, timezone: str) -> BatchRule | None:
    """In each shift, the median start. None if orders come during the runs, as the hour may be a stamp."""

    def time_of_day(column: str) -> Floats:
        local = pl.from_epoch((pl.col(column) * 1000).cast(pl.Int64), "ms").dt.replace_time_zone("UTC")
        nanoseconds = local.dt.convert_time_zone(timezone).dt.time().cast(pl.Int64)
        return np.asarray(moves.select(nanoseconds).to_series().to_numpy() / 1e9)

    starts, arrivals = time_of_day("start"), time_of_day("enabled")
    times, started, came = [], np.zeros(len(moves), bool), np.zeros(len(moves), bool)
    for shift in calendar.shifts:
        opens, closes = shift.span
        own = (opens <= starts) & (starts < closes)
        started, came = started | own, came | ((opens <= arrivals) & (arrivals < closes))
        minute = int((np.median(starts[own]) if own.any() else opens) // MINUTE)
        times.append(SetTime(at=f"{minute // 60:02}:{minute % 60:02}", days=shift.days))
    return BatchRule(times=tuple(times)) if min(started.mean(), 1 - came.mean()) >= _EXPLAINED else None


def _runs_missed(delays: Floats, seen: Floats, slot: float) -> Floats:
    """Delays count the runs' own time. Each now ends halfway between the last run it missed and the next."""
    if (seen > slot).mean() < _RARE:
        return np.zeros(len(delays))
    return np.where(delays > slot, delays - slot / 2, 0.0)


def _gathering(moves: pl.DataFrame) -> BatchRule | None:
    """A size and a longest wait, if nearly all orders left with the first release after they came."""
    releases = (
        moves.sort("ready")
        .group_by((pl.col("ready").diff() > _AT_ONCE).fill_null(False).cum_sum().alias("release"))
        .agg(size=pl.len(), first=pl.min("enabled"), last=pl.max("enabled"), at=pl.min("ready"))
        .sort("at")
    )
    sizes, first, last, at = (releases[name].to_numpy() for name in ("size", "first", "last", "at"))
    waits, usual = at - first, float((moves["ready"] - moves["enabled"]).to_numpy().mean())
    if len(releases) < _FEWEST_RELEASES or sizes.mean() < 1.5 or usual < 5 * _AT_ONCE:
        return None
    is_cleared = first >= np.append(-np.inf, at[:-1]) - _AT_ONCE
    is_filled = (at - last <= _AT_ONCE) & (sizes > 1)
    size = int(np.bincount(sizes[is_filled]).argmax()) if is_filled.any() else 0
    by_size = is_filled & (sizes == size)
    if by_size.sum() < _FEWEST_RELEASES / 2 or (sizes > size).mean() > 1 - _EXPLAINED:
        size, by_size = 0, np.zeros(len(sizes), bool)
    longest = float(np.median(waits[~by_size])) if not by_size.all() else 0.0
    by_wait = ~by_size & (abs(waits - longest) <= max(_AT_ONCE, 0.02 * longest))
    if by_wait.sum() < 3 or (waits > 1.05 * longest + _AT_ONCE).mean() > 1 - _EXPLAINED:
        # None was seen. One well beyond the log's keeps the last orders of a run from waiting for ever.
        longest, by_wait = 2 * float(waits.max()), np.zeros(len(sizes), bool)
    if sizes[is_cleared & (by_size | by_wait)].sum() < _EXPLAINED * sizes.sum():
        return None
    return BatchRule(size=size or None, max_wait=round(longest), usual_wait=round(usual))
