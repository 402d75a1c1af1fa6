"""Reads the history of orders, as an event log or an order table, with any related tables."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from app.core.errors import InvalidInput
from app.formats.files.detection import filename_in_errors, open_sheet, open_sheets
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.options import ReadOptions
from app.formats.shapes.checks import stray_date_warnings
from app.formats.shapes.details import ID, Details
from app.formats.shapes.event_log import read_event_log
from app.formats.shapes.layout import Layout, choice_warnings, names_an_activity
from app.formats.shapes.leaks import later_columns, leak_warnings, without_kept
from app.formats.shapes.milestones import event_dates
from app.formats.shapes.order_table import read_order_table
from app.formats.shapes.reading import EarlierImports, Reading
from app.formats.shapes.related import Joined, require_readable
from app.formats.shapes.supplements import read_supplement
from app.formats.tables import vocabulary
from app.formats.tables.columns import Column, known_headers
from app.formats.tables.roles import (
    ACTIVITY,
    AGENT,
    COMPLETED_AT,
    EVENT_COLUMNS,
    ORDER_ID,
    STARTED_AT,
    TABLE_COLUMNS,
)
from app.formats.tables.sheet import Sheet, find_column, header_key, split_columns


def read_log(
    source: Path | bytes,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
    related: Sequence[Path | bytes] = (),
    earlier: EarlierImports | None = None,
) -> Reading:
    """Reads an event log or an order table, and returns it with an account of how it was understood.

    The content decides the format; `filename` only heads messages. `timezone` is for times without one.
    `related` are further tables to join, as are the other sheets of a workbook and files of an archive.
    With `earlier`, a table with no events adds to the orders that were imported before.
    """
    known = known_headers((*EVENT_COLUMNS, *TABLE_COLUMNS), options)
    known |= set(map(header_key, (options.milestone_columns or "").split(","))) - {""}
    named: list[Sheet] = []
    for number, path in enumerate(related, 1):
        with filename_in_errors(path, None):
            found, _ = open_sheets(path, known, options, max_unpacked_bytes)
        name = path.name if isinstance(path, Path) else f"table {number}"
        named += [replace(sheet, name=name) if len(found) == 1 else sheet for sheet in found]
    with filename_in_errors(source, filename):
        if options.sheet and not options.join_on:
            sheets, refusal = [open_sheet(source, known, options, max_unpacked_bytes)], None
        else:
            sheets, refusal = open_sheets(source, known, options, max_unpacked_bytes)
        if len(sheets) == 1 and not options.sheet:
            sheets[0].name = filename or (source.name if isinstance(source, Path) else "the table")
        main = _main_table([*sheets, *named], options)
        layout, headers, given = Layout(main, options), main.cells.columns, set(main.roles)
        if earlier and _has_no_events(main, layout, options):
            supplement = read_supplement([*sheets, *named], earlier.orders(), options, timezone)
            if supplement:
                return supplement
        joined = Joined(main, layout.required_order(), layout.is_log)
        main.roles = main.roles | ({"activity": layout.activity} if layout.activity else {})
        del layout  # it holds the text, which the readers let go of before they build the events
        others = [sheet for sheet in (*sheets, *named) if sheet is not main]
        for sheet in others:
            require_readable(sheet, options)
        _account_for(joined.join_all(others, options), joined, named, refusal)
        reading = _read(joined, options, timezone, earlier)
    warnings = [
        *reading.warnings,
        *choice_warnings(_chosen(reading, headers, given, options)),
        *_unused_warnings(reading.unused_columns),
        *leak_warnings(reading.later_columns),
        *stray_date_warnings(reading.log.events),
    ]
    return replace(reading, warnings=warnings, joins=joined.joins)


def _main_table(sheets: list[Sheet], options: ReadOptions) -> Sheet:
    """The event log, or else the table that says when the orders were placed."""
    if len(sheets) == 1:
        return sheets[0]
    if chosen := [sheet for sheet in sheets if sheet.name == options.sheet]:
        return chosen[0]

    def rank(sheet: Sheet) -> tuple[bool, ...]:
        headers, dates = sheet.cells.columns, event_dates(sheet)
        has_order = bool(ORDER_ID.headers_in(headers) or find_column(options.order_column or "\0", headers))
        is_placed = any(map(vocabulary.is_placement, dates))
        is_log = has_order and bool(dates) and names_an_activity(sheet, options)
        return (
            is_log,
            is_placed and (has_order or len(dates) > 1),
            len(dates) > 1,
            has_order and bool(dates),
            has_order,
            bool(dates),
        )

    ranks = [rank(sheet) for sheet in sheets]
    best = sheets[ranks.index(max(ranks))]
    rivals = [
        sheet.name
        for sheet, own in zip(sheets, ranks, strict=True)
        if own == max(ranks) and (own[0] or sheet.cells.columns == best.cells.columns)
    ]
    if len(rivals) > 1:
        raise InvalidInput(f"any of the sheets {rivals} could be meant; name one with option sheet")
    return best


def _has_no_events(sheet: Sheet, layout: Layout, options: ReadOptions) -> bool:
    if options.milestone_columns or options.activity_column or names_an_activity(sheet, options):
        return False
    dates = len(event_dates(sheet))
    if options.join_on:
        return dates < 2
    return not dates or (dates == 1 and not ORDER_ID.headers_in(sheet.cells.columns) and not layout.is_log)


def _chosen(
    reading: Reading, headers: list[str], given: Collection[str], options: ReadOptions
) -> dict[Column, str]:
    """The columns that got a role which neither an option, the format nor their header gave them."""
    chosen = {}
    for column in (ORDER_ID, ACTIVITY, AGENT, STARTED_AT, COMPLETED_AT):
        header = reading.columns.get(column.role)
        # A start that is the only time counts as the end, with a warning of its own.
        usual = column.headers_in(headers)[:1] or STARTED_AT.headers_in(headers)
        is_given = column.role in given or column.named_in(options)
        if header and not is_given and not {header, *header.split(",")}.intersection(usual):
            chosen[column] = header
    return chosen


def _unused_warnings(unused: dict[str, str]) -> list[str]:
    kinds = [
        f"{', '.join(repr(header[:60]) for header in unused if unused[header] == kind)} ({kind})"
        for kind in dict.fromkeys(unused.values())
    ]
    return [f"These columns were not used: {'; '.join(kinds)}."] if unused else []


def _account_for(
    unrelated: list[Sheet], joined: Joined, named: list[Sheet], refusal: InvalidInput | None
) -> None:
    for sheet in unrelated:
        fault = f"{sheet.name!r} shares no key with {joined.main.name!r}"
        mend = "name the columns with option join_on, as OURS=THEIRS"
        if any(sheet is one for one in named):
            raise InvalidInput(f"{fault}; {mend}")
        if refusal and not joined.joins:
            raise InvalidInput(f"{refusal}; or, if they are related tables, {mend}")
        if sheet.cells.height and sheet.cells.width > 1:
            joined.main.warnings.append(f"{fault} and was not read. If it is related, {mend}.")


def _read(joined: Joined, options: ReadOptions, timezone: str, earlier: EarlierImports | None) -> Reading:
    sheets = list(filter(None, (joined.main, joined.lines)))
    headers = [header for sheet in sheets for header in sheet.cells.columns]
    excluded = set(split_columns(options.exclude_columns, headers, "exclude_columns")) - {joined.order}
    split_columns(options.keep_columns, headers, "keep_columns")
    for sheet in sheets:
        sheet.cells = sheet.cells.drop(excluded, strict=False)
    table = (joined.main, joined.order, options, timezone, joined.lines is not None)
    if joined.is_log:
        reading = read_event_log(*table)
    else:
        reading = read_order_table(*table, finishing=earlier.finishing_activities() if earlier else ())
    if joined.lines is None:
        return reading
    cells = joined.lines.cells.rename({joined.order: ID})
    later = without_kept(later_columns(cells.drop(ID)), options)
    kept = [header for header in cells.columns if header != ID and header not in later]
    details = Details.of(joined.lines, options, reading.warnings)
    lines = details.lines(cells.with_columns(pl.col(ID).str.normalize("NFC")), kept)
    orders = reading.log.orders.update(lines, on="order_id", how="full" if joined.is_log else "left")
    return replace(
        reading,
        log=replace(reading.log, orders=orders),
        attributes=reading.attributes + kept,
        line_attributes=kept,
        later_columns=reading.later_columns | later,
    )
