"""Joins related tables (lines, customers, products, shipments) to the table of orders or events."""

from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

import polars as pl

from app.core.errors import InvalidInput
from app.formats.options import ReadOptions
from app.formats.shapes.milestones import event_dates
from app.formats.tables.roles import CUSTOMER, LINE, ORDER_ID, PRODUCT
from app.formats.tables.sheet import Sheet, find_column, header_key, header_words
from app.formats.tables.vocabulary import is_code

_KEY = "\0key"
_OWN_KEYS = {"id", "no", "nr", "code", "key", "number", "internalid"}


@dataclass
class Joined:
    main: Sheet
    order: str
    """The header of the order's id in `main`."""
    is_log: bool
    lines: Sheet | None = None
    """With the order's id, as `main` spells it, under the same header."""
    joins: list[str] = field(default_factory=list)

    def join_all(self, others: list[Sheet], options: ReadOptions) -> list[Sheet]:
        """Joins each table to the orders or their lines, and returns those that share no key."""
        pairs = [
            (ours, theirs or ours)
            for ours, _, theirs in (p.partition("=") for p in (options.join_on or "").split(","))
            if ours
        ]
        # A table of products can be joined only once the lines are there.
        pending = sorted(others, key=lambda sheet: not PRODUCT.headers_in(sheet.cells.columns))
        while joined := next((sheet for sheet in pending if self._join(sheet, pairs)), None):
            pending = [sheet for sheet in pending if sheet is not joined]
        return pending

    def _join(self, other: Sheet, named: list[tuple[str, str]]) -> bool:
        for target in filter(None, (self.main, self.lines)):
            if key := _key(target, other, self.order, named):
                self._report(target, other, *key)
                if key[0] == self.order:
                    self._join_by_order(other, key[1])
                else:
                    target.looked_up |= _add_columns(target, _first_rows(other, key[1], self.main), *key)
                return True
        return False

    def _join_by_order(self, other: Sheet, key: str) -> None:
        headers = other.cells.columns
        has_products = bool(PRODUCT.headers_in(headers) or LINE.headers_in(headers))
        dates = [] if self.is_log else event_dates(other)
        if has_products and self.lines is None:
            ids = self.main.cells.select(_plain(self.order), self.order).unique(_KEY, maintain_order=True)
            rows = other.cells.with_columns(_plain(key)).drop(key, *dates, self.order, strict=False)
            cells = rows.join(ids, on=_KEY, maintain_order="left").drop(_KEY)
            self.lines = replace(other, cells=cells, lines=pl.int_range(cells.height, eager=True))
        else:
            _add_columns(
                self.main,
                _first_rows(replace(other, cells=other.cells.drop(dates)), key, self.main),
                self.order,
                key,
            )
        if dates:  # every row counts, since an order reaches a milestone with its last line or shipment
            _add_columns(
                self.main,
                replace(other, cells=other.cells.select(key, *dates).unique(maintain_order=True)),
                self.order,
                key,
            )

    def _report(self, target: Sheet, other: Sheet, ours: str, theirs: str) -> None:
        self.joins.append(f"{other.name}: {theirs}" + (f" = {ours}" if ours != theirs else ""))
        self.main.warnings += [f"{other.name}: {warning}" for warning in other.warnings]
        own, others = _values(target, ours), _values(other, theirs)
        if unmatched := len(own) - own.is_in(others.implode()).sum():
            self.main.warnings.append(f"Values of {ours!r} with no row in {other.name!r}: {unmatched:,}.")
        if ours == self.order and (unknown := len(others) - others.is_in(own.implode()).sum()):
            self.main.warnings.append(f"Unknown orders in {other.name!r} were left out: {unknown:,}.")


def require_readable(sheet: Sheet, options: ReadOptions) -> None:
    """A related table's bad rows refuse the import, as the main table's do."""
    if sheet.rejected:
        line, reason = sheet.rejected[0]
        fault = f"rows that cannot be read: {len(sheet.rejected):,}, such as {sheet.unit} {line}: {reason}"
        if not options.skip_bad_rows:
            raise InvalidInput(f"{sheet.name}: {fault}. Mend the file, or set option skip_bad_rows")
        sheet.warnings.append(f"{fault}.")


def _plain(header: str) -> pl.Expr:
    """A key as any export of it has it: SAP pads numbers with zeros, and pandas adds `.0`."""
    return pl.col(header).str.normalize("NFC").str.replace(r"^0*(\d+?)(\.0)?$", "$1").alias(_KEY)


def _values(sheet: Sheet, header: str) -> pl.Series:
    return sheet.cells.select(_plain(header)).to_series().drop_nulls().unique()


def _key(target: Sheet, other: Sheet, order: str, named: list[tuple[str, str]]) -> tuple[str, str] | None:
    """The likeliest pair of columns, the target's and the other's, that have values in common."""
    ours, theirs = target.cells.columns, other.cells.columns
    chosen = [(find_column(a.strip(), ours), find_column(b.strip(), theirs)) for a, b in named]
    chosen += [(find_column(b.strip(), ours), find_column(a.strip(), theirs)) for a, b in named]
    same_name = [h for h in theirs if header_key(h) == header_key(order) and header_key(h) not in _OWN_KEYS]
    of_order = [*same_name, *ORDER_ID.headers_in(theirs)]
    lookups = [(a, b) for a in ours for b in theirs if header_key(a) == header_key(b) not in _OWN_KEYS]
    lookups = [(a, b) for a, b in lookups if is_code(b) or b == theirs[0]]
    for role in (CUSTOMER, PRODUCT):
        lookups += [(a, b) for a in role.headers_in(ours) for b in role.headers_in(theirs)]
    # A table `customers` calls its key `id`, where the orders say `customer_id`.
    subject = header_words(_stem(other)).rpartition(" ")[2].removesuffix("s")
    own_keys = [header for header in theirs if header_key(header) in _OWN_KEYS]
    lookups += [(a, b) for a in ours if subject and subject in header_key(a) for b in own_keys]
    for a, b in (*chosen, *((order, header) for header in of_order), *lookups):
        if a and b:
            values = _values(other, b)
            is_key = (
                (a, b) not in lookups
                or a == order
                or (a, b) in chosen
                or 2 * len(values) > other.cells.height
            )
            if is_key and values.is_in(_values(target, a).implode()).any():
                return a, b
    return None


def _stem(sheet: Sheet) -> str:
    return PurePosixPath(sheet.name).name.partition(".")[0]


def _first_rows(other: Sheet, key: str, main: Sheet) -> Sheet:
    distinct = other.cells.drop_nulls(key).unique(maintain_order=True)
    first = distinct.filter(_plain(key).is_first_distinct())
    if first.height < distinct.height:
        main.warnings.append(
            f"{other.name!r} has several rows for one {key!r}. The first counts, and those left out are "
            f"{distinct.height - first.height:,}."
        )
    return replace(other, cells=first)


def _add_columns(target: Sheet, other: Sheet, ours: str, theirs: str) -> set[str]:
    """Left-joins `other`, and returns the new headers. One that is taken gets its table's name before it."""
    taken = set(map(header_key, target.cells.columns))
    names = {
        header: f"{_stem(other)}.{header}" if header_key(header) in taken else header
        for header in other.cells.columns
        if header != theirs
    }
    right = other.cells.select(_plain(theirs), *(pl.col(old).alias(new) for old, new in names.items()))
    left = target.cells.with_columns(_plain(ours), target.lines.alias("\0line"))
    joined = left.join(right, on=_KEY, how="left", maintain_order="left_right")
    target.cells, target.lines = joined.drop(_KEY, "\0line"), joined["\0line"]
    target.joined |= set(names.values())
    return set(names.values())
