"""Recognises which date columns of an order table are milestones, and in which order they come."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.formats.tables import vocabulary
from app.formats.tables.roles import is_marked
from app.formats.tables.sheet import Sheet
from app.formats.tables.times import Clocks, date_columns, rough_instants

_MOST_ROWS = 50_000
_FEWEST_ROWS = 20
_LEAST_MET, _LEAST_MISSED = 0.2, 0.02
"""Shares of orders. A web shop met 94% of its dates and a city 70%; fewer than 2% may be typing errors."""
_DAY = 86_400e6  # in microseconds


@dataclass
class Milestones:
    steps: list[str]
    """In order. The last one finishes an order."""
    cancellation: str | None = None
    planned: list[str] = field(default_factory=list)
    """Dates that lie ahead of all that has happened, or are set by a rule, whatever their headers say."""
    may_end_in_plan: bool = False
    """The last step looks like a planned date, but too little to be taken for one."""
    earlier: list[str] = field(default_factory=list)
    """Dates that precede the release."""
    later: dict[str, str] = field(default_factory=dict)
    """Dates that come after the release and are no milestones, each with the reason."""


def event_dates(sheet: Sheet, dates: Sequence[str] | None = None) -> list[str]:
    """The columns that may say when something happened to an order, of all its `dates`."""
    dates = date_columns(sheet.cells) if dates is None else dates
    dates = [header for header in dates if header not in sheet.looked_up and not is_marked(header)]
    ruled_out = (vocabulary.is_planned, vocabulary.is_bookkeeping, vocabulary.is_aftermath)
    found = [header for header in dates if not any(rule(header) for rule in ruled_out)]
    if found and not any(vocabulary.is_placement(h) or vocabulary.is_creation(h) for h in found):
        # `Requested` is a due date and `Complaint date` an aftermath, unless all else follows them.
        doubtful = [h for h in dates if vocabulary.is_asking(h) or vocabulary.is_aftermath(h)]
        found = [header for header in doubtful if _comes_first(sheet.cells, header, found)][:1] + found
    return Clocks(sheet.cells).moments(found)


def _comes_first(cells: pl.DataFrame, header: str, others: Sequence[str]) -> bool:
    rows = cells.gather_every(cells.height // 1000 + 1)
    own = rough_instants(rows[header]).dt.date()
    leads = pl.concat(rough_instants(rows[other]).dt.date() >= own for other in others)
    return own.count() >= 0.98 * len(own) and leads.sum() >= 0.98 * leads.count() > 0


def recognise(times: pl.DataFrame, timezone: str, final: str | None) -> Milestones:
    """`times` has a column for each date that is not planned. `final` is known to finish."""
    times = times.gather_every(times.height // _MOST_ROWS + 1)
    found = Milestones([])
    found.cancellation = next(filter(vocabulary.is_cancellation, times.columns), None)
    steps = _in_order(times.drop(found.cancellation or []), timezone)
    # What precedes the order, such as a quotation, is known at its release and stays an attribute.
    placed = [*filter(vocabulary.is_placement, steps), *filter(vocabulary.is_creation, steps)]
    placed = [step for step in placed if step != steps[-1] and not vocabulary.names_a_later_step(step)]
    if placed:
        found.earlier, steps = steps[: steps.index(placed[0])], steps[steps.index(placed[0]) :]
    while len(steps) > 2 and not placed and 2 * times[steps[0]].count() < times[steps[1]].count():
        found.earlier.append(steps.pop(0))
    if len(steps) > 2:
        times = times.filter(pl.col(steps[0]).is_not_null()).sort(steps[0])
        found.planned, refreshed = _no_events(times.select(steps), timezone, final)
        found.later |= dict.fromkeys(refreshed, "it is refreshed, and marks no step")
        steps = [step for step in steps if step not in (*found.planned, *refreshed)]
        if final not in steps[1:] and times.height >= _FEWEST_ROWS:
            targets, found.may_end_in_plan = _targets(times.select(steps), timezone)
            found.planned += targets
            steps = [step for step in steps if step not in targets]
    if final and final in steps:
        while times[final].count() and steps[-1] != final:
            found.later[steps.pop()] = f"it comes after {final}"
        steps = [*(step for step in steps if step != final), final]
    while not final and len(steps) > 2 and _is_optional(times.head(max(times.height // 4, 1)), steps):
        found.later[steps.pop()] = "many old orders never get this date"
    found.steps = steps
    return found


class Precedence:
    """Compares columns of instants; as days if one has no times, since a date is not before its own noon."""

    def __init__(self, times: pl.DataFrame, timezone: str) -> None:
        local = times.select(pl.all().dt.convert_time_zone(timezone))
        self._instants = local.cast(pl.Int64).cast(pl.Float64).to_numpy().T
        self._days = local.select(pl.all().dt.date().cast(pl.Float32)).to_numpy().T
        samples = (column.drop_nulls().head(1000) for column in local)
        self._holds_days = np.array([(sample == sample.dt.truncate("1d")).all() for sample in samples])

    def after(self, number: int) -> NDArray[np.bool_]:
        """For each column and row, whether it lies after that row of column `number`."""
        by_day = (self._holds_days | self._holds_days[number])[:, None]
        is_after: NDArray[np.bool_] = self._instants > self._instants[number]
        return np.where(by_day, self._days > self._days[number], is_after)

    def shared_rows(self, number: int) -> NDArray[np.int64]:
        """For each column, the number of rows in which both it and column `number` are filled."""
        counts: NDArray[np.int64] = (~np.isnan(self._days + self._days[number])).sum(axis=1)
        return counts


def _in_order(times: pl.DataFrame, timezone: str) -> list[str]:
    """Each column by the number of others that mostly precede it."""
    usual = sorted(times.columns, key=vocabulary.stage_of)
    if len(usual) < 2:
        return usual
    precedence = Precedence(times.select(usual), timezone)
    leads = np.array([precedence.after(number).sum(axis=1) for number in range(len(usual))])
    precedes = (leads > leads.T) | np.triu(leads == leads.T, 1)
    return [usual[number] for number in np.argsort(precedes.sum(axis=0), kind="stable")]


def _is_optional(oldest: pl.DataFrame, steps: list[str]) -> bool:
    """Whether so many of the oldest orders lack the last step that it cannot be what finishes an order."""
    *between, last = steps[1:]
    stage, before = vocabulary.stage_of(last), max(map(vocabulary.stage_of, between))
    if before < stage and stage in (vocabulary.SHIPPING_STAGE, vocabulary.DELIVERY_STAGE):
        return False  # with long lead times, even the oldest orders may be on their way
    usual = 0.9 if stage > vocabulary.DELIVERY_STAGE and before >= vocabulary.SHIPPING_STAGE else 0.5
    return oldest[last].count() < usual * max(oldest[step].count() for step in between)


def _no_events(times: pl.DataFrame, timezone: str, final: str | None) -> tuple[list[str], list[str]]:
    """The columns that are plans, and those that are merely refreshed. `times` is sorted by its first.

    Every order has such a date, even one that still waits for other steps.
    """
    if times.height < _FEWEST_ROWS:
        return [], []
    steps, precedence, ticks = times.columns, Precedence(times, timezone), times.cast(pl.Int64)
    older, newest = times.head(times.height // 2), times.tail(max(times.height // 20, 3))
    is_full = np.array([column.count() >= 0.98 * times.height for column in times])
    is_awaited = np.array(
        [older[h].count() >= 0.8 * older.height and newest[h].count() <= 0.6 * newest.height for h in steps]
    )
    latest, gaps = ticks.max().fill_null(0).to_numpy()[0], ticks.select(pl.all().is_null()).to_numpy().T
    planned, refreshed = [], []
    for number, step in enumerate(steps):
        if not number or step == final:
            continue
        share_after = precedence.after(number).sum(axis=1) / precedence.shared_rows(number).clip(1)
        # Under a header that names no end, it is enough that a step which some lack often comes later.
        is_doubtful = not vocabulary.names_an_end(step)
        unreached = is_awaited | (
            is_doubtful & (gaps.sum(axis=1) >= 3) & (share_after >= 0.05) & (share_after <= 0.9)
        )
        ahead = (ticks[step] > latest[unreached].max(initial=latest[0]) + _DAY).sum()
        # Orders that lack an earlier step have it all the same: the newest, or with the export's own day.
        is_fresh = (ticks[step] > latest[number] - _DAY).fill_null(False).to_numpy()
        is_pending = is_awaited | ((gaps & is_fresh).sum(axis=1) >= np.maximum(3, 0.8 * gaps.sum(axis=1)))
        if is_doubtful and _is_recent(ticks[step], ticks[steps[0]]):
            refreshed.append(step)
        elif is_full[number] and unreached.any() and ahead >= 3:
            planned.append(step)
        elif is_doubtful and is_full[number] and (is_pending & (share_after < 0.05))[:number].any():
            refreshed.append(step)
    return (planned, refreshed) if len(planned) + len(refreshed) < len(steps) - 1 else (planned, [])


def _targets(times: pl.DataFrame, timezone: str) -> tuple[list[str], bool]:
    """The plans that an export of old orders has under unknown headers, and whether the last step may be one.

    A rule sets a target for every order, and the real last step comes now before it and now after. A step
    that a timetable sets, such as a lorry's departure, waits for the step before.
    """
    steps = times.columns
    unknown = [
        step
        for step in steps[1:]
        if not vocabulary.names_a_stage(step) and times[step].count() >= 0.98 * times.height
    ]
    local = times.select(pl.all().dt.convert_time_zone(timezone).dt.replace_time_zone(None))
    ruled = [step for step in unknown if _is_set_by_rule(local[step], local[steps[0]])]
    if len(steps) < 3 or not (real := [step for step in steps[1:] if step not in ruled]):
        return [], False
    precedence, end = Precedence(times, timezone), steps.index(real[-1])
    shared = precedence.shared_rows(end).clip(1)
    met = dict(zip(steps, precedence.after(end).sum(axis=1) / shared, strict=True))
    missed = {
        step: precedence.after(steps.index(step))[end].sum() / shared[steps.index(step)] for step in ruled
    }
    if targets := [step for step in ruled if met[step] >= _LEAST_MET and missed[step] >= _LEAST_MISSED]:
        return targets, False
    lacking = times.select((pl.col(steps[-2]).is_null() & pl.col(steps[-1]).is_not_null()).mean()).item()
    return [], steps[-1] in ruled or (steps[-1] in unknown and lacking >= _LEAST_MISSED)


def _is_set_by_rule(local: pl.Series, released: pl.Series) -> bool:
    """Whether the dates keep to a few times of day, or to a few spans after the release."""

    def are_few(values: pl.Series) -> bool:
        counts = values.drop_nulls().value_counts(name="\0count")["\0count"]
        return bool(5 * counts.top_k(3).sum() >= 3 * counts.sum() > 0)

    minutes = ((local - released).dt.total_seconds() / 60).round()
    if are_few(released.dt.time()):
        return are_few(minutes) and minutes.mode().min() not in (0, 1440)  # as real steps often are
    # Whole days in UTC are an hour more or less across a change of the clocks.
    in_days = ((minutes >= 1380) & ((minutes + 60) % 1440).is_in([0.0, 60.0, 120.0])).sum()
    return are_few(local.dt.time()) or are_few(minutes.filter(minutes > 0)) or 2 * in_days > len(local)


def _is_recent(ticks: pl.Series, released: pl.Series) -> bool:
    """Whether old orders and new have much the same date, from the end of the table's time."""
    (low, high), (early, late) = ([c.quantile(q) or 0 for q in (0.25, 0.75)] for c in (ticks, released))
    return 2 * ticks.count() > len(ticks) and 10 * (high - low) < late - early and low > late
