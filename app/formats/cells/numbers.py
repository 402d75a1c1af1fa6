"""Parses columns of numbers, with either decimal mark, grouped thousands and currency signs."""

from collections.abc import Callable

import polars as pl

from app.core.errors import InvalidInput

_WITH_POINT = (
    r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(,[0-9]{2,3})*,[0-9]{3})(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?$"
)
_WITH_COMMA = r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?|,[0-9]+)([eE][+-]?[0-9]+)?$"


def parse_numbers(text: pl.Series) -> pl.DataFrame:
    """Each cell read with a decimal `point` and with a decimal `comma`; null where it cannot be."""
    if not text.count():
        nothing = pl.lit(None, pl.Float64)
        return text.to_frame("text").with_columns(point=nothing, comma=nothing)
    bare = (
        pl.col("text")
        .str.normalize("NFKC")
        .str.replace_all(r"[\s'’\p{Sc}]|^(EUR|USD|GBP|CHF)|(EUR|USD|GBP|CHF)$", "")  # noqa: RUF001
        .str.replace("\N{MINUS SIGN}", "-", literal=True)
        .str.replace(r"^(?:\((.+)\)|(.+)-)$", "-$1$2")  # as accountants and SAP write a loss
    )

    def read(pattern: str, group: str) -> pl.Expr:
        digits = pl.col("bare").str.replace_all(group, "", literal=True).str.replace(",", ".", literal=True)
        number = digits.cast(pl.Float64, strict=False)
        return pl.when(pl.col("bare").str.contains(pattern) & number.is_finite()).then(number)

    frame = text.to_frame("text").with_columns(bare=bare)
    return frame.select("text", point=read(_WITH_POINT, ","), comma=read(_WITH_COMMA, "."))


def infer_decimal_mark(
    columns: dict[str, pl.DataFrame], usually_point: bool, place: Callable[[int], str]
) -> str:
    """The decimal mark under which the most cells are numbers. A tie that matters is refused."""
    lead = sum(frame["point"].count() - frame["comma"].count() for frame in columns.values())
    if lead:
        return "point" if lead > 0 else "comma"
    for name, frame in columns.items():
        doubts = frame.with_row_index().filter(pl.col("point") != pl.col("comma"))
        if usually_point:
            doubts = doubts.filter(pl.col("text").str.contains(",", literal=True))
        for row, text, point, comma in doubts.head(1).iter_rows():
            raise InvalidInput(
                f"{text!r} ({place(row)}, column {name!r}) may be {point:g} or {comma:g}; "
                "set option decimal to point or comma"
            )
    return "point"
