"""Upserts new rows into stored planning data, and validates that the result is complete."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

from app.core.errors import InvalidInput, unknown
from app.strategy.data import (
    LONGEST_LEAD_TIME,
    MOST_PERIODS,
    SECTIONS,
    DemandLine,
    Lot,
    PlanningData,
    ProductSnapshot,
    Row,
    Section,
    name_of,
)
from app.strategy.order_lines import added_up, partial_period_warnings, periods_of
from app.strategy.periods import Period, Timeline, Unit, infer_unit

_LISTED = 10

_Rows = dict[tuple[str, Period | None], Row]


class Merged(NamedTuple):
    data: PlanningData
    changes: PlanningData
    """The rows that are new or differ, each with all its values."""
    warnings: Sequence[str] = ()


def merge(stored: PlanningData, sent: PlanningData, *, missing_is_zero: bool = False) -> Merged:
    """Returns `stored` updated by `sent`, and the rows that changed. Raises `InvalidInput` for gaps.

    With `missing_is_zero`, a product that has no demand row in a period had no demand then.
    That goes without saying in the periods that order lines cover.
    """
    lines = [row for row in sent.snapshots if isinstance(row, DemandLine)]
    unit = _resolve_unit(stored, sent)
    if lines and unit == "day" and not (stored.period_unit or sent.period_unit):
        raise InvalidInput(
            "order lines do not show how long a period is; set period_unit to day, week, month or quarter, "
            "as the plants' capacity and lead_time count"
        )
    timeline = Timeline(unit or "number")
    covered = periods_of(lines, timeline)
    sent = sent.model_copy(update={"snapshots": added_up(sent.snapshots, timeline)})
    before = {section: {_key(row): row for row in stored.rows(section)} for section in SECTIONS}
    after = {s: _overlaid(before[s], _distinct(s, sent.rows(s), timeline)) for s in SECTIONS}
    data = _assembled(unit, {section: rows.values() for section, rows in after.items()})
    _require_master_data(data)
    _require_known_products(data)
    gaps = _gaps(data, timeline, covered)
    if not missing_is_zero and (missing := [gap for gap in gaps if timeline.number(gap[1]) not in covered]):
        listed = _listed([f"{product!r} in period {period}" for product, period in missing])
        raise InvalidInput(
            f"demand is missing for {listed}; send it, set missing_is_zero, or mark the product as retired"
        )
    zeros: _Rows = {gap: ProductSnapshot(product=gap[0], period=gap[1], demand=0) for gap in gaps}
    after["snapshots"] = _overlaid(after["snapshots"], zeros)
    changed = {
        s: [row for key, row in after[s].items() if _differs(row, before[s].get(key))] for s in SECTIONS
    }
    whole = _assembled(unit, {s: after[s].values() for s in SECTIONS})
    return Merged(whole, _assembled(unit, changed), partial_period_warnings(lines, timeline))


def concatenate(parts: Sequence[PlanningData]) -> PlanningData:
    """The rows of several files as one upload, so that the order of the files does not matter."""
    units = sorted({part.period_unit for part in parts if part.period_unit})
    if len(units) > 1:
        raise InvalidInput(f"the files go by {' and by '.join(units)}; give them one period_unit")
    rows = {section: [row for part in parts for row in part.rows(section)] for section in SECTIONS}
    return _assembled(units[0] if units else None, rows)


def retired_products(data: PlanningData) -> set[str]:
    """As of the period after the last snapshot. A retirement that is planned for later does not count yet."""
    timeline = Timeline(data.period_unit or "number")
    rows = sorted(data.products, key=lambda row: timeline.start_of(row.period))
    coming = max(map(timeline.number, {row.period for row in data.snapshots}), default=-1) + 1
    said = (row for row in rows if row.retired is not None and timeline.start_of(row.period) <= coming)
    latest = {row.product: row.retired for row in said}
    return {product for product, retired in latest.items() if retired}


def normal_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def _key(row: Row) -> tuple[str, Period | None]:
    return name_of(row), row.period


def _differs(row: Row, old: Row | None) -> bool:
    return row is not old and row != old


def _values(row: Row) -> dict[str, Any]:
    return {field: value for field, value in vars(row).items() if value is not None}


def _assembled(unit: Unit | None, rows: dict[Section, Any]) -> PlanningData:
    return PlanningData.model_validate({"period_unit": unit, **{s: tuple(rows[s]) for s in SECTIONS}})


def _resolve_unit(stored: PlanningData, sent: PlanningData) -> Unit | None:
    if stored.period_unit and sent.period_unit not in (None, stored.period_unit):
        raise InvalidInput(
            f"period_unit is {sent.period_unit}, but the stored data goes by {stored.period_unit}; "
            "use another twin for another unit"
        )
    if unit := stored.period_unit or sent.period_unit:
        return unit
    series = {row.period for row in sent.estimates} | {row.period for row in sent.snapshots}
    changes = [row.period for row in sent.products] + [row.period for row in sent.plants]
    # The dates on which master data changes say nothing about how long a period is, so one must do.
    labels = series or [period for period in changes if period is not None][:1]
    return infer_unit(labels) if labels else None


def _distinct(section: Section, rows: Iterable[Row], timeline: Timeline) -> _Rows:
    """Two rows may give different values of one snapshot, as tables from two systems do."""
    found: _Rows = {}
    for sent in rows:
        row = _normalised(sent, timeline)
        name, period = key = _key(row)
        if key in found:
            if twice := _values(row).keys() & _values(found[key]).keys() - {"product", "plant", "period"}:
                when = "" if period is None else f" in period {period}"
                raise InvalidInput(f"{section}: {name!r} has two rows for {min(twice)}{when}; keep one")
            row = found[key].model_copy(update=_values(row))
        found[key] = row
    return found


def _normalised(row: Row, timeline: Timeline) -> Row:
    """One spelling for each name and period, whichever file or request it came from."""
    changes: dict[str, Any] = {}
    if (name := normal_name(name_of(row))) != name_of(row):
        if not name:
            raise InvalidInput("a product or plant has only spaces for a name; give it one")
        changes["plant" if hasattr(row, "plant") else "product"] = name
    if row.period is not None and (label := timeline.label(timeline.number(row.period))) != row.period:
        changes["period"] = label
    if isinstance(row, ProductSnapshot) and isinstance(row.wip, tuple):
        changes["wip"] = tuple(_normalised_lot(lot, row, timeline) for lot in row.wip)
    return row.model_copy(update=changes) if changes else row


def _normalised_lot(lot: Lot, row: ProductSnapshot, timeline: Timeline) -> Lot:
    due = timeline.number(lot.due_period)
    if due - timeline.number(row.period) > LONGEST_LEAD_TIME:
        raise InvalidInput(
            f"a lot of {row.product!r} in period {row.period} is due in {lot.due_period}, more than "
            f"{LONGEST_LEAD_TIME} periods later; check its due_period"
        )
    return Lot(due_period=timeline.label(due), quantity=lot.quantity)


def _overlaid(old: _Rows, new: _Rows) -> _Rows:
    return old | {k: old[k].model_copy(update=_values(row)) if k in old else row for k, row in new.items()}


def _require_master_data(data: PlanningData) -> None:
    for section, field in (("products", "price"), ("plants", "capacity"), ("plants", "lead_time")):
        rows = getattr(data, section)
        given = {name_of(row) for row in rows if getattr(row, field) is not None}
        if lacking := sorted({name_of(row) for row in rows} - given):
            raise InvalidInput(
                f"{section}: {field} is missing for {_listed(list(map(repr, lacking)))}; add it"
            )


def _require_known_products(data: PlanningData) -> None:
    known = {row.product for row in data.products}
    for section in ("estimates", "snapshots"):
        strangers = {name_of(row): row.period for row in data.rows(section) if name_of(row) not in known}
        if strangers:
            (name, period), *others = strangers.items()
            more = f". Also unknown: {_listed([repr(other) for other, _ in others])}" if others else ""
            raise InvalidInput(
                f"{section}, period {period}: {unknown('product', name, known)}{more}. "
                "Mend the name, or send the product with its price first"
            )


def _gaps(data: PlanningData, timeline: Timeline, covered: range) -> list[tuple[str, Period]]:
    """A product needs a demand in every period from its first snapshot on."""
    periods: dict[int, set[str]] = defaultdict(set)
    first: dict[str, int] = {}
    for row in data.snapshots:
        number = timeline.number(row.period)
        first[row.product] = min(first.get(row.product, number), number)
        periods[number].update(() if row.demand is None else (row.product,))
    if not periods:
        return []
    span = range(min(periods), max(periods) + 1)
    _require_every_period(span, chain(periods, covered), timeline)
    retired = retired_products(data)
    return [
        (product, timeline.label(number))
        for product, start in first.items()
        if product not in retired
        for number in range(start, span.stop)
        if product not in periods[number]
    ]


def _require_every_period(span: range, present: Iterable[int], timeline: Timeline) -> None:
    ends = f"{timeline.label(span[0])} to {timeline.label(span[-1])}"
    if len(span) > MOST_PERIODS:
        raise InvalidInput(f"the snapshots run from {ends}, over {MOST_PERIODS:,} periods; check both ends")
    if absent := [str(timeline.label(number)) for number in sorted(set(span).difference(present))]:
        which = f"period {absent[0]} is" if len(absent) == 1 else f"periods {_listed(absent)} are"
        raise InvalidInput(
            f"{which} missing from the snapshots of {ends}; send every period, with 0 for none"
        )


def _listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more
