"""Turns the columns that have no role into each order's attributes and lines."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import polars as pl

from app.core.fields import LONGEST_NAME
from app.formats.cells.values import typed_values
from app.formats.options import TableOptions
from app.formats.tables.roles import LINE, PRODUCT, QUANTITY, attribute_name
from app.formats.tables.sheet import Sheet
from app.formats.tables.terms import json_object
from app.formats.tables.vocabulary import is_code
from app.process.orders import LONGEST_ATTRIBUTE, MOST_ATTRIBUTES, MOST_LINES

ID = "\0order"
"""The order's id among a sheet's cells. No header has a NUL."""

MISTYPED = 0.05
"""The share of orders that may break a column's rule. A few cells must not take an attribute from all."""

_MOST_QUANTITY = 1e12


@dataclass(frozen=True)
class Details:
    """Builds the JSON of attributes and lines from cells that have the column `ID`."""

    decimal: str
    warnings: list[str]
    """It adds what had to be cut, since an order holds only so much."""

    @classmethod
    def of(cls, sheet: Sheet, options: TableOptions, warnings: list[str]) -> "Details":
        return cls(options.decimal or ("point" if sheet.decimal_point else "comma"), warnings)

    def typed(self, column: pl.Series) -> pl.Series:
        return typed_values(self._cut(column, LONGEST_ATTRIBUTE), self.decimal, is_code(column.name))

    def _cut(self, text: pl.Series, longest: int) -> pl.Series:
        if not (text.str.len_bytes() > longest).any() or not (cut := (text.str.len_chars() > longest).sum()):
            return text
        self.warnings.append(f"Values of {text.name[:60]!r} that are cut to {longest:,} characters: {cut:,}.")
        return text.str.head(longest)

    def attributes(self, cells: pl.DataFrame, headers: Sequence[str]) -> pl.DataFrame:
        """`order_id` and `attributes`, from the first value of each column."""
        cells = cells.select(ID, *headers)
        if not has_row_an_order(cells):
            cells = cells.group_by(ID, maintain_order=True).agg(pl.all().drop_nulls().first())
        return pl.DataFrame({"order_id": cells[ID], "attributes": self._objects(cells, headers)})

    def lines(self, cells: pl.DataFrame, headers: Sequence[str]) -> pl.DataFrame:
        """`order_id` and `lines`, with a line for each row. One with no product is named by its place."""
        products = [h for h in PRODUCT.headers_in(headers) if cells[h].count()]
        quantity = next((h for h in QUANTITY.headers_in(headers) if self._is_number(cells[h])), None)
        cells = cells.filter(pl.any_horizontal(pl.col(headers).is_not_null()))
        amounts = typed_values(cells[quantity], self.decimal) if quantity else cells[ID].clear(cells.height)
        # A return has a negative quantity, which a line cannot hold; it stays among the attributes.
        fits = amounts.cast(pl.Float64).is_between(0, _MOST_QUANTITY).all()
        own = {*products[:1], quantity if fits else None}
        place = pl.int_range(1, pl.len() + 1).over(ID)
        named = cells.select(pl.coalesce(*products, pl.format("line {}", place)))
        parts = pl.DataFrame(
            {
                "order_id": cells[ID],
                "product": self._cut(named.to_series(), LONGEST_NAME),
                "quantity": amounts.cast(pl.Float64).clip(0, _MOST_QUANTITY).fill_null(1),
                "attributes": self._objects(cells, [header for header in headers if header not in own]),
            }
        )
        head = pl.struct("product", "quantity").struct.json_encode().str.strip_suffix("}")
        line = pl.concat_str(head, ',"attributes":' + pl.col("attributes"), pl.lit("}"), ignore_nulls=True)
        listed = parts.select("order_id", line=line).group_by("order_id", maintain_order=True).agg("line")
        if len(large := listed.filter(pl.col("line").list.len() > MOST_LINES)["order_id"]):
            self.warnings.append(
                f"Orders cut to their first {MOST_LINES:,} lines: {len(large):,}, such as {large[0]!r}."
            )
        return listed.select(
            "order_id", lines="[" + pl.col("line").list.head(MOST_LINES).list.join(",") + "]"
        )

    def _is_number(self, column: pl.Series) -> bool:
        return typed_values(column, self.decimal).dtype.is_numeric()

    def _objects(self, cells: pl.DataFrame, headers: Sequence[str]) -> pl.Series:
        headers, beyond = headers[:MOST_ATTRIBUTES], headers[MOST_ATTRIBUTES:]
        if beyond:
            self.warnings.append(
                f"Columns left out, as an order or a line has at most {MOST_ATTRIBUTES:,} attributes: "
                f"{len(beyond):,}, from {beyond[0][:60]!r} on. Option exclude_columns makes room."
            )
        if long := [header[:60] for header in headers if len(header) > LONGEST_NAME]:
            self.warnings.append(f"Headers that are cut to {LONGEST_NAME} characters begin with {long[:10]}.")
        members = {attribute_name(header, headers)[:LONGEST_NAME]: pl.col(header) for header in headers}
        typed = pl.DataFrame([cells[ID], *(self.typed(cells[header]) for header in headers)])
        return typed.with_columns(json_object(members).alias(ID))[ID]


def has_row_an_order(cells: pl.DataFrame) -> bool:
    """By hashes, which is quicker. Should two collide, the caller only takes the longer way."""
    return all(ids.hash().n_unique() == len(ids) for ids in (cells[ID].head(1000), cells[ID]))


def filled_down(cells: pl.DataFrame, order: str, own: Collection[str] = ()) -> pl.DataFrame:
    """Repeats on an order's further rows the fields that Shopify and others write in its first row only.

    The columns `own` belong to their row in any case, as those of a line do.
    """
    headers = cells.columns
    own = {*own, *(header for role in (PRODUCT, QUANTITY, LINE) for header in role.headers_in(headers))}
    gappy = [
        header for header in headers if header not in own and 0 < cells[header].null_count() < len(cells)
    ]
    if not gappy or has_row_an_order(cells.select(pl.col(order).alias(ID))):
        return cells
    ids = cells[order]
    is_further = ~ids.is_first_distinct() & ids.is_not_null()
    heads = ~is_further & ids.is_duplicated() & ids.is_not_null()
    once = [header for header in gappy if not cells[header].filter(is_further).count()]
    # A rare value, such as a line's cancellation, may stand in first rows by chance.
    if not any(2 * cells[header].filter(heads).count() > heads.sum() for header in once):
        return cells
    return cells.with_columns(pl.col(header).fill_null(pl.col(header).first().over(order)) for header in once)


def variation(cells: pl.DataFrame, headers: Sequence[str]) -> dict[str, float]:
    """For each column, the share of the orders with several rows in which it has several values."""
    if not headers or has_row_an_order(cells):
        return dict.fromkeys(headers, 0)
    # Hashes are compared several times as fast as text.
    hashes = cells.select(pl.when(pl.col(h).is_not_null()).then(pl.col(h).hash()) for h in (ID, *headers))
    differs = (pl.col(headers).min() != pl.col(headers).max()).fill_null(False)
    several = hashes.group_by(ID).agg(differs, pl.len().alias("\0rows")).filter(pl.col("\0rows") > 1)
    return {header: float(several[header].sum()) / several.height for header in headers}


def varying_columns(cells: pl.DataFrame, headers: Sequence[str], share: float = 0) -> list[str]:
    """Those of `headers` whose `variation` is over `share`."""
    return [header for header, own in variation(cells, headers).items() if own > share]


def line_columns(headers: Sequence[str], varying: Sequence[str]) -> list[str]:
    """The columns of a table with a row a line that describe the line. Empty if it has no lines."""
    own = {*PRODUCT.headers_in(headers)[:1], *varying}
    if own:
        own |= {*QUANTITY.headers_in(headers)[:1], *LINE.headers_in(headers)[:1]}
    return [header for header in headers if header in own]


def with_details(orders: pl.DataFrame, *details: pl.DataFrame) -> pl.DataFrame:
    for detail in details:
        if detail["order_id"].equals(orders["order_id"]):
            orders = orders.hstack(detail.drop("order_id"))
        else:
            orders = orders.join(detail, on="order_id", how="left", maintain_order="left")
    return orders
