"""Detects the columns that are filled in after an order is placed.

An export shows each order as it ended. As an attribute, such a column would tell a backtest the future.
"""

from collections.abc import Sequence

import polars as pl

from app.formats.cells.values import typed_values
from app.formats.options import ReadOptions
from app.formats.tables.sheet import header_key
from app.formats.tables.vocabulary import STATUS_VALUES, is_filled_later, is_planned

_MOST_ROWS = 20_000
_FEWEST_WAITING, _FEWEST_FOR_VALUES, _FEWEST_FOR_SPANS = 3, 8, 20


def later_columns(cells: pl.DataFrame, times: pl.DataFrame | None = None) -> dict[str, str]:
    """Each such column with the evidence. `times` has the milestones of the same rows, in order."""
    step = cells.height // _MOST_ROWS + 1
    sampled = None if times is None else times.gather_every(step)
    reasons = {column.name: _reason(column, sampled) for column in cells.gather_every(step)}
    return {header: reason for header, reason in reasons.items() if reason}


def without_kept(later: dict[str, str], options: ReadOptions) -> dict[str, str]:
    names = options.keep_columns or ""
    kept = {header_key(name) for name in names.split(",") if name}
    return {
        header: reason
        for header, reason in later.items()
        if header_key(header) not in kept and f",{header}," not in f",{names},"
    }


def leak_warnings(later: dict[str, str]) -> Sequence[str]:
    listed = "; ".join(f"{header!r} ({reason})" for header, reason in later.items())
    warning = (
        f"These columns seem to be filled in after an order is placed, so no prediction uses them: {listed}. "
        "If one is known from the start, name it with option keep_columns."
    )
    return [warning] if later else []


def _reason(column: pl.Series, times: pl.DataFrame | None) -> str | None:
    if not column.count():
        return None
    if times is not None:
        for number, milestone in reversed(list(enumerate(times.columns))[1:]):
            # Only an order that has got no further is still waiting for this milestone.
            reached = times.select(pl.any_horizontal(pl.col(times.columns[number:]).is_not_null()))
            if reason := _changes_at(column, reached.to_series(), milestone):
                return reason
        if reason := _measures_time(column, times):
            return reason
    if 2 * column.str.contains(STATUS_VALUES).sum() > column.count():
        return "it holds a status"
    return "its header says so" if is_filled_later(column.name) and not is_planned(column.name) else None


def _changes_at(column: pl.Series, reached: pl.Series, milestone: str) -> str | None:
    waiting, past = column.filter(~reached), column.filter(reached)
    if min(len(waiting), len(past)) < _FEWEST_WAITING:
        return None
    filled = past.count() / len(past)
    is_no_chance = (1 - min(filled, 0.91)) ** len(waiting) < 0.001
    if waiting.count() <= 0.05 * filled * len(waiting) and is_no_chance:
        return f"it is empty until {milestone}"
    if min(len(waiting), len(past)) < _FEWEST_FOR_VALUES:
        return None
    usual = waiting.alias("value").value_counts(sort=True)["value"].head(min(5, len(waiting) // 4)).implode()
    before, after = (part.is_in(usual, nulls_equal=True).sum() / len(part) for part in (waiting, past))
    return f"its value changes at {milestone}" if before >= 0.95 and after <= 0.05 else None


def _measures_time(column: pl.Series, times: pl.DataFrame) -> str | None:
    numbers = typed_values(column, "point")
    if not numbers.dtype.is_numeric() or is_planned(column.name):
        return None
    for number, end in enumerate(times.columns):
        for start in times.columns[:number]:
            pairs = times.select(value=numbers, span=(pl.col(end) - pl.col(start)).dt.total_seconds() / 86400)
            pairs = pairs.drop_nulls()
            # A size may well drive the time, so the column must be that time itself, in days or hours.
            gaps = ((pairs["value"] / unit - pairs["span"]).abs() for unit in (1, 24))
            is_telling = pairs.height >= _FEWEST_FOR_SPANS and pairs.select(pl.col("span").std()).item() > 1
            if is_telling and any((gap <= 1).sum() >= 0.95 * pairs.height for gap in gaps):
                return f"it is the time from {start} to {end}"
    return None
