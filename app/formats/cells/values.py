"""Gives a column of attributes its type: boolean, number or text."""

import polars as pl

from app.formats.cells.numbers import parse_numbers

_MISSING = ["NULL", "null", "nan", "NaN", "N/A", "n/a", "#N/A", "\\N", "#DIV/0!", "#VALUE!", "#REF!"]
_MISSING_NUMBER = ["NA", "None", "-", "inf", "-inf"]  # in text, `NA` may be North America
_TRUTHS = dict.fromkeys(["true", "yes", "y", "wahr", "ja", "oui"], True) | dict.fromkeys(
    ["false", "no", "n", "falsch", "nein", "non"], False
)
_CODE = r"^(0\d|\+\d|\d{16}|\d+[eE]\d+$)"
_SAMPLE = 200


def typed_values(text: pl.Series, decimal: str, is_code: bool = False) -> pl.Series:
    """The column in the type that all of its cells have. `decimal` is the mark to try first."""
    text = _without(text, _MISSING)
    sample = text.drop_nulls().head(_SAMPLE)
    if not is_code and len(sample):
        # `NO` alone is Norway, and `N` the north.
        if sample.str.to_lowercase().is_in(list(_TRUTHS)).all() and not text.is_in(["NO", "N"]).all():
            truths = text.str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)
            if truths.count() == text.count():
                return truths
        if _numbers(sample, decimal) is not None and (numbers := _numbers(text, decimal)) is not None:
            return numbers.alias(text.name)
    return text


def _without(text: pl.Series, words: list[str]) -> pl.Series:
    found = text.is_in(words).fill_null(False)
    return text.set(found, None) if found.any() else text


def _numbers(text: pl.Series, decimal: str) -> pl.Series | None:
    text = _without(text, _MISSING_NUMBER)
    if not text.count() or text.str.contains(_CODE).any():
        return None
    numbers = text.cast(pl.Float64, strict=False)
    if decimal != "point" or numbers.is_finite().sum() < text.count():
        readings = parse_numbers(text.drop_nulls().unique())
        marks = [mark for mark in (decimal, "point", "comma") if not readings[mark].has_nulls()]
        if not marks:
            return None
        numbers = text.replace_strict(readings["text"], readings[marks[0]], default=None)
    return numbers.cast(pl.Int64) if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers
