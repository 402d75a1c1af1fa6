"""Finds the order's id, and whether a table's rows are orders, their lines or their events.

Each column that could be an id is tried as one: what would its orders look like? Headers break the ties.
"""

from functools import cached_property

import polars as pl

from app.formats.options import ReadOptions
from app.formats.shapes.details import MISTYPED
from app.formats.shapes.milestones import event_dates
from app.formats.tables import vocabulary
from app.formats.tables.columns import Column, match_columns, missing
from app.formats.tables.content import ROUTED, Sample, find_activity, free_columns
from app.formats.tables.roles import ACTIVITY, COMPLETED_AT, NEW_STATUS, ORDER_ID, ROW_ID, STARTED_AT
from app.formats.tables.sheet import Sheet, find_column, header_key
from app.formats.tables.times import Clocks, date_columns

_MOST_TRIED = 8
_LONG_NUMBER = 1e7
"""Few amounts are as large, and few codes of customers or places as long."""
_SAMPLED_ROWS = 2000
_ABOUT_ONE = 1.05
"""Rows for each order in a table of orders, where a few ids may come twice."""
_MANY_ROWS = 20
"""More rows than the usual order has lines or steps."""


class Layout:
    """How the rows of one table make up orders."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self._sheet, self._cells, self._options = sheet, sheet.cells, options
        self._free = free_columns(sheet, options)
        self._clocks = Clocks(sheet.cells)
        self._samples: dict[str, Sample] = {}
        self._is_table = bool(options.milestone_columns) or (options.activity_column or "").lower() == "none"

    @cached_property
    def order(self) -> str | None:
        """The header of the order's id."""
        called = ORDER_ID.headers_in(self._cells.columns)
        is_log = not self._is_table and names_an_activity(self._sheet, self._options)
        if self._options.order_column or "order_id" in self._sheet.roles or (is_log and called):
            return match_columns(self._sheet, [ORDER_ID], self._options)["order_id"][0]
        if fitting := [h for h in called if self._filled(h) >= 0.5 and not self._is_category(h)]:
            return max(fitting, key=self._is_own)
        tried = sorted(filter(self._holds_keys, self._free), key=self._promise, reverse=True)[:_MOST_TRIED]
        fits = {header: fit + _header_says(header) for header in tried if (fit := self._fit(header, is_log))}
        if best := max((header for header in fits if fits[header] > 0), key=fits.__getitem__, default=None):
            return best
        of_rows = [] if is_log else [h for h in ROW_ID.headers_in(self._free) if self._cells[h].count()]
        return max(called, key=self._is_own) if called else next(iter(of_rows), None)

    def required_order(self) -> str:
        """The header of the order's id. Refuses a table that has none."""
        if self.order is None:
            raise missing(ORDER_ID, self._cells.columns)
        return self.order

    @cached_property
    def activity(self) -> str | None:
        """The activity's header, where the content shows it."""
        is_given = self._is_table or self._options.activity_column or "activity" in self._sheet.roles
        if is_given or self.order is None:
            return None
        called = ACTIVITY.headers_in(self._free)
        if called and ACTIVITY.role in map(str.casefold, called):
            return None
        found = self._activity_within(self.order)
        return found or (None if called else next(iter(NEW_STATUS.headers_in(self._free)), None))

    @property
    def is_log(self) -> bool:
        """Whether the rows are events."""
        if self._is_table:
            return False
        if self._options.activity_column or self.activity:
            return True
        return names_an_activity(self._sheet, self._options) and not self._has_dates_for_steps()

    def _has_dates_for_steps(self) -> bool:
        """An order table may have a column such as `Action`, but then no time for it, and a row an order."""
        headers = self._cells.columns
        if self._options.end_column or self._options.start_column or find_column("activity", headers):
            return False
        if COMPLETED_AT.headers_in(headers) or STARTED_AT.headers_in(headers) or not self.order:
            return False
        return self._rows_each(self.order) < _ABOUT_ONE and len(event_dates(self._sheet)) > 1

    @cached_property
    def _dates(self) -> list[str]:
        return date_columns(self._cells)

    @cached_property
    def _moments(self) -> list[str]:
        return self._clocks.moments([header for header in self._dates if not vocabulary.is_planned(header)])

    @cached_property
    def _dated_rows(self) -> pl.DataFrame:
        """Some rows that have a date. Totals and an order's further lines may lack their id too."""
        rows = self._cells.gather_every(self._cells.height // _SAMPLED_ROWS + 1)
        return rows.filter(pl.any_horizontal(pl.col(self._dates).is_not_null())) if self._dates else rows

    def _sample(self, order: str) -> Sample:
        if order not in self._samples:
            self._samples[order] = Sample(self._cells, order, self._clocks, self._moments)
        return self._samples[order]

    def _activity_within(self, order: str) -> str | None:
        rows = self._rows_each(order)
        if self._is_table or rows <= 1 or (rows < _ABOUT_ONE and len(self._moments) > 1):
            return None
        return find_activity(self._sample(order), [header for header in self._free if header != order])

    def _filled(self, header: str) -> float:
        if not self._cells[header].has_nulls():
            return 1
        return self._dated_rows[header].count() / max(self._dated_rows.height, 1)

    def _rows_each(self, header: str) -> float:
        values = self._cells[header].drop_nulls()
        return len(values) / max(values.hash().n_unique(), 1)

    def _is_own(self, header: str) -> tuple[int, bool]:
        """Beside its own number, an order often has the customer's, which some lack."""
        return self._cells[header].count(), not vocabulary.is_purchase_order(header)

    def _is_category(self, header: str) -> bool:
        """Whether each value has many rows, from all over the table's time: `Job` may be a kind of job."""
        if self._rows_each(header) <= _MANY_ROWS:
            return False
        sample, activity = self._sample(header), self._activity_within(header)
        return sample.compactness() < 0.3 and not (activity and sample.direction(activity) >= ROUTED)

    def _holds_keys(self, header: str) -> bool:
        """Whether nearly all rows have a short code, which is no date, amount or name."""
        values = self._dated_rows[header].drop_nulls()
        if header in (*self._dates, *self._clocks.headers) or self._filled(header) < 0.9 or not len(values):
            return False
        is_code = values.str.contains(r"^\S*\d\S*$|^\S+( \S+)? \S*\d\S*$|^[A-Z]+$")
        is_amount = values.str.contains(r"^-\d|^\p{Sc}|^\d+[.,]\d*[1-9]\d*$")
        return (is_code & ~is_amount).sum() >= 0.9 * len(values) and not vocabulary.is_unnamed(header)

    def _is_issued(self, header: str) -> bool:
        """Whether values that mostly differ were made to. Amounts and customers' numbers differ by chance."""
        repeats = self._cells[header].count() * (1 - 1 / self._rows_each(header))
        if repeats > 2.5 and self._moments and self._sample(header).compactness() < 0.5:
            return False
        numbers = self._cells[header].drop_nulls().cast(pl.Float64, strict=False)
        if numbers.has_nulls() or _header_says(header) > 0.5 or len(numbers) < _MANY_ROWS:
            return _header_says(header) > 0 or numbers.has_nulls() or numbers.is_sorted()
        is_dense = 2 * (numbers.unique().sort().diff() == 1).sum() >= len(numbers)
        if is_dense or (numbers >= _LONG_NUMBER).all() or not self._moments:
            return True
        rows = self._dated_rows
        at = self._clocks.rough_instants(self._moments[0], rows).cast(pl.Int64)
        pairs = pl.DataFrame({"number": rows[header].cast(pl.Float64, strict=False), "at": at}).drop_nulls()
        return bool((pairs.select(pl.corr("number", "at", method="spearman")).item() or 0) > 0.5)

    def _promise(self, header: str) -> float:
        """A cheap guess at the fit, so that a wide table needs no more tries than a narrow one."""
        return _header_says(header) + 1 / self._rows_each(header)

    def _fit(self, header: str, is_log: bool) -> float:
        """How much like orders the groups of rows are: 0 not at all, 1 plainly, more if they show a route."""
        if self._rows_each(header) < _ABOUT_ONE:
            return self._is_issued(header) * (1 if len(self._moments) > 1 or self._is_table else 0.1)
        sample = self._sample(header)
        if self._cells[header].n_unique() < 2 and self._cells.height > _MANY_ROWS:
            return 0
        compactness, activity = sample.compactness(), self._activity_within(header)
        activity = activity or find_column(self._options.activity_column or "\0", self._cells.columns)
        direction = sample.direction(activity) if activity else 0
        if direction >= ROUTED or (activity and is_log):
            # Such a log outweighs an `id` that numbers its events.
            return 0.2 + direction + compactness + 2 * (compactness >= 0.5 and _header_says(header) >= 0)
        is_small = self._rows_each(header) <= _MANY_ROWS
        if is_small and any(sample.variation(moment) <= MISTYPED for moment in sample.moments):
            return 1.1  # lines share a date, and may have ids of their own
        return compactness / 2 if compactness >= 0.5 and (is_small or activity) else 0


def names_an_activity(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether an option, the format or a header says that the table has activities."""
    if options.activity_column:
        return find_column(options.activity_column, sheet.cells.columns) is not None
    return "activity" in sheet.roles or bool(ACTIVITY.headers_in(sheet.cells.columns))


def choice_warnings(chosen: dict[Column, str]) -> list[str]:
    """Says which header was chosen for each column, and how to choose another."""
    listed = ", ".join(f"{header!r} for {column.option}" for column, header in chosen.items())
    return [f"Chosen by their content: {listed}. If one is wrong, set that option."] if chosen else []


def _header_says(header: str) -> float:
    """How much a header speaks for the order's id, on the scale of `Layout._fit`."""
    for number, rank in enumerate(ROW_ID.ranks):
        if header_key(header) in rank:
            return 2 - number / 5
    if vocabulary.is_of_something_else(header):
        return -1.1
    return 0.8 * vocabulary.is_kind_of_order(header) + 0.5 * vocabulary.is_code(header)
