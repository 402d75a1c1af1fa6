"""Reads planning data from CSV, Excel or JSON. A table's headers say what it holds."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, get_args

from pydantic import ValidationError

from app.core.errors import InvalidInput, unknown
from app.formats import MAX_UNPACKED_BYTES, Column, TableReading, read_table
from app.formats.cells.dates import infer_day_order, read_date
from app.formats.files.workbook import sheet_titles
from app.formats.tables.columns import missing
from app.formats.tables.sheet import header_key, unused_warnings
from app.strategy.columns import (
    COLUMNS,
    PERIOD,
    PRODUCT,
    Measure,
    PlanningOptions,
    for_headers,
    headers_of,
    lists_sales_orders,
    named_columns,
)
from app.strategy.data import SECTIONS, DemandLine, PlanningData, Row, Section
from app.strategy.merging import concatenate
from app.strategy.periods import day_of, from_serial, is_period, without_time, written_date

_VALUES: dict[Section, tuple[str, ...]] = {
    "products": ("price", "delivery_cost", "holding_cost", "backlog_cost", "wip_cost", "retired"),
    "plants": ("capacity", "lead_time"),
    "estimates": ("estimate",),
    "snapshots": ("demand", "inventory", "backlog", "wip"),
}
_SHEET_MEASURES: dict[str, Measure] = {
    header + ending: measure
    for measure in get_args(Measure)
    for column in COLUMNS
    if column.role == measure
    for header in set.union(*column.ranks)
    for ending in ("", "s")
}
_SHEETS = {*SECTIONS, *_SHEET_MEASURES, "lots", "prices", "fabs"}
_SECTION_START = re.compile(rf'"({"|".join(SECTIONS)})"\s*:\s*\['.encode())
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "gesamtergebnis"}

_Cells = dict[str, Any]


@dataclass(frozen=True)
class PlanningReading:
    data: PlanningData
    warnings: list[str]


def read_planning_data(
    content: bytes,
    options: PlanningOptions = PlanningOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> PlanningReading:
    """Reads a file into planning data, with warnings.

    One table, or every sheet of a workbook that is named for what it holds, or `PlanningData` as JSON.
    """
    return read_planning_files([(filename, content)], options, max_unpacked_bytes)


def read_planning_files(
    files: Sequence[tuple[str | None, bytes]],
    options: PlanningOptions,
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> PlanningReading:
    """Reads files, each with its name, as one upload. Warnings name the file if there are several."""
    parts, tables, warnings = [], [], []
    for filename, content in files:
        prefix = f"{filename}: " if len(files) > 1 else ""
        if document := _planning_document(content, filename):
            parts.append(
                document.model_copy(update={"period_unit": options.period_unit or document.period_unit})
            )
            continue
        titles = [] if options.sheet else sheet_titles(content, max_unpacked_bytes)
        sheets = [title for title in titles if header_key(title) in _SHEETS]
        warnings += [
            f"{prefix}Sheet {title!r} was not read." for title in titles if sheets and title not in sheets
        ]
        for sheet in sheets if sheets else (options.sheet,):
            measure = options.measure or _SHEET_MEASURES.get(
                header_key(sheet or PurePath(filename or "").stem)
            )
            own = options.model_copy(update={"sheet": sheet, "measure": measure})
            place = ", ".join(filter(None, (filename, f"sheet {sheet!r}" if sheets else None)))
            tables.append(_Table(content, own, max_unpacked_bytes, place, f"{place}: " if sheets else prefix))
    _assign_named_columns(tables, options)
    for table in tables:
        with table.named_in_errors():
            parts.append(table.read().model_copy(update={"period_unit": options.period_unit}))
        warnings += [table.prefix + warning for warning in table.warnings]
    return PlanningReading(concatenate(parts), warnings)


def _assign_named_columns(tables: Sequence["_Table"], options: PlanningOptions) -> None:
    """Each table takes the named columns that it has. One that no table has is a mistake."""
    named, seen = named_columns(options), set[str]()
    for table in tables if named else ():
        with table.named_in_errors():
            headers = headers_of(table.content, table.options, table.limit)
        table.options = for_headers(table.options, headers)
        seen.update(headers)
    for option, names in named.items():
        if tables and not any(getattr(table.options, option) for table in tables):
            raise InvalidInput(f"option {option}: {unknown('column', names[0], seen)}")


def _planning_document(content: bytes, filename: str | None) -> PlanningData | None:
    """None for anything else. JSON may also be a plain table, which the shared reader takes."""
    try:
        document = json.loads(content) if b"{" in content[:64] else None
    except (ValueError, RecursionError) as error:
        if not _SECTION_START.search(content[:4096]):
            return None
        raise InvalidInput(f"{filename or 'the file'} is not JSON in UTF-8 ({error}); mend it") from None
    if not (isinstance(document, dict) and document.keys() & SECTIONS.keys()):
        return None
    try:
        return PlanningData.model_validate(document)
    except ValidationError as error:
        faults = [f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:10]]
        raise InvalidInput(": ".join(filter(None, (filename, "; ".join(faults))))) from None


@dataclass
class _Table:
    content: bytes
    options: PlanningOptions
    limit: int
    place: str
    prefix: str
    """Of its warnings."""
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InvalidInput as error:
            raise InvalidInput(f"{self.place}: {error}" if self.place else str(error)) from None

    def read(self) -> PlanningData:
        reading = self._open(COLUMNS)
        across = [header for header in reading.unused if is_period(header) or written_date(header)]
        is_sales = lists_sales_orders(reading, self.options.measure)
        if across and "period" not in reading.columns:
            rows = self._periods_across(across)
        else:
            rows = self._periods_down(reading, is_sales=is_sales)
        rows = self._without_totals(rows)
        for row in rows if is_sales else ():
            row["period"] = from_serial(row["period"] or "") or row["period"]
        self._settle_dates(rows)
        if rows and _holds_only_demand(rows[0]) and (is_sales or _repeats_demand(rows)):
            return _validated(self._added_up(rows, reading), SECTIONS | {"snapshots": DemandLine})
        return _validated(_by_section(rows), SECTIONS)

    def _added_up(self, rows: list[_Cells], reading: TableReading) -> Iterator[tuple[Section, _Cells]]:
        """One row for each product and date. Which dates share a period is known only with the other data."""
        lines = [row for row in rows if row["demand"] is not None]
        self.warnings.append(f"Its {len(lines):,} rows were added up as order lines, by product and period.")
        if blank := [str(row["line"]) for row in rows if row["demand"] is None]:
            self.warnings.append(f"Lines left out for want of a quantity: {', '.join(blank[:30])}.")
        if passed_over := [repr(reading.columns[role]) for role in _VALUES["products"] if role in rows[0]]:
            self.warnings.append(f"Columns that are not read from order lines: {', '.join(passed_over)}.")
        totals: dict[object, _Cells] = {}
        for row in lines:
            # A faulty line stays alone, so that it is named.
            key = (row.get("product"), row.get("period"))
            empty = {"line": row["line"], "product": key[0], "period": key[1], "demand": 0}
            totals.setdefault(key if all(key) and row["demand"] >= 0 else row["line"], empty)["demand"] += (
                row["demand"]
            )
        return (("snapshots", total) for total in totals.values())

    def _open(self, columns: Sequence[Column]) -> TableReading:
        return read_table(self.content, columns, self.options, max_unpacked_bytes=self.limit)

    def _note(self, reading: TableReading) -> None:
        self.warnings += reading.warnings
        self.warnings += [f"Line {line} was left out: {reason}." for line, reason in reading.rejected[:100]]
        if len(reading.rejected) > 100:
            self.warnings.append(f"{len(reading.rejected) - 100:,} more lines were left out.")
        self.warnings += unused_warnings(reading.unused)

    def _measure(self, cells: str) -> Measure:
        if self.options.measure is None:
            raise InvalidInput(f"{cells} may hold any of {', '.join(get_args(Measure))}; set option measure")
        return self.options.measure

    def _periods_across(self, headers: list[str]) -> list[_Cells]:
        measure = self._measure("the columns of periods")
        periods = [
            Column(f"across{place}", "number", (header_key(text),)) for place, text in enumerate(headers)
        ]
        reading = self._open([replace(PRODUCT, required=True), *periods])
        self._note(reading)
        return [
            {"line": line, "product": product, "period": header, measure: value}
            for line, product, *values in reading.rows.iter_rows()
            for header, value in zip(headers, values, strict=True)
        ]

    def _periods_down(self, reading: TableReading, *, is_sales: bool) -> list[_Cells]:
        self._note(reading)
        found = reading.columns
        frame = reading.rows.select("line", *found)
        if is_sales:
            frame = frame.drop("due_period", strict=False)
            self.warnings += unused_warnings([found["due_period"]] if "due_period" in found else [])
        if "quantity" in found and not set(frame.columns) & {"due_period", *get_args(Measure)}:
            if "period" not in found:
                raise missing(PERIOD, [*found.values(), *reading.unused])
            measure = "demand" if is_sales else self._measure(f"column {found['quantity']!r}")
            frame = frame.rename({"quantity": measure})
        if "due_period" in frame.columns and "quantity" not in found and "wip" in found:
            frame = frame.rename({"wip": "quantity"})
        if not {"quantity", *(role for roles in _VALUES.values() for role in roles)} & set(frame.columns):
            raise InvalidInput(
                "no column holds a price, capacity, estimate, demand, inventory, backlog or wip; "
                "head one so, or name it with option demand_column or estimate_column"
            )
        rows = frame.to_dicts()
        if "year" in found and "period" in found:
            for row in rows:
                row["period"] = _with_year(row["period"], row["year"], header_key(found["period"]))
        return rows

    def _without_totals(self, rows: list[_Cells]) -> list[_Cells]:
        """A spreadsheet's sum would otherwise become a product or a plant, and count everything twice."""
        roles = ("product", "plant", "period")
        lines = {row["line"] for row in rows for role in roles if (row.get(role) or "").lower() in _TOTALS}
        if lines:
            self.warnings.append(f"Lines left out as totals: {', '.join(map(str, sorted(lines)[:30]))}.")
        return [row for row in rows if row["line"] not in lines]

    def _settle_dates(self, rows: list[_Cells]) -> None:
        """Spells every date year first, since one label alone cannot tell day from month."""
        cells = [(row, role) for row in rows for role in ("period", "due_period") if row.get(role)]
        for row, role in cells:
            row[role] = without_time(row[role])
        lines = {row[role]: row["line"] for row, role in reversed(cells)}
        days = {label: day for label in reversed(lines) if (day := written_date(label))}
        order = self.options.day_order
        if order is None:
            order, warnings = infer_day_order((day, f"line {lines[label]}") for label, day in days.items())
            self.warnings += warnings
        spelt = {label: str(read_date(day, order) or label) for label, day in days.items()}
        for label, line in lines.items():
            if not is_period(spelt.get(label, label)):
                raise InvalidInput(
                    f"line {line}: {label[:60]!r} is no period such as 13, 2024-01 or 2024-W05"
                )
        for row, role in cells:
            row[role] = spelt.get(row[role], row[role])


def _with_year(period: str | None, year: str | None, header: str) -> str | None:
    if not (period and year) or re.search("[0-9]{4}", period):
        return period
    mark = {"week": "W", "woche": "W", "quarter": "Q", "month": "", "monat": ""}.get(header)
    if period.isdigit():
        return period if mark is None else f"{year}-{mark}{period}"
    return f"{period} {year}"


def _holds_only_demand(row: _Cells) -> bool:
    return row.keys() & {"due_period", "capacity", *get_args(Measure)} == {"demand"}


def _repeats_demand(rows: list[_Cells]) -> bool:
    """Beside a price for each period, a repeated period is a mistake; a repeated date is another sale."""
    keys = [(row.get("product"), row.get("period")) for row in rows if row["demand"] is not None]
    has_prices = not rows[0].keys().isdisjoint(_VALUES["products"])
    return len(set(keys)) < len(keys) and (not has_prices or all(day and day_of(day) for _, day in keys))


def _by_section(rows: list[_Cells]) -> Iterator[tuple[Section, _Cells]]:
    """One line may give rows to several sections, such as a demand and an estimate."""
    for row in rows:
        for section, roles in _VALUES.items():
            name = "plant" if section == "plants" else "product"
            values = {role: row[role] for role in roles if row.get(role) is not None}
            is_master_row = section in ("products", "plants") and roles[0] in row and row.get(name)
            is_foreign = section == "plants" and "product" in row and "capacity" not in row
            if (values or is_master_row) and not is_foreign:
                yield section, {key: row.get(key) for key in ("line", name, "period")} | values
    for snapshot in _gathered_lots(rows):
        yield "snapshots", snapshot


def _gathered_lots(rows: list[_Cells]) -> Iterator[_Cells]:
    groups: dict[tuple[Any, Any], list[_Cells]] = defaultdict(list)
    for row in rows:
        if "due_period" in row and row.get("quantity") is not None:
            if row["quantity"] < 0 or not row["due_period"]:
                raise InvalidInput(
                    f"line {row['line']}: a lot needs a due_period and a quantity of 0 or more"
                )
            groups[row.get("product"), row.get("period")].append(row)
    for (product, period), lots in groups.items():
        wip = [{"due_period": lot["due_period"], "quantity": lot["quantity"]} for lot in lots]
        yield {"line": lots[0]["line"], "product": product, "period": period, "wip": wip}


def _validated(rows: Iterator[tuple[Section, _Cells]], kinds: dict[Section, type[Row]]) -> PlanningData:
    sections: dict[Section, list[Row]] = defaultdict(list)
    faults: dict[int, str] = {}
    for section, row in rows:
        line = row.pop("line")
        try:
            sections[section].append(kinds[section].model_validate(row))
        except ValidationError as error:
            fault = error.errors()[0]
            faults.setdefault(line, f"line {line}: {_reason(row, str(fault['loc'][0]), fault['msg'])}")
    if faults:
        more = f"; and {len(faults) - 10:,} more" if len(faults) > 10 else ""
        raise InvalidInput(f"{'; '.join(list(faults.values())[:10])}{more}. Mend the table")
    if not sections:
        raise InvalidInput("the table holds no values; export it again with its data")
    return PlanningData.model_validate(dict(sections))


def _reason(row: _Cells, role: str, message: str) -> str:
    value = row[role]
    if value is None:
        return f"it has no {role}"
    whose = f"{role} of {row.get('product') or row.get('plant')!r}"
    when = f" in period {row['period']}" if row["period"] else ""
    if isinstance(value, int | float) and value < 0:
        return f"{whose}{when} is negative ({value:g})"
    return f"{whose}{when} cannot be taken ({message.lower()})"
