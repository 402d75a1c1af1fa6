"""Finds columns by what they hold, where their headers say nothing or mislead."""

from collections.abc import Sequence

import polars as pl

from app.formats.cells.instants import TIME_OF_DAY, InstantColumn, placeholders
from app.formats.lifecycle import STANDARD_TRANSITIONS, STARTS
from app.formats.options import ReadOptions
from app.formats.tables import vocabulary
from app.formats.tables.roles import (
    ACTIVITY,
    AGENT,
    COMPLETED_AT,
    EVENT_COLUMNS,
    LIFECYCLE,
    LINE,
    NEW_STATUS,
    ORDER_TERMS,
    PRODUCT,
    STARTED_AT,
    STATUS,
    is_marked,
)
from app.formats.tables.sheet import Sheet, find_column

_SAMPLE = 200
_SAMPLED_ORDERS = 500
_SPELT_DATE = r"^.{0,24}\d{1,4}\D{1,12}\d{1,4}|^\d{4}"
_NUMBER = r"^[\d]+([.,]\d+)?$"
_COMPACT_DATE = r"^(19|20)\d{6}(\d{6})?$"


def date_columns(cells: pl.DataFrame) -> list[str]:
    """The columns in which most cells that have a digit are dates."""
    return [column.name for column in cells if _holds_dates(column)]


def _holds_dates(column: pl.Series) -> bool:
    filled = column.drop_nulls()
    sample = filled.gather_every(len(filled) // (10 * _SAMPLE) + 1).unique(maintain_order=True)
    sample = sample.filter(sample.str.contains(r"\d") & ~placeholders(sample)).head(_SAMPLE)
    if sample.is_empty() or 2 * sample.str.contains(_SPELT_DATE).sum() <= len(sample):
        return False
    is_dated = vocabulary.is_dated(column.name)
    if not is_dated and vocabulary.is_code(column.name):
        return False
    # Excel's serials and Unix times look like any other number.
    is_number = sample.str.contains(_NUMBER) & ~sample.str.contains(_COMPACT_DATE)
    if is_number.all() and (not is_dated or not vocabulary.names_a_date(column.name)):
        return False
    read = rough_instants(sample).count()
    return 2 * read > len(sample) if is_dated else read >= 0.9 * len(sample)


def rough_instants(text: pl.Series) -> pl.Series:
    """The instants under whichever order of day and month reads more of them."""
    column = InstantColumn(text.set(placeholders(text), None))
    first = column.read("day_first", "UTC")["instant"]
    if first.count() == text.count():
        return first
    return max(first, column.read("month_first", "UTC")["instant"], key=pl.Series.count)


class _Sample:
    """The rows of the first orders that have several."""

    def __init__(self, cells: pl.DataFrame, order: str) -> None:
        first = cells[order].drop_nulls().head(20 * _SAMPLED_ORDERS).unique(maintain_order=True)
        rows = cells.filter(pl.col(order).is_in(first.head(_SAMPLED_ORDERS).implode()))
        self.rows = rows.filter(pl.len().over(order) > 1).head(100 * _SAMPLED_ORDERS)
        varies = self.rows.group_by(order).agg(pl.all().drop_nulls().n_unique() > 1).drop(order)
        self._shares = varies.mean().row(0, named=True) if varies.width and varies.height else {}

    def variation(self, header: str) -> float:
        """The share of the orders within which the column changes."""
        return float(self._shares.get(header, 0))

    def is_constant(self, header: str) -> bool:
        return bool(self._shares) and self.variation(header) == 0


def status_column(sheet: Sheet, order: str) -> str | None:
    """The activity of a status history. An order table has a status too, but one for each order."""
    headers = sheet.cells.columns
    if new := NEW_STATUS.headers_in(headers):
        return new[0]
    if not STATUS.headers_in(headers) or PRODUCT.headers_in(headers) or LINE.headers_in(headers):
        return None
    sample = _Sample(sheet.cells, order)
    return next((header for header in STATUS.headers_in(headers) if sample.variation(header) > 0.5), None)


def roles_by_content(sheet: Sheet, order: str, options: ReadOptions) -> dict[str, str]:
    """The columns of an event log that the headers alone would miss or mistake."""
    headers = sheet.cells.columns
    names = filter(None, (column.named_in(options) for column in EVENT_COLUMNS))
    named = {find_column(part, headers) for name in names for part in (name, *name.split(","))}
    taken = {order, *named, *sheet.roles.values(), *ACTIVITY.headers_in(headers)[:1], *sheet.joined}
    free = [header for header in headers if header not in taken and not is_marked(header)]
    sample = _Sample(sheet.cells, order)
    found = _agent(sample, free) | _times(sheet.cells, sample, free, options)
    transitions = [header for header in free if _holds_transitions(sheet.cells[header])]
    if transitions and not LIFECYCLE.headers_in(headers):
        found["lifecycle"] = transitions[0]
    return found


def _holds_transitions(column: pl.Series) -> bool:
    steps = column.head(10 * _SAMPLE).drop_nulls().str.to_lowercase()
    starts = steps.is_in(STARTS).sum()
    return 0 < starts < len(steps) and steps.is_in(STANDARD_TRANSITIONS).sum() >= 0.9 * len(steps)


def _agent(sample: _Sample, free: Sequence[str]) -> dict[str, str]:
    by_header = AGENT.headers_in(free)
    if by_header and not sample.is_constant(by_header[0]):
        return {}
    varying = [h for h in (*by_header, *filter(vocabulary.is_person, free)) if sample.variation(h)]
    people = [header for header in varying if not _holds_dates(sample.rows[header])]
    return {"agent": people[0]} if people else {}


def _times(cells: pl.DataFrame, sample: _Sample, free: Sequence[str], options: ReadOptions) -> dict[str, str]:
    ends, starts = COMPLETED_AT.headers_in(free), STARTED_AT.headers_in(free)
    if options.end_column or options.start_column or starts or (ends and not sample.is_constant(ends[0])):
        return {}
    terms = {header for term in ORDER_TERMS for header in term.headers_in(free)}
    dates = date_columns(cells.select(h for h in free if h not in terms and not vocabulary.is_planned(h)))
    varying = [header for header in dates if sample.variation(header)]
    if ends and any(sample.rows[h].str.contains(TIME_OF_DAY).any() and sample.variation(h) for h in free):
        return {}  # all of an order's steps fall on one day, and their times stand apart
    if known := [header for header in ends if header in varying]:
        return {"completed_at": known[0]}
    found = varying if ends else varying or dates
    if len(found) == 2:
        first, second = (rough_instants(cells[header].head(10 * _SAMPLE)) for header in found)
        before, after = (first < second).sum(), (first > second).sum()
        if 20 * min(before, after) < max(before, after):
            return dict(
                zip(("started_at", "completed_at"), found[:: 1 if before > after else -1], strict=True)
            )
    return {"completed_at": found[0]} if len(found) == 1 else {}
