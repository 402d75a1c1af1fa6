"""Finds the columns of an event log that describe the order as it is placed (case attributes)."""

from dataclasses import dataclass
from datetime import timedelta

import polars as pl

from app.formats.lifecycle import pair_transitions
from app.formats.options import ReadOptions
from app.formats.shapes.details import ID, MISTYPED, has_row_an_order, line_columns, variation
from app.formats.shapes.leaks import later_columns, outcome_columns, without_kept
from app.formats.tables.roles import ATTRIBUTE_PREFIX, CASE_PREFIX
from app.formats.tables.typed import Table
from app.process.log import FIRST_SEEN, LAST_SEEN

_SAMPLED_ROWS = 50_000
_MOMENT, _MOMENT_SHARE = timedelta(minutes=1), 0.01


@dataclass(frozen=True)
class CaseAttributes:
    kept: list[str]
    values: pl.DataFrame
    """`ID` and the `kept` columns. An order's first value is the one that it was placed with."""
    varying: list[str]
    """The columns that have several values within some order."""
    later: dict[str, str]
    """The columns that are filled in later, with the evidence."""
    backdated: list[str]
    """Those of them that the file shows on events at which they were not yet known."""


def case_attributes(
    table: Table, cells: pl.DataFrame, headers: list[str], options: ReadOptions
) -> CaseAttributes:
    """`cells` has the same rows as `table`, and `headers` are its columns with no role."""
    free = [header for header in headers if not header.startswith(ATTRIBUTE_PREFIX)]
    marked = [header for header in free if header.startswith(CASE_PREFIX) or header in table.sheet.joined]
    if table.sheet.format == "ocel":  # its objects have attributes of their own
        free = marked
    elif has_row_an_order(cells):  # only a header shows what is the order's, and not the event's
        own = {*marked, *line_columns(free, [])}
        free = [header for header in free if header in own]
    shares = variation(cells, free)
    varying = [header for header, share in shares.items() if share]
    steady = [header for header, share in shares.items() if share <= MISTYPED]
    uneven = [header for header in steady if header in varying or cells[header].has_nulls()]
    is_opening = _is_opening(table.rows) if uneven else pl.Series(dtype=pl.Boolean)

    outcomes = outcome_columns(*_sample(table, cells.select(ID, *steady))) if steady else {}
    arriving = {
        header: "orders get it only after their first event"
        for header in uneven
        if _orders_with(cells[ID, header].filter(is_opening))
        < (1 - MISTYPED) * _orders_with(cells[ID, header])
    }
    suspected = later_columns(cells.select(steady)) | arriving | outcomes
    later = without_kept(suspected, options)
    kept = [header for header in steady if header not in later]
    values = cells.select(ID, *kept)
    if any(header in uneven for header in kept):
        # The few orders that get a value later have it only on their events, from which it is known.
        values = values.with_columns(
            pl.when(is_opening).then(header) for header in kept if header not in suspected
        ).sort(table.rows.select(FIRST_SEEN).to_series(), maintain_order=True)
    backdated = [
        header
        for header in later
        if (header in outcomes or header not in arriving) and cells[header].drop_nulls().n_unique() > 1
    ]
    return CaseAttributes(kept, values, varying, later, backdated)


def _is_opening(rows: pl.DataFrame) -> pl.Series:
    """The rows that begin with their order, or a moment after: tools put an empty `Start` event in front."""
    order = pl.col("order_id").hash()
    times = rows.select(
        since=FIRST_SEEN - FIRST_SEEN.min().over(order), left=LAST_SEEN.max().over(order) - FIRST_SEEN
    )
    usual = times.select((pl.col("since") + pl.col("left")).median()).item() or timedelta()
    return times["since"] <= min(_MOMENT, _MOMENT_SHARE * usual)


def _orders_with(values: pl.DataFrame) -> int:
    return values.drop_nulls()[ID].n_unique()


def _sample(table: Table, cells: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Some whole orders: their cells, and their events."""
    is_drawn = cells[ID].hash() % (cells.height // _SAMPLED_ROWS + 1) == 0
    rows = table.rows.filter(is_drawn)
    if "lifecycle" in table.headers:
        nothing = pl.lit(None, pl.String)
        rows, _ = pair_transitions(rows.with_columns(attributes=nothing, instance=nothing))
    return cells.filter(is_drawn), rows


def on_last_events(events: pl.DataFrame, details: pl.DataFrame) -> pl.DataFrame:
    """Adds each order's `attributes` of `details` to those of the event that ends last."""
    order = pl.col("order_id").hash()
    is_latest = LAST_SEEN.max().over(order).eq(LAST_SEEN)
    is_last = is_latest & pl.when(is_latest).then(order).is_last_distinct()
    added = pl.col("order_id").replace_strict(details["order_id"], details["attributes"], default=None)
    events = events.with_columns(added=pl.when(is_last).then(added.cast(pl.String)))
    both = pl.col("attributes").str.strip_suffix("}") + "," + pl.col("added").str.strip_prefix("{")
    return events.with_columns(attributes=pl.coalesce(both, "attributes", "added")).drop("added")
