"""Detects the columns that are filled in after an order is placed.

An export shows each order as it ended. As an attribute, such a column would tell a backtest the future.
"""

import re
from collections.abc import Sequence

import polars as pl

from app.formats.cells.values import typed_values
from app.formats.options import ReadOptions
from app.formats.shapes.details import ID
from app.formats.tables.sheet import header_key
from app.formats.tables.times import date_columns, rough_instants
from app.formats.tables.vocabulary import STATUS_VALUES, is_aftermath, is_filled_later, is_planned
from app.process.log import FIRST_SEEN, LAST_SEEN

_MOST_ROWS = 20_000
_FEWEST_WAITING, _FEWEST_FOR_VALUES, _FEWEST_FOR_SPANS = 3, 8, 20
_FEWEST_PATHS = 20
_END_STEPS = 6
_UNITS_A_DAY = (1, 24, 1440, 86_400, 86_400_000)
_VARIANT = re.compile("(case)?(process|trace)?variant(id|no|number|index)?")


def later_columns(cells: pl.DataFrame, times: pl.DataFrame | None = None) -> dict[str, str]:
    """Each such column with the evidence. `times` has the milestones of the same rows, in order."""
    step = cells.height // _MOST_ROWS + 1
    sampled = None if times is None else times.gather_every(step)
    if sampled is not None and sampled.width > 2 * _END_STEPS:  # each column is held against each pair
        sampled = sampled.select(sampled.columns[:_END_STEPS] + sampled.columns[-_END_STEPS:])
    reasons = {column.name: _reason(column, sampled) for column in cells.gather_every(step)}
    return {header: reason for header, reason in reasons.items() if reason}


def later_dates(cells: pl.DataFrame, dates: list[str], placed: pl.Series) -> dict[str, str]:
    """Those of the columns `dates` that are no plan, and lie after their order was `placed`."""
    step = cells.height // 2000 + 1
    later = {}
    for header in (header for header in dates if not is_planned(header)):
        ahead = rough_instants(cells[header].gather_every(step)) - placed.gather_every(step)
        if 10 * (ahead.dt.total_hours() > 24).sum() > ahead.count() or is_aftermath(header):
            later[header] = "it is a date after the order's own"
    return later


def outcome_columns(cells: pl.DataFrame, events: pl.DataFrame) -> dict[str, str]:
    """The columns that a tool has worked out from each order's `events`. `cells` has the orders' `ID`."""
    values = cells.group_by(ID, maintain_order=True).agg(pl.all().drop_nulls().first())
    activity = pl.col("activity")
    courses = (
        events.sort(FIRST_SEEN, maintain_order=True)
        .group_by("order_id")
        .agg(
            path=activity.str.join("\0"),
            last=activity.sort_by(LAST_SEEN, maintain_order=True).last(),
            events=pl.len(),
            # Tools add these two, before or after they count.
            steps=(~activity.str.contains(r"(?i)^\W*(start|end)\W*$")).sum(),
            start=FIRST_SEEN.min(),
            end=LAST_SEEN.max(),
        )
    )
    courses = values.select(order_id=ID).join(courses, on="order_id", how="left", maintain_order="left")
    values = values.drop(ID)
    reasons = {column.name: _outcome(column, courses) for column in values}
    found = {header: reason for header, reason in reasons.items() if reason}
    return later_dates(values, date_columns(values), courses["start"]) | found


def _outcome(column: pl.Series, courses: pl.DataFrame) -> str | None:
    column, courses = column.drop_nulls(), courses.filter(column.is_not_null())
    if column.n_unique() < 2:
        return None
    if _names_paths(column, courses["path"]):
        return "it names the order's whole path"
    if _equals(column, courses["last"]):
        return "it is the order's last activity"
    numbers = column.cast(pl.Float64, strict=False)
    if any(_equals(numbers, courses[count]) for count in ("events", "steps")):
        return "it is the order's number of events"
    return _measures_time(column, courses.select("start", "end"))


def _names_paths(column: pl.Series, paths: pl.Series) -> bool:
    """Whether orders share a value just when they share a path, as they do a process-mining variant."""
    header = header_key(column.name)
    is_named = bool(_VARIANT.fullmatch(header))
    # Disco's own spelling, which gives it away even where the log was cut or filtered afterwards.
    if is_named and (header.endswith("index") or column.str.contains(r"^Variant \d+$").all()):
        return True
    pairs = pl.DataFrame({"value": column, "path": paths}).n_unique()
    fewest, repeats = min(column.n_unique(), paths.n_unique()), len(column) - pairs
    if pairs - fewest > 0.1 * min(pairs, repeats):
        return False
    # A few products may well have a route each, and a serial number fits paths that never repeat.
    return is_named or (fewest >= _FEWEST_PATHS and repeats >= _FEWEST_WAITING)


def _equals(column: pl.Series, outcome: pl.Series) -> bool:
    """In nearly all orders, also among those with an unusual outcome."""
    is_equal = (column == outcome).fill_null(False)
    unusual = is_equal.filter(outcome != outcome.mode().min())
    return len(unusual) >= _FEWEST_FOR_VALUES and all(p.sum() >= 0.95 * len(p) for p in (is_equal, unusual))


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
            if _is_span(pairs.drop_nulls()):
                return f"it is the time from {start} to {end}"
    return None


def _is_span(pairs: pl.DataFrame) -> bool:
    """A size may well drive the time, so the `value` must be the `span` itself, in some unit."""
    if pairs.height < _FEWEST_FOR_SPANS:
        return False
    spread = pairs.select(pl.col("span").std()).item()
    for units in _UNITS_A_DAY:
        slack = 1 if spread > 1 else max(1 / units, 1 / 86_400)
        is_near = (pairs["value"] / units - pairs["span"]).abs() <= slack
        if (spread > 1 or spread > 3 * slack) and is_near.sum() >= 0.95 * pairs.height:
            return True
    return False
