"""Reads an order table: a row for each order or line, and a date column for each milestone."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import LONGEST_NAME
from app.formats.options import ReadOptions
from app.formats.shapes.checks import reject_rounded_ids
from app.formats.shapes.details import (
    ID,
    MISTYPED,
    Details,
    filled_down,
    has_row_an_order,
    line_columns,
    varying_columns,
    with_details,
)
from app.formats.shapes.leaks import later_columns, later_dates, without_kept
from app.formats.shapes.milestones import Milestones, event_dates, recognise
from app.formats.shapes.reading import Reading
from app.formats.shapes.timelines import Timelines
from app.formats.tables import vocabulary
from app.formats.tables.columns import MILESTONE, Column, missing
from app.formats.tables.roles import (
    ACTIVITY,
    COMPLETED_AT,
    LINE,
    ORDER_ID,
    ORDER_TERMS,
    PRODUCT,
    PROFIT_CURVE,
    STARTED_AT,
)
from app.formats.tables.sheet import Sheet, split_columns
from app.formats.tables.terms import TERMS, clean_order_terms, consistent_dates, json_object
from app.formats.tables.times import date_columns
from app.formats.tables.typed import Table
from app.process.log import INSTANT, Log

_TERM_ROLES = {"order_id", *TERMS, *(corner.role for corner in PROFIT_CURVE)}


def read_order_table(
    sheet: Sheet, order: str, options: ReadOptions, timezone: str, has_lines: bool, finishing: Sequence[str]
) -> Reading:
    """Each date of a milestone becomes an event. With `has_lines`, another table holds the lines.

    `finishing` is what finished the orders of earlier tables, which this one's may not have reached yet.
    """
    named = split_columns(options.milestone_columns, sheet.cells.columns, "milestone_columns")
    dates = date_columns(sheet.cells.drop(order))
    _continue_orders(sheet, order, dates)
    _drop_totals(sheet, order, dates)
    sheet.cells = filled_down(sheet.cells, order, dates if _further_lines_wait(sheet.cells, order) else ())
    final = next((header for header in finishing if header in sheet.cells.columns), None)
    final = None if named else final or _awaited(sheet, dates)
    dates += [final] if final and final not in dates else []
    table, times = _typed(sheet, order, named, dates, options, timezone, final)
    cells = sheet.cells if len(table.rows) == len(sheet.lines) else sheet.cells[table.rows["index"]]
    cells = cells.with_columns(table.rows["order_id"].alias(ID))
    if named:
        cancellation = next(filter(vocabulary.is_cancellation, named[1:]), None)
        milestones = Milestones([step for step in named if step != cancellation], cancellation)
    else:
        milestones = recognise(times, timezone, final)
        table.warnings += _require_order_table(sheet, cells, milestones, has_lines)
    steps = milestones.steps
    _take_as_promise(table, milestones, options, timezone)
    if milestones.earlier:
        table.warnings.append(
            f"Lead times count from {steps[0]!r}, not from the earlier {milestones.earlier[-1]!r}. "
            "If that is wrong, list the steps with option milestone_columns."
        )

    used = {header for role, headers in table.headers.items() for header in headers if role in _TERM_ROLES}
    for step in filter(None, (*steps, milestones.cancellation)):
        used.update(table.headers[_role(step)])
    others = [header for header in sheet.cells.columns if header not in used]
    later = later_columns(cells.select(h for h in others if h not in dates), times.select(steps))
    later |= later_dates(cells, [h for h in dates if h in others], times[steps[0]]) | milestones.later
    later = without_kept(later, options)
    kept = [header for header in others if header not in later]

    cancelled = _status_is(vocabulary.CANCELLED_VALUES, cells, others)
    timelines = Timelines(table, times, milestones, cancelled, is_named=bool(named))
    held = timelines.holds(cells[ID].filter(_status_is(vocabulary.HELD_VALUES, cells, others)))
    unread = pl.concat([table.rejected_orders, timelines.left_out])
    details, varying = Details.of(sheet, options, table.warnings), varying_columns(cells, kept)
    mostly_varying = varying_columns(cells, varying, MISTYPED)  # the lines keep the other values
    of_orders = [header for header in kept if header not in mostly_varying]
    parts = [details.attributes(cells, of_orders)]
    if not has_lines and (of_lines := line_columns(kept, varying)):
        parts.append(details.lines(cells, of_lines))
    orders = with_details(_terms(table, timelines, is_released_first=len(steps) > 1), *parts)
    unused = {h: "dates that are no milestone" for h in kept if h in dates and h not in sheet.looked_up}
    unused |= {header: "empty" for header in kept if not cells[header].count()}
    as_ended = _as_they_ended(cells, list(later))
    # The events take several times the rows' memory, so the text goes first.
    del cells, times, parts
    sheet.cells, table.rows, table.later = sheet.cells.clear(), table.rows.clear(), {}
    columns = {role: header for role, header in table.columns.items() if role in _TERM_ROLES}
    return Reading(
        Log(timelines.events(as_ended), orders, held),
        {"order_id": order} | ({"released_at": steps[0]} if len(steps) > 1 else {}) | columns,
        table.rejected,
        table.warnings,
        sheet.format,
        others,
        milestones=steps,
        cancellation=timelines.cancellation,
        order_attributes=of_orders,
        line_attributes=[] if has_lines else line_columns(kept, varying),
        later_columns=later,
        unused_columns=unused,
        unread_orders=unread.unique().to_list(),
    )


def _role(header: str) -> str:
    return MILESTONE + header


def _awaited(sheet: Sheet, dates: Sequence[str]) -> str | None:
    """The empty column for shipping or delivery in a table whose orders have not got that far."""
    if any(vocabulary.stage_of(header) >= vocabulary.SHIPPING_STAGE for header in event_dates(sheet, dates)):
        return None
    empty = [
        column.name for column in sheet.cells if not column.count() and vocabulary.names_a_date(column.name)
    ]
    stages = {vocabulary.stage_of(header): header for header in event_dates(sheet, empty)}
    return stages.get(vocabulary.DELIVERY_STAGE) or stages.get(vocabulary.SHIPPING_STAGE)


def _continue_orders(sheet: Sheet, order: str, dates: Sequence[str]) -> None:
    """Odoo and report writers leave the order's own cells empty on its further lines."""
    products = PRODUCT.headers_in(sheet.cells.columns)
    if products and dates and sheet.cells[order].has_nulls():
        continues = pl.col(products[0]).is_not_null() & pl.col(dates[0]).is_null()
        sheet.cells = sheet.cells.with_columns(
            pl.when(continues).then(pl.col(order).forward_fill()).otherwise(order)
        )


def _further_lines_wait(cells: pl.DataFrame, order: str) -> bool:
    """Whether their status tells why they have no dates, so that those in first rows are not the order's."""
    if not (statuses := [header for header in cells.columns if vocabulary.is_status(header)]):
        return False
    further = cells.select(statuses).filter(~cells[order].is_first_distinct())
    words = (vocabulary.OPEN_VALUES, vocabulary.HELD_VALUES, vocabulary.CANCELLED_VALUES)
    waits = pl.any_horizontal(pl.col(statuses).str.contains(pattern) for pattern in words)
    return bool(further.select(waits.fill_null(False).all()).item())


def _drop_totals(sheet: Sheet, order: str, dates: Sequence[str]) -> None:
    is_total = sheet.cells.select(pl.all_horizontal(pl.col(order, *dates).is_null())).to_series()
    if dates and is_total.any():
        sheet.warnings.append(
            f"Rows with neither an order nor a date, such as totals, were left out: {is_total.sum():,}, "
            f"the first on {sheet.unit} {sheet.lines.filter(is_total)[0]}."
        )
        sheet.cells, sheet.lines = sheet.cells.filter(~is_total), sheet.lines.filter(~is_total)


def _typed(
    sheet: Sheet,
    order: str,
    named: list[str],
    dates: list[str],
    options: ReadOptions,
    timezone: str,
    final: str | None,
) -> tuple[Table, pl.DataFrame]:
    """The table without its bad rows, and the instants of each column that may be a milestone."""
    as_terms = [getattr(options, f"{term}_column") for term in ("due", "promise", "earliest", "lost")]
    claimed = {h for name in as_terms if name for h in sheet.cells.columns if h.casefold() == name.casefold()}
    claimed.update(header for term in ORDER_TERMS[1:] for header in term.headers_in(dates))
    steps = named or [header for header in event_dates(sheet, dates) if header not in claimed]
    steps += [final] if final and final not in steps else []
    if len(steps) < (1 if named else 2):
        raise _no_shape(sheet)
    free = [header for header in dates if header not in steps and header not in sheet.looked_up]
    sheet.roles = {"order_id": order} | planned_roles(free) | {_role(step): step for step in steps}
    terms = [replace(term, may_hold_words=term.kind == "instant") for term in ORDER_TERMS]
    if len(steps) > 1 and not options.release_column:
        del terms[0]  # the first milestone is the release
    own = [Column(_role(step), "instant", may_hold_words=True) for step in steps]
    table = Table(sheet, [ORDER_ID, *own, *terms, *PROFIT_CURVE], options, timezone)
    absent = pl.Schema({"released_at": INSTANT, "agent": pl.String()})
    table.rows = table.rows.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in absent.items() if name not in table.rows.columns
    ).with_row_index()
    _sum_profits(table)
    clean_order_terms(table)
    reject_rounded_ids(table)
    table.drop_bad_rows()
    times = table.rows.select(pl.col(_role(step)).alias(step) for step in steps)
    return table, _past_midnight(table, times)


def _past_midnight(table: Table, times: pl.DataFrame) -> pl.DataFrame:
    """Of the times of day that share a date, one over half a day before the first lies on the next day."""
    days = [table.headers[_role(step)][0] for step in times.columns]
    sharing = [step for step, day in zip(times.columns, days, strict=True) if days.count(day) > 1]
    if not sharing:
        return times
    first = max(
        sharing, key=lambda step: times.select((pl.min_horizontal(sharing) == pl.col(step)).sum()).item()
    )
    local = pl.col(sharing).dt.convert_time_zone(table.timezone).dt.replace_time_zone(None) + pl.duration(
        days=1
    )
    next_day = local.dt.replace_time_zone(table.timezone, ambiguous="earliest", non_existent="null")
    is_past = pl.col(sharing) < pl.col(first) - pl.duration(hours=12)
    return times.with_columns(
        pl.when(is_past).then(next_day.dt.convert_time_zone("UTC")).otherwise(pl.col(sharing))
    )


def planned_roles(dates: Sequence[str]) -> dict[str, str]:
    """The customer's date and the company's own promise. Of several, the one nearest to delivery counts."""
    planned = [h for h in dates if vocabulary.is_planned(h) and not vocabulary.is_about_money(h)]
    planned.sort(key=lambda header: abs(vocabulary.stage_of(header) - vocabulary.DELIVERY_STAGE))
    due = next(filter(vocabulary.is_requested, planned), None)
    by_header = {term.role: term.headers_in(dates) for term in ORDER_TERMS}
    due = next(iter(by_header["due_at"]), due)
    promised = (
        h for h in planned if vocabulary.is_promised(h) and not vocabulary.is_requested(h) and h != due
    )
    roles = {"due_at": due, "promised_at": next(promised, None)}
    return {role: header for role, header in roles.items() if header}


def _sum_profits(table: Table) -> None:
    """A profit that differs between an order's rows is each line's own."""
    profit = pl.col("profit")
    if table.rows["profit"].count():
        differs = table.rows.group_by("order_id").agg(profit.min() != profit.max())["profit"].any()
        total = pl.when(profit.is_not_null()).then(profit.sum().over("order_id").round(9))
        table.rows = table.rows.with_columns(profit=total if differs else profit)


def _no_shape(sheet: Sheet) -> InvalidInput:
    error = missing(ACTIVITY, sheet.cells.columns)
    hint = "If it has a row for each order, name its steps' dates with option milestone_columns"
    error.args = (f"{error}. {hint}",)
    return error


def _require_order_table(
    sheet: Sheet, cells: pl.DataFrame, milestones: Milestones, has_lines: bool
) -> list[str]:
    """Refuses an event log whose activity was not found, and warns if just a few ids come twice."""
    steps, headers = milestones.steps, sheet.cells.columns
    if len(steps) < 2:
        raise _no_shape(sheet)
    if has_row_an_order(cells):
        return []
    has_lines = has_lines or bool(sheet.joined or PRODUCT.headers_in(headers) or LINE.headers_in(headers))
    counts = cells.group_by(ID).agg(pl.len().alias("\0rows"), pl.col(steps).drop_nulls().n_unique())
    several = counts.filter(pl.col("\0rows") > 1)
    varying = [step for step in steps if 2 * (several[step] > 1).sum() > several.height]
    of_events = STARTED_AT.headers_in(varying) or COMPLETED_AT.headers_in(varying)
    if not of_events and (has_lines or steps[0] not in varying):
        return []
    if several.height > MISTYPED * counts.height:
        raise _no_shape(sheet)
    return [
        f"Orders with several rows whose dates differ: {several.height:,}, such as {several[ID].min()!r}. "
        "Each begins with its first row and ends with its last."
    ]


def _take_as_promise(table: Table, milestones: Milestones, options: ReadOptions, timezone: str) -> None:
    for header in milestones.planned:
        table.warnings.append(
            f"Column {header!r} was taken for a planned date: every order has it, and it lies ahead of all "
            "else or follows a rule. If it is a step, list the steps with option milestone_columns."
        )
    if milestones.may_end_in_plan:
        table.warnings.append(
            f"Column {milestones.steps[-1]!r} was taken for the last step, but may be a target or promised "
            "date. If it is one, name it with option promise_column."
        )
    if milestones.planned and "promised_at" not in table.headers and not options.promise_column:
        role = _role(milestones.planned[-1])
        local = pl.col(role).dt.convert_time_zone(timezone)
        day_end = (local.dt.offset_by("1d") - pl.duration(seconds=1)).dt.convert_time_zone("UTC")
        has_clock = pl.lit(table.sheet.cells[table.headers[role][-1]][table.rows["index"]].str.contains(":"))
        is_midnight = local == local.dt.truncate("1d")
        promise = pl.when(is_midnight.all() | (is_midnight & ~has_clock)).then(day_end).otherwise(role)
        table.rows = table.rows.with_columns(promised_at=promise)
        table.headers["promised_at"] = table.headers[role]


def _status_is(pattern: str, cells: pl.DataFrame, others: Sequence[str]) -> pl.Series:
    statuses = [header for header in others if vocabulary.is_status(header)]
    says = pl.any_horizontal(pl.col(ID).is_null(), *(pl.col(h).str.contains(pattern) for h in statuses))
    return cells.select(says.fill_null(False)).to_series()


def _as_they_ended(cells: pl.DataFrame, later: list[str]) -> pl.Series:
    """The columns that were filled in later, as each row's event attributes."""
    members = {header[:LONGEST_NAME]: pl.col(header) for header in later}
    return cells.with_columns(json_object(members).alias(ID))[ID]


def _terms(table: Table, timelines: Timelines, is_released_first: bool) -> pl.DataFrame:
    rows = table.rows.select("order_id", *TERMS)
    if timelines.has_lines:
        # An order is complete with its last line, so the last of its lines' dates is its own.
        last = ["due_at", "promised_at", "lost_at"]
        first = [term for term in TERMS if term not in last]
        rows = rows.group_by("order_id", maintain_order=True).agg(
            pl.col(first).drop_nulls().first(), pl.col(last).max()
        )
    orders = with_details(timelines.orders.select("order_id", "begun_at"), rows)
    if is_released_first:
        orders = orders.with_columns(pl.col("released_at").fill_null(pl.col("begun_at")))
    return consistent_dates(orders.select("order_id", *TERMS))
