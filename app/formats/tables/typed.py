"""Converts a sheet's columns to their roles and types, and rejects unreadable rows by line number."""

import re
from collections.abc import Sequence
from contextlib import suppress

import polars as pl
from pydantic import TypeAdapter, ValidationError

from app.core.errors import InvalidInput
from app.core.fields import LONGEST_NAME, Seconds
from app.formats.cells.dates import infer_day_order
from app.formats.cells.instants import MIDNIGHT, InstantColumn, at_time_of_day, placeholders
from app.formats.cells.numbers import infer_decimal_mark, parse_numbers
from app.formats.options import DayOrder, TableOptions
from app.formats.tables.columns import Column, match_columns
from app.formats.tables.sheet import BadRow, Sheet
from app.process.log import INSTANT

NO_VALUE = ["null", "none", "nan", "nat", "na", "n/a", "#n/a", "\\n", "-"]

_NO_VALUE = f"(?i)^({'|'.join(map(re.escape, NO_VALUE))})$".replace("\\#", "#")
_LISTED = 10
_TRUTHS = dict.fromkeys(["true", "yes", "y", "x", "1", "wahr", "ja"], True) | dict.fromkeys(
    ["false", "no", "n", "0", "falsch", "nein"], False
)
_EXPECTED = {
    "name": f"a name of at most {LONGEST_NAME} characters",
    "number": "a number",
    "integer": "a whole number",
    "boolean": "yes or no",
    "duration": "a duration such as 5400, 1:30:00 or PT1H30M",
    "instant": "a date and time such as 2024-01-31 14:30",
}
_SECONDS: TypeAdapter[float] = TypeAdapter(Seconds)


class Table:
    """`rows` has `line` and a typed column for each role, all null where the file lacks it."""

    def __init__(self, sheet: Sheet, columns: Sequence[Column], options: TableOptions, timezone: str) -> None:
        self.sheet = sheet
        self.timezone = timezone
        self.warnings = list(sheet.warnings)
        self.rejected = list(sheet.rejected)
        self.rejected_orders = pl.Series(dtype=pl.String)
        self.headers = match_columns(sheet, columns, options)
        self.later: dict[str, pl.Series] = {}
        """For each instant, its second meaning where a clock change repeats the hour."""
        self._options = options
        self._faults = pl.repeat(None, len(sheet.lines), dtype=pl.String, eager=True)
        text = {column.role: self._text(column) for column in columns}
        values = text | self._instants(columns, text, timezone) | self._numbers(columns, text)
        self.rows = pl.DataFrame({"line": sheet.lines})
        for column in columns:
            self._add(column, text[column.role], _narrowed(column, text[column.role], values[column.role]))
        if sheet.cells.width:
            has_nul = sheet.cells.select(pl.any_horizontal(pl.all().str.contains("\0", literal=True)))
            self.reject(pl.lit(has_nul.to_series()), "it holds a NUL character")

    @property
    def columns(self) -> dict[str, str]:
        """The source column of each role that was found."""
        return {role: ",".join(headers) for role, headers in self.headers.items()}

    @property
    def unused(self) -> list[str]:
        used = {header for headers in self.headers.values() for header in headers}
        return [header for header in self.sheet.cells.columns if header not in used]

    def reject(self, condition: pl.Expr, reason: str | pl.Expr) -> None:
        """Marks the rows that meet `condition` as bad. A row keeps the first reason given."""
        fault = pl.when(condition).then(pl.lit(reason) if isinstance(reason, str) else reason)
        self._faults = self.rows.with_columns(_=pl.coalesce(pl.lit(self._faults), fault))["_"]

    def drop_bad_rows(self) -> None:
        """Moves the marked rows to `rejected`, or refuses the file unless it was asked to skip them."""
        bad = self._faults.is_not_null()
        found = map(BadRow, self.rows["line"].filter(bad), self._faults.filter(bad))
        self.rejected = sorted([*self.rejected, *found])
        if "order_id" in self.rows.columns:
            self.rejected_orders.append(self.rows["order_id"].filter(bad).drop_nulls())
        self.rows, self._faults = self.rows.filter(~bad), self._faults.filter(~bad)
        if self.rejected and (self.rows.is_empty() or not self._options.skip_bad_rows):
            listed = [f"{self.sheet.unit} {line}: {reason}" for line, reason in self.rejected[:_LISTED]]
            more = f"; and {len(self.rejected) - _LISTED:,} more" if len(self.rejected) > _LISTED else ""
            count = "1 row" if len(self.rejected) == 1 else f"{len(self.rejected):,} rows"
            mend = "No row is left" if self.rows.is_empty() else "Mend the file, or set option skip_bad_rows"
            raise InvalidInput(f"{count} cannot be read: {'; '.join(listed)}{more}. {mend}")

    def _place(self, row: int) -> str:
        return f"{self.sheet.unit} {self.sheet.lines[row]}"

    def _text(self, column: Column) -> pl.Series:
        if column.role not in self.headers:
            return pl.repeat(None, len(self.sheet.lines), dtype=pl.String, eager=True)
        halves = [self.sheet.cells[header] for header in self.headers[column.role]]
        if column.kind in ("name", "text"):
            return halves[0]
        text, *clock = (half.set(means_nothing(half), None) for half in halves)
        if column.kind == "instant":
            text = self._emptied(text, placeholders(text), "Placeholder dates")
        if column.may_hold_words:
            text = self._emptied(text, ~text.str.contains(r"\d").fill_null(True), "Words in place of dates")
        if not clock:
            return text
        joined = at_time_of_day(text, clock[0])
        shares_its_date = sum(halves[0].name in headers for headers in self.headers.values()) > 1
        return joined if shares_its_date else joined.fill_null(text.str.replace(MIDNIGHT, ""))

    def _emptied(self, text: pl.Series, cells: pl.Series, what: str) -> pl.Series:
        if not cells.any():
            return text
        first = cells.arg_true()[0]
        self.warnings.append(
            f"{what} in column {text.name!r} count as empty: {cells.sum():,}, such as {text[first][:60]!r} "
            f"on {self._place(first)}."
        )
        return text.set(cells, None)

    def _day_orders(self, parsed: dict[str, InstantColumn]) -> dict[str, DayOrder]:
        """One order for the file, unless its columns contradict each other and each settles its own."""
        if self._options.day_order:
            return dict.fromkeys(parsed, self._options.day_order)
        days = {role: [(day, self._place(row)) for day, row in c.days()] for role, c in parsed.items()}
        try:
            found = dict.fromkeys(parsed, infer_day_order(day for own in days.values() for day in own))
        except InvalidInput as error:
            try:
                found = {role: infer_day_order(own) for role, own in days.items()}
            except InvalidInput:
                raise error from None
        self.warnings += dict.fromkeys(warning for _, warnings in found.values() for warning in warnings)
        return {role: order for role, (order, _) in found.items()}

    def _instants(
        self, columns: Sequence[Column], text: dict[str, pl.Series], timezone: str
    ) -> dict[str, pl.Series]:
        roles = [column.role for column in columns if column.kind == "instant"]
        parsed = {role: InstantColumn(text[role]) for role in roles if role in self.headers}
        orders, deadlines = self._day_orders(parsed), {c.role for c in columns if c.day_end}
        nothing = pl.Series(dtype=INSTANT).clear(len(self.sheet.lines))
        instants, self.later = dict.fromkeys(roles, nothing), dict.fromkeys(roles, nothing)
        for role in list(parsed):
            read = parsed.pop(role).read(orders[role], timezone, role in deadlines)
            instants[role], self.later[role], unsure = read
            if unsure.any():
                self.warnings.append(
                    f"Times in column {self.columns[role]!r} that a clock change in {timezone} repeats or "
                    f"skips: {unsure.sum():,}, the first on {self._place(unsure.arg_true()[0])}. They may be "
                    "an hour off; times with an offset leave no doubt."
                )
        return instants

    def _numbers(self, columns: Sequence[Column], text: dict[str, pl.Series]) -> dict[str, pl.Series]:
        roles = [column.role for column in columns if column.kind in ("number", "integer", "duration")]
        readings = {role: parse_numbers(text[role]) for role in roles}
        found = {self.columns[role]: readings[role] for role in roles if role in self.headers}
        mark = self._options.decimal or infer_decimal_mark(found, self.sheet.decimal_point, self._place)
        return {role: readings[role][mark] for role in roles}

    def _add(self, column: Column, text: pl.Series, values: pl.Series) -> None:
        header = self.columns.get(column.role)
        if column.incidental and not column.named_in(self._options) and 2 * values.count() < text.count():
            self.warnings.append(
                f"Column {header!r} was not taken for {column.role}: it does not hold "
                f"{_EXPECTED[column.kind]}."
            )
            del self.headers[column.role]
            text, values = text.clear(len(text)), values.clear(len(values))
        self.rows = self.rows.with_columns(values.alias(column.role))
        if values.count() < text.count():
            reason = pl.lit(f"column {header!r} holds '") + pl.lit(text).str.head(60)
            unread = pl.lit(text.is_not_null() & values.is_null())
            self.reject(unread, reason + f"', which is not {_EXPECTED[column.kind]}")
        if column.required:
            self.reject(pl.col(column.role).is_null(), f"column {header!r} is empty")


def means_nothing(text: pl.Series) -> pl.Series:
    return text.str.contains(_NO_VALUE).fill_null(False)


def _narrowed(column: Column, text: pl.Series, values: pl.Series) -> pl.Series:
    match column.kind:
        case "name" if not text.count():
            return text
        case "name":
            # macOS and Windows spell an accent differently. Normalising is slow, and ASCII needs none.
            is_ascii = text.str.len_bytes().equals(text.str.len_chars())
            name = text if is_ascii else text.str.normalize("NFC")
            return name.set((name.str.len_chars() > LONGEST_NAME).fill_null(False), None)
        case "integer":
            return values.set((values % 1 != 0).fill_null(False), None).cast(pl.Int64, strict=False)
        case "boolean":
            return text.str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)
        case "duration":
            spelt = {cell: _seconds(cell) for cell in text.filter(values.is_null()).drop_nulls().unique()}
            seconds = values.fill_null(text.replace_strict(spelt, default=None, return_dtype=pl.Float64))
            return seconds.set((seconds < 0).fill_null(False), None)
    return values


def _seconds(text: str) -> float | None:
    if clock := re.fullmatch(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    with suppress(ValidationError):
        return _SECONDS.validate_python(text) if text.startswith("P") else None
    return None
