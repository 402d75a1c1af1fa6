"""Recognises which date columns of an order table are milestones, and in which order they come."""

from dataclasses import dataclass, field
from itertools import combinations

import polars as pl

from app.formats.tables import vocabulary

_MOST_ROWS = 50_000


@dataclass
class Milestones:
    steps: list[str]
    """In order. The last one finishes an order."""
    cancellation: str | None = None
    planned: list[str] = field(default_factory=list)
    """Dates that lie ahead of all that has happened, whatever their headers say."""
    earlier: list[str] = field(default_factory=list)
    """Dates that precede the release."""
    later: dict[str, str] = field(default_factory=dict)
    """Dates that come after the release and are no milestones, each with the reason."""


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
        found.planned = [
            step for step in steps[1:] if step != final and _lies_ahead(times.select(steps), step)
        ]
        steps = [step for step in steps if step not in found.planned]
    if final and final in steps:
        while times[final].count() and steps[-1] != final:
            found.later[steps.pop()] = f"it comes after {final}"
        steps = [*(step for step in steps if step != final), final]
    while not final and len(steps) > 2 and _is_optional(times.head(max(times.height // 4, 1)), steps):
        found.later[steps.pop()] = "many old orders never get this date"
    found.steps = steps
    return found


def comparable(times: pl.DataFrame, first: str, second: str, timezone: str) -> tuple[pl.Series, pl.Series]:
    """The two columns, as days if one of them has no times: a date is not before noon of its own day."""
    pair = [times[name].dt.convert_time_zone(timezone) for name in (first, second)]
    if any(holds_days(column) for column in pair):
        pair = [column.dt.date() for column in pair]
    return pair[0], pair[1]


def holds_days(local: pl.Series) -> bool:
    sample = local.drop_nulls().head(1000)
    return bool((sample == sample.dt.truncate("1d")).all())


def _in_order(times: pl.DataFrame, timezone: str) -> list[str]:
    """Each column by the number of others that mostly precede it."""
    usual = sorted(times.columns, key=vocabulary.stage_of)
    preceded = dict.fromkeys(usual, 0)
    for first, second in combinations(usual, 2):
        ours, theirs = comparable(times, first, second, timezone)
        preceded[first if (ours > theirs).sum() > (ours < theirs).sum() else second] += 1
    return sorted(usual, key=preceded.__getitem__)


def _is_optional(oldest: pl.DataFrame, steps: list[str]) -> bool:
    """Whether so many of the oldest orders lack the last step that it cannot be what finishes an order."""
    *between, last = steps[1:]
    stage, before = vocabulary.stage_of(last), max(map(vocabulary.stage_of, between))
    if before < stage and stage in (vocabulary.SHIPPING_STAGE, vocabulary.DELIVERY_STAGE):
        return False  # with long lead times, even the oldest orders may be on their way
    usual = 0.9 if stage > vocabulary.DELIVERY_STAGE and before >= vocabulary.SHIPPING_STAGE else 0.5
    return oldest[last].count() < usual * max(oldest[step].count() for step in between)


def _lies_ahead(times: pl.DataFrame, step: str) -> bool:
    """A date that every order has, even the newest that still wait for other steps, is a plan."""
    if times[step].count() < 0.98 * times.height or times.height < 20:
        return False
    older, newest = times.head(times.height // 2), times.tail(max(times.height // 20, 3))
    awaited = [
        other
        for other in times.columns
        if older[other].count() >= 0.8 * older.height and newest[other].count() <= 0.6 * newest.height
    ]
    if not awaited:
        return False
    present = pl.max_horizontal(pl.col(times.columns[0], *awaited).max()) + pl.duration(days=1)
    return bool(times.select((pl.col(step) > present).sum()).item() >= 3)
